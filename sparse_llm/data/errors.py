"""The errors of this package."""

from sparse_llm.errors import SparseLlmError


class DataError(SparseLlmError):
    """One line that names the key or file, the cause and the way out."""


class Outage(DataError):
    """A server that stayed down, so the same command may work later."""


class NotFound(DataError):
    """A server has no such file."""
