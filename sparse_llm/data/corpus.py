"""A run's prepared data folder, opened by every rank for training batches and validation rows."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from tokenizers import Tokenizer

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.read_arrow import parquet_documents
from sparse_llm.data.formats.row_groups import RowGroupReader
from sparse_llm.data.holdout import text_hash
from sparse_llm.data.manifest import TOKENIZER, VALIDATION, load_manifest
from sparse_llm.data.sources.network import Network
from sparse_llm.data.stream.loader import Loader, Packer, Source
from sparse_llm.data.stream.order import DocumentOrder
from sparse_llm.data.stream.row_assignment import RowAssignment, count_lanes
from sparse_llm.data.tokenizer import Encoder, for_transformers

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast


_POSITION_FORMAT = 1


class Corpus:
    def __init__(self, cfg: DataConfig, folder: Path) -> None:
        self._cfg = cfg
        self._folder = folder.absolute()
        self._manifest = load_manifest(folder, cfg)
        self._tokenizer = Tokenizer.from_file(str(folder / TOKENIZER))
        vocabulary = self._tokenizer.get_vocab()
        self.vocab_size: int = max(vocabulary.values()) + 1  # ids can have gaps
        self.eos_id: int = vocabulary[self._manifest.tokenizer["eos_token"]]
        self.parts, self.shares, self.is_mixed = self._manifest.parts, cfg.shares(), cfg.mix is not None
        self._encode = Encoder(self._tokenizer, self.eos_id)

    @cached_property
    def tokenizer(self) -> "PreTrainedTokenizerFast":
        return for_transformers(self._tokenizer, self._manifest.tokenizer)

    def order(self, seed: int, batch_size: int) -> dict[str, Any]:
        """Identifies the data order. A saved position is valid only for the same order."""
        order = {"format": _POSITION_FORMAT, "corpus": self._manifest.fingerprint(), "seed": seed}
        lanes = self._lanes(batch_size)
        return order | ({"lanes": lanes, "batch_size": batch_size} if self.is_mixed else {"lanes": lanes[0]})

    def _lanes(self, batch_size: int) -> list[int]:
        pairs = zip(self.parts, self.shares, strict=True)
        return [count_lanes(self._cfg.lanes, batch_size, sum(part.pieces), fraction) for part, fraction in pairs]

    def batches(
        self,
        *,
        seed: int,
        batch_size: int,
        seq_len: int,
        rank: int = 0,
        world_size: int = 1,
        state: dict[str, Any] | None = None,
    ) -> Loader:
        """Iterates over this rank's rows of every batch. To resume, pass the union of all ranks' `Batch.state`."""
        if batch_size < 1 or seq_len < 1:
            raise DataError(f"train.batch_size={batch_size} and train.seq_len={seq_len} must both be at least 1.")
        assignment = RowAssignment(self.shares, self._lanes(batch_size), batch_size, rank, world_size)
        network, sources = Network(self._cfg), []
        for index, (part, cfg) in enumerate(zip(self.parts, self._cfg.sources(), strict=True)):
            own_lanes = sum(assignment.lane_sources[lane][0] == index for lane in assignment.own_lanes)
            row_groups = RowGroupReader(network, cfg.text_column if part.streamed else "text", own_lanes)
            order = DocumentOrder(part.train_files(self._folder), part.pieces, row_groups, seed + (index << 32))
            sources.append(Source(order, part.chats, part.empty_documents))
        packer = Packer(sources, assignment, seq_len, self._encode, self._held_out, self.order(seed, batch_size), state)
        return Loader(packer, self._cfg.prefetch)

    def validation_sets(self, seq_len: int, max_rows: int) -> list[tuple[str, float, torch.Tensor]]:
        """The validation sets, each as (suffix of its metric name, weight in the overall loss, rows)."""
        if not self.is_mixed:
            return [("", 1.0, self.validation_rows(seq_len, max_rows))]
        given = [("", 1.0, self.validation_rows(seq_len, max_rows))] if self._manifest.given else []
        each = -(-max_rows // len(self.parts))
        return given + [
            (f"/{index}", 0.0 if given else fraction, self.validation_rows(seq_len, each, part.validation))
            for index, (part, fraction) in enumerate(zip(self.parts, self.shares, strict=True))
        ]

    def validation_rows(self, seq_len: int, max_rows: int, file: str = VALIDATION) -> torch.Tensor:
        """int64 [at most max_rows, seq_len + 1], packed like training rows. Text shorter than one row is repeated."""
        parts, count = [], 0
        texts = held_out_documents(self._folder, file)
        chats = any(part.chats for part in self.parts if file in (part.validation, VALIDATION))
        while count <= max_rows * seq_len and (some := list(islice(texts, 64))):
            for ids in self._encode(some, [chats] * len(some)):
                parts.append(ids.astype(np.int64))
                count += len(ids)
        stream = np.concatenate(parts)
        if count <= seq_len:
            stream = np.resize(stream, seq_len + 1)
        return torch.from_numpy(stream).unfold(0, seq_len + 1, seq_len)[:max_rows].contiguous()

    def bytes_per_token(self, rows: torch.Tensor) -> float:
        """UTF-8 bytes of text for each token that is predicted in `rows`. Special tokens have none."""
        targets = rows[:, 1:].flatten().tolist()
        return len(self._tokenizer.decode(targets, skip_special_tokens=True).encode()) / len(targets)

    @cached_property
    def _held_out(self) -> frozenset[int]:
        files = {VALIDATION, *(part.validation for part in self.parts)}
        texts = (text for file in files for text in held_out_documents(self._folder, file))
        return frozenset([*map(text_hash, texts), *self._manifest.also_held_out])


def held_out_documents(folder: Path, file: str = VALIDATION) -> Iterator[str]:
    path = str(folder / file)
    return map(str, parquet_documents(path, path, "text"))


def open_corpus(cfg: DataConfig, folder: Path) -> Corpus:
    """Opens what `prepare` wrote. Lists nothing and makes no request."""
    return Corpus(cfg, folder)
