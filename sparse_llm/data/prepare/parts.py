"""Prepares one source: lists and pins its files, copies what cannot be streamed, and holds out validation text."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from tqdm import tqdm

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import TextOrIds, file_format
from sparse_llm.data.holdout import SectionHashes, sample_streamed
from sparse_llm.data.manifest import Part
from sparse_llm.data.prepare.copying import Copy, check_free_space
from sparse_llm.data.prepare.source_reader import SourceReader
from sparse_llm.data.prepare.streaming import STREAM_FROM_BYTES, plan_streaming
from sparse_llm.data.sample import sample_documents
from sparse_llm.data.shards.reader import WHOLE_GROUPS
from sparse_llm.data.sources.network import Network
from sparse_llm.data.sources.pinning import with_digest
from sparse_llm.data.sources.selection import select, select_training
from sparse_llm.data.sources.source_file import SourceFile
from sparse_llm.data.stream.order import DocumentOrder

log = logging.getLogger(__name__)


@dataclass
class PreparedSource:
    part: Part
    validation: list[TextOrIds]
    order: DocumentOrder
    text_bytes: float  # for a streamed source, an estimate
    cuts: SectionHashes


def list_files(
    cfg: DataConfig, network: Network, taken: Iterable[SourceFile]
) -> tuple[list[SourceFile], list[SourceFile], str]:
    """Returns the training files (except those `taken` for validation), the validation files, and a summary line."""
    validation = select(cfg.validation_files, "data.validation_files", cfg, network, split=None)
    # An archive that both keys name gives each its own split, as its folder would.
    is_shared = cfg.files == cfg.validation_files and [file_format(file, cfg) for file in validation.files] == ["tar"]
    files, notes, _ = select_training(cfg, network, {*taken} if is_shared else {*validation.files, *taken})
    size = tqdm.format_sizeof(sum(file.size or 0 for file in files), "B")
    used = f"{len(files):,} file{'s' * (len(files) > 1)}, {size}" if files else "the built-in sample"
    parts = [used, *notes, *(f"validation on {note}" for note in validation.notes)]
    return files, validation.files, "; ".join(parts)


def prepare_part(
    reader: SourceReader,
    folder: Path,
    files: list[SourceFile],
    validation_files: list[SourceFile],
    given: list[TextOrIds],
    index: int | None,
) -> PreparedSource:
    """`index` is the source's position in a mixture, or None. `given` is the validation text of the whole mixture."""
    cfg, suffix = reader.cfg, "" if index is None else f"-{index}"
    plan = plan_streaming(files, cfg, reader.network, reader.vocabulary)
    check_free_space(validation_files if plan else files + validation_files, cfg, reader.fetched)
    files = [with_digest(file, bool(plan)) for file in files]
    validation_files = [with_digest(file, bool(plan)) for file in validation_files]
    validation = reader.validation(validation_files)
    copy = Copy(cfg, with_cuts=index is not None)
    if plan:
        train, pieces = files, plan.pieces
        sample, text_bytes = sample_streamed(files, plan.sizes, plan.shards, cfg.validation_documents)
    else:
        if (size := sum(file.size or 0 for file in files)) >= STREAM_FROM_BYTES:
            log.info("Copying %.1f GB into the run", size / 1e9)
        documents = reader.not_empty(sample_documents()) if cfg.name == "sample" else reader.documents(files, cfg.split)
        # Held-out documents are matched here, before the copy splits long ones into sections.
        held_out = {*validation, *given}
        train, pieces = copy.write((text for text in documents if text not in held_out), folder, f"train{suffix}")
        sample, text_bytes = copy.holdout.texts(), copy.bytes
    if not (validation := validation or sample):
        raise DataError(f"data.{'repo' if cfg.repo else 'files'} holds no text; check it and data.text_column.")
    part = Part(cfg.defining(), files + validation_files, bool(plan), train, pieces, reader.empty)
    part.validation, part.sharding = f"validation{suffix}.parquet", plan.shards.sharding if plan else WHOLE_GROUPS
    part.chats = reader.chats
    reader.warn()
    if plan:
        order = DocumentOrder(files, pieces, plan.shards, seed=0)
    else:
        order = part.order(cfg, folder, reader.network, None, seed=0)
    return PreparedSource(part, validation, order, text_bytes, copy.cuts)
