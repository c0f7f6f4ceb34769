"""Copies a source's text into small parquet row groups, so that any format can be shuffled and resumed by seeking."""

import shutil
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import pyarrow.parquet as pq
from tqdm import tqdm

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats import sections
from sparse_llm.data.formats.chats import ChatText
from sparse_llm.data.formats.documents import file_format, is_empty
from sparse_llm.data.holdout import Holdout, SectionHashes, as_table, text_hash
from sparse_llm.data.sources.kinds import COMPRESSION_SUFFIXES, STREAMED_FORMATS
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import count_pieces


def check_free_space(files: list[SourceFile], cfg: DataConfig, folder: Path) -> None:
    """`folder` holds what an earlier try has fetched."""

    def copy_bytes(file: SourceFile) -> float:
        kind = file_format(file, cfg)  # an archive may be nearly all images, so nothing is assumed of it
        is_packed = kind == "parquet" or file.name.lower().endswith(COMPRESSION_SUFFIXES)
        return 0 if kind in ("tar", "tokens") else (file.size or 0) * (1 if is_packed else 0.4)

    # A remote file's text is kept until the copy is complete.
    needed = sum(copy_bytes(file) * (1 + file.is_remote) for file in files)
    needed += max((file.size or 0 for file in files if file.is_remote), default=0)
    free = shutil.disk_usage(folder).free + sum(path.stat().st_size for path in folder.iterdir())
    if needed > free:
        sizes = [tqdm.format_sizeof(size, "B") for size in (needed, free)]
        or_else = ", or stream it with data.stream=true" * all(file_format(f, cfg) in STREAMED_FORMATS for f in files)
        raise DataError(
            f"Copying the data into the run needs about {sizes[0]}, and {folder.parents[1]} has {sizes[1]} free; "
            f"name fewer files, or put run.dir on a larger disk{or_else}"
        )


class Copy:
    def __init__(self, cfg: DataConfig, with_cuts: bool) -> None:
        self.holdout = Holdout(cfg.validation_documents)
        self.cuts: SectionHashes = {}
        self.bytes = 0
        self._limit, self._with_cuts = cfg.section_chars, with_cuts
        self._with_spans = cfg.loss_on == "assistant"

    def write(self, documents: Iterable[str], folder: Path, stem: str) -> tuple[list[SourceFile], list[int]]:
        """Returns the shards, and the number of pieces in each."""
        chars, documents = sections.measure(documents)
        limit = self._limit or sections.section_limit(chars)
        cut = chain.from_iterable(self._sections(text, limit) for text in documents)
        written = _write_shards(map(self.holdout.offer, cut), folder, stem, chars, self._with_spans)
        # Row groups are of about equal size, so their count stands in for a shard's size.
        return [file for file, _ in written], count_pieces([groups for _, groups in written], 1)

    def _sections(self, text: str, limit: int) -> list[str]:
        self.bytes += len(text.encode())
        cut = [text] if isinstance(text, ChatText) else list(sections.sections(text, limit))
        if len(cut) > 1 and self._with_cuts:
            self.cuts[text_hash(text)] = tuple(map(text_hash, cut))
        return [section for section in cut if not is_empty(section)]


def _write_shards(
    texts: Iterable[str], folder: Path, stem: str, corpus_chars: int, with_spans: bool
) -> list[tuple[SourceFile, int]]:
    """Returns each file, named relative to `folder`, with its number of row groups."""
    groups = _groups(texts, max(1, corpus_chars // sections.GROUPS))
    shards = []
    for index, first in enumerate(groups):
        path = folder / f"{stem}-{index:05d}.parquet"
        options = {"use_dictionary": False, "write_statistics": False, "write_page_checksum": True}
        with pq.ParquetWriter(path, as_table([], with_spans).schema, compression="zstd", **options) as writer:
            for group in chain([first], islice(groups, sections.GROUPS - 1)):
                writer.write_table(as_table(group, with_spans))
        shards.append((SourceFile(path.name, path.stat().st_size), pq.read_metadata(path).num_row_groups))
    return shards


def _groups(texts: Iterable[str], group_chars: int) -> Iterator[list[str]]:
    group, chars = [], 0
    for text in texts:
        group.append(text)
        chars += len(text)
        if chars >= group_chars:
            yield group
            group, chars = [], 0
    if group:
        yield group
