"""The errors of this package."""

from sparse_llm.errors import SparseLlmError


class DataError(SparseLlmError):
    """One line that names the key or file, the cause and the way out."""


class Outage(DataError):
    """A server that stayed down, so the same command may work later."""


class NotFound(DataError):
    """A server has no such file."""


def one_line(error: BaseException | str) -> str:
    """Another library's or a server's error, short enough to quote inside ours."""
    text = "".join(filter(str.isprintable, " ".join(str(error).split())[:300]))
    return text.rstrip(".") or type(error).__name__
