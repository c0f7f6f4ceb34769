"""Reads a source's files in full, to copy them or to validate on them."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import DocumentReader, TextOrIds
from sparse_llm.data.prepare.streaming import plan_streaming
from sparse_llm.data.shards.reader import ShardReader
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.tokenizer import Vocabulary

_MAX_VALIDATION_TOKENS = 1 << 24


@dataclass
class SourceReader(DocumentReader):
    vocabulary: Vocabulary | None

    def validation(self, files: list[SourceFile]) -> list[TextOrIds]:
        plan = plan_streaming(files, self.cfg, self.network, self.vocabulary, only_ids=True)
        documents = list(_first_ids(plan.shards, files) if plan else self.documents(files, None))
        if files and not documents:
            raise DataError("data.validation_files holds no text; check the files and data.text_column.")
        return documents


def _first_ids(shards: ShardReader, files: list[SourceFile]) -> Iterator[TextOrIds]:
    """A validation shard can have a hundred times the tokens that validation reads."""
    tokens = 0
    for shard in map(shards.open, files):
        for window in chain.from_iterable(map(shard.windows, range(shard.groups))):
            yield from filter(None, window.documents.to_pylist())
            if (tokens := tokens + window.documents.nbytes // 4) >= _MAX_VALIDATION_TOKENS:
                return
