"""Opens the files of one source as shards."""

import threading
from dataclasses import dataclass
from functools import lru_cache

import pyarrow as pa

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import file_format
from sparse_llm.data.shards.parquet import ParquetShard
from sparse_llm.data.shards.sequential import SequentialShard
from sparse_llm.data.shards.shard import Shard
from sparse_llm.data.shards.token_files import TokenFile
from sparse_llm.data.shards.tokens import Ids, IdsInMemory, IdsTable, TokenShard
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.tokenizer import Vocabulary


@dataclass(frozen=True)
class Sharding:
    """How a source's files are divided. It is decided at the start of a run, and stored."""

    holds_ids: bool = False
    group_tokens: int | None = None  # None for text, and for ids in large tables
    token_dtype: str | None = None  # of the largest token file
    max_lanes: int | None = None  # a limit for files that take much memory to read
    whole_groups: bool = False  # formats 1 and 2 read a row group of any size as one window
    drops_padding: bool = False  # formats 1 to 3 ignored a table's attention mask


WHOLE_GROUPS = Sharding(whole_groups=True)


class ShardReader:
    def __init__(
        self, cfg: DataConfig, network: Network, sharding: Sharding, vocabulary: Vocabulary | None, lanes: int = 8
    ) -> None:
        self.network, self.sharding = network, sharding
        self._cfg, self._vocabulary = cfg, vocabulary
        self._opened = lru_cache(lanes + 32)(self._open)
        self.table = lru_cache(8)(self._table)
        self._tables: dict[SourceFile, IdsInMemory] = {}
        self._locks: dict[str, threading.Lock] = {}

    def open(self, file: SourceFile) -> Shard:
        # Lanes that reach a file at the same time share one read of its footer or header.
        with self._locks.setdefault(file.path, threading.Lock()):
            return self._opened(file)

    def is_sequential(self, file: SourceFile) -> bool:
        return file_format(file, self._cfg) != "parquet"

    def _table(self, file: SourceFile) -> ParquetShard | SequentialShard:
        if self.is_sequential(file):
            return SequentialShard(file, self.network, self._cfg)
        return ParquetShard(file, self.network, self._cfg.text_column, self.sharding.whole_groups)

    def ids(self, file: SourceFile) -> Ids:
        if file_format(file, self._cfg) == "tokens":
            return TokenFile(file, self.network, self.vocabulary.size, self._cfg.token_dtype, self.sharding.token_dtype)
        if file not in self._tables:
            self._tables[file] = IdsInMemory(self.table(file), file.name, self.sharding.drops_padding)
        return self._tables[file]

    def check_kind(self, documents: pa.Array, file: SourceFile) -> None:
        if documents.type == pa.large_binary() and not self.sharding.holds_ids:
            raise DataError(f"{file.name} holds token ids, and other files of its source text; name each in data.mix.")

    @property
    def vocabulary(self) -> Vocabulary:
        assert self._vocabulary is not None, "a source of ids has a tokenizer"
        return self._vocabulary

    def _open(self, file: SourceFile) -> Shard:
        if self.sharding.group_tokens:
            return TokenShard(file.name, self.ids(file), self.vocabulary, self.sharding.group_tokens)
        table = self.table(file)
        holds_ids, drops_padding = self.sharding.holds_ids, self.sharding.drops_padding
        return IdsTable(file.name, table, self.vocabulary, drops_padding) if holds_ids else table
