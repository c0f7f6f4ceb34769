"""The errors of this package."""

from sparse_llm.errors import SparseLlmError


class DataError(SparseLlmError):
    """One line that names the key or file, the cause and the way out."""


class Outage(DataError):
    """A server that stayed down, so the same command may work later."""


def one_line(error: BaseException) -> str:
    """Another library's error, short enough to quote inside ours."""
    return " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
