"""Reads a source's files in full, to copy them or to validate on them."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import xxhash
import zstandard
from tqdm import tqdm

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.chats import ChatText
from sparse_llm.data.formats.documents import TextOrIds, file_documents, is_empty, open_binary
from sparse_llm.data.manifest import settings_of
from sparse_llm.data.prepare.streaming import plan_streaming
from sparse_llm.data.shards.reader import ShardReader
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.tokenizer import Vocabulary
from sparse_llm.durable import sync

FETCHED = "fetched"  # a folder with the text of the remote files read so far, which a failed start leaves for the next
_MAX_VALIDATION_TOKENS = 1 << 24


@dataclass
class SourceReader:
    """Counts empty documents, and notes whether there are chats."""

    cfg: DataConfig
    network: Network
    folder: Path
    tokenizer: Any  # renders chats
    vocabulary: Vocabulary | None
    empty: int = 0
    chats: bool = False
    answers: bool = False
    lost: Counter[str] = field(default_factory=Counter)  # what the template left out, and of how many chats
    notes: list[str] = field(default_factory=list)  # what was left out of archives

    def documents(self, files: list[SourceFile], split: str | None) -> Iterator[str]:
        for file in tqdm(files, "Reading", unit="file", delay=2, leave=False, disable=None):
            yield from self.not_empty(
                self._fetched(file, split) if file.is_remote else self._read(file, file.path, split)
            )

    def not_empty(self, texts: Iterable[str]) -> Iterator[str]:
        for text in texts:
            if isinstance(text, ChatText):
                self.chats = True
                self.answers |= bool(text.spans)
                self.lost.update(text.lost)
            if is_empty(text):
                self.empty += 1
            else:
                yield text

    def validation(self, files: list[SourceFile]) -> list[TextOrIds]:
        plan = plan_streaming(files, self.cfg, self.network, self.vocabulary, only_ids=True)
        documents = list(_first_ids(plan.shards, files) if plan else self.documents(files, None))
        if files and not documents:
            raise DataError("data.validation_files holds no text; check the files and data.text_column.")
        return documents

    def _read(self, file: SourceFile, path: str | Path, split: str | None) -> Iterator[str]:
        for text in file_documents(file, partial(open_binary, Path(path)), self.cfg, self.tokenizer, split, self.notes):
            if isinstance(text, bytes):
                raise DataError(f"{file.name} holds token ids, which are not read in a copy; name it alone, as a file.")
            yield text

    def _fetched(self, file: SourceFile, split: str | None) -> Iterator[str]:
        key = xxhash.xxh3_128_hexdigest(json.dumps([asdict(file), settings_of(self.cfg), split]).encode())
        kept, download, partial_path = (
            self.folder / FETCHED / f"{key}.{end}" for end in ("zst", "download", "partial")
        )
        if not kept.exists() or file.size is None:  # without a size, nothing shows that a URL still has that file
            kept.parent.mkdir(exist_ok=True)
            self.network.download(file.url(self.network.endpoint), download, file.size, file.etag)
            try:
                with zstandard.open(partial_path, "wt", encoding="utf-8") as lines:
                    for text in self._read(file, download, split):
                        lines.write(
                            json.dumps([text, vars(text) if isinstance(text, ChatText) else None], ensure_ascii=False)
                            + "\n"
                        )
                sync(partial_path)
                partial_path.rename(kept)
            finally:
                partial_path.unlink(missing_ok=True)
                download.unlink()
        with zstandard.open(kept, "rt", encoding="utf-8") as lines:
            yield from (ChatText(text, **chat) if chat else text for text, chat in map(json.loads, lines))


def _first_ids(shards: ShardReader, files: list[SourceFile]) -> Iterator[TextOrIds]:
    """A validation shard can have a hundred times the tokens that validation reads."""
    tokens = 0
    for shard in map(shards.open, files):
        for window in chain.from_iterable(map(shard.windows, range(shard.groups))):
            yield from filter(None, window.documents.to_pylist())
            if (tokens := tokens + window.documents.nbytes // 4) >= _MAX_VALIDATION_TOKENS:
                return
