"""A prepared data folder, as every rank sees it."""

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
from sparse_llm.data.formats.row_groups import RowGroups
from sparse_llm.data.holdout import text_hash
from sparse_llm.data.manifest import FORMAT_VERSION, TOKENIZER, VALIDATION, load_manifest
from sparse_llm.data.sources.network import Network
from sparse_llm.data.stream.loader import Loader, Packer, Share
from sparse_llm.data.stream.order import Order, count_lanes
from sparse_llm.data.tokenizer import for_transformers

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast


class Corpus:
    def __init__(self, cfg: DataConfig, folder: Path) -> None:
        self._cfg = cfg
        self._folder = folder.absolute()
        self._manifest = load_manifest(folder, cfg)
        self._tokenizer = Tokenizer.from_file(str(folder / TOKENIZER))
        vocabulary = self._tokenizer.get_vocab()
        self.vocab_size: int = max(vocabulary.values()) + 1  # ids can have gaps
        self.eos_id: int = vocabulary[self._manifest.eos_token]

    @cached_property
    def tokenizer(self) -> "PreTrainedTokenizerFast":
        return for_transformers(self._tokenizer, self._manifest.eos_token)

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
        """This rank's rows of every batch, from the start or from the union of all ranks' `Batch.state`."""
        if batch_size < 1 or seq_len < 1:
            raise DataError(f"train.batch_size={batch_size} and train.seq_len={seq_len} must both be at least 1.")
        if not 0 <= rank < world_size:
            raise DataError(f"Rank {rank} is not one of {world_size} ranks; check RANK and WORLD_SIZE.")
        if batch_size % world_size:
            raise DataError(
                f"train.batch_size={batch_size} cannot be split over {world_size} ranks; "
                f"use a multiple of {world_size}."
            )
        cfg, manifest = self._cfg, self._manifest
        share = Share(batch_size, seq_len, count_lanes(cfg.lanes, batch_size, sum(manifest.pieces)), rank, world_size)
        row_groups = RowGroups(Network(cfg), cfg.text_column if manifest.streamed else "text", len(share.own_lanes))
        order = Order(manifest.train_files(self._folder), manifest.pieces, row_groups, seed)
        identity = {"format": FORMAT_VERSION, "corpus": manifest.fingerprint(), "seed": seed, "lanes": share.lanes}
        packer = Packer(
            order, share, self._tokenizer, self.eos_id, self._held_out, identity, state, manifest.empty_documents
        )
        return Loader(packer, cfg.prefetch)

    def validation_rows(self, seq_len: int, max_rows: int) -> torch.Tensor:
        """int64 [at most max_rows, seq_len + 1], packed like training rows. Too little text for one is repeated."""
        parts, count = [], 0
        texts = held_out_documents(self._folder)
        while count <= max_rows * seq_len and (some := list(islice(texts, 64))):
            for encoding in self._tokenizer.encode_batch_fast(some, add_special_tokens=False):
                parts.append(np.array([*encoding.ids, self.eos_id], np.int64))
                count += len(parts[-1])
        stream = np.concatenate(parts)
        if count <= seq_len:
            stream = np.resize(stream, seq_len + 1)
        return torch.from_numpy(stream).unfold(0, seq_len + 1, seq_len)[:max_rows].contiguous()

    @cached_property
    def _held_out(self) -> frozenset[int]:
        return frozenset(map(text_hash, held_out_documents(self._folder)))


def held_out_documents(folder: Path) -> Iterator[str]:
    path = str(folder / VALIDATION)
    return parquet_documents(path, path, "text")


def open_corpus(cfg: DataConfig, folder: Path) -> Corpus:
    """Opens what `prepare` wrote. Lists nothing and makes no request."""
    return Corpus(cfg, folder)
