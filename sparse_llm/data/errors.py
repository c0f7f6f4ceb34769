"""The errors of this package."""

from sparse_llm.errors import SparseLlmError


class DataError(SparseLlmError):
    """One line that names the key or file, the cause and the way out."""

    def __init__(self, cause: object, way_out: str | None = None, splits: tuple[str, ...] = ()) -> None:
        super().__init__(cause, way_out)
        self.splits = splits  # the values of `data.split` that are a way out


class Outage(DataError):
    """A server that stayed down, so the same command may work later."""


class NotFound(DataError):
    """A server has no such file."""
