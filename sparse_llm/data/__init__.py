"""Sources -> documents -> tokens -> batches. The heavy modules load on first use, so config errors come quickly."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparse_llm.data.config import RESUME_FREE_KEYS, DataConfig
from sparse_llm.data.errors import DataError

if TYPE_CHECKING:
    from sparse_llm.data.corpus import Corpus, open_corpus
    from sparse_llm.data.formats.documents import read_documents
    from sparse_llm.data.preparation import prepare
    from sparse_llm.data.stream.loader import Batch, Loader

__all__ = [
    "RESUME_FREE_KEYS",
    "Batch",
    "Corpus",
    "DataConfig",
    "DataError",
    "Loader",
    "open_corpus",
    "prepare",
    "read_documents",
]

_MODULES = {
    "Batch": "loader",
    "Corpus": "corpus",
    "Loader": "loader",
    "open_corpus": "corpus",
    "prepare": "preparation",
    "read_documents": "documents",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
