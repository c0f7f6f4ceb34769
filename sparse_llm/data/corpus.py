"""A run's prepared data folder, opened by every rank for training batches and validation rows."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import chain, islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from tokenizers import Tokenizer

from sparse_llm.data.config import DataConfig
from sparse_llm.data.errors import DataError
from sparse_llm.data.flags import ID_BITS, UNCOUNTED
from sparse_llm.data.formats.chat_template import assistant_turn
from sparse_llm.data.formats.documents import TextOrIds
from sparse_llm.data.holdout import read_held_out, text_hash
from sparse_llm.data.manifest import TOKENIZER, VALIDATION, load_manifest
from sparse_llm.data.shards.tokens import bare_documents
from sparse_llm.data.sources.network import Network
from sparse_llm.data.stream.loader import Loader, Packer, Source
from sparse_llm.data.stream.row_assignment import RowAssignment, count_lanes
from sparse_llm.data.stream.stage import Stage, begin_stage, check_order, first_state
from sparse_llm.data.tokenizer import Encoder, for_transformers, vocabulary_of

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerFast


_POSITION_FORMAT = 1


class Corpus:
    def __init__(self, cfg: DataConfig, folder: Path, mask_documents: bool = False) -> None:
        self._cfg = cfg
        self._folder = folder.absolute()
        self._manifest = load_manifest(folder, cfg)
        self._tokenizer = Tokenizer.from_file(str(folder / TOKENIZER))
        self._vocabulary = vocabulary_of(self._tokenizer, self._manifest.tokenizer)
        self.vocab_size, self.eos_id = self._vocabulary.size, self._vocabulary.eos
        self.parts, self.shares, self.is_mixed = self._manifest.parts, cfg.shares(), cfg.mix is not None
        self._first_shares: list[float] = self._manifest.mix["shares"] if self._manifest.mix else self.shares
        # Only a document mask cares whether an EOS ends a turn or a document.
        flag_turns = mask_documents and self.tokenizer.eos_token in assistant_turn(self.tokenizer).ends
        self._encode = Encoder(self._tokenizer, self._vocabulary, flag_turns)

    @cached_property
    def tokenizer(self) -> "PreTrainedTokenizerFast":
        return for_transformers(self._tokenizer, self._manifest.tokenizer)

    def turn_ends(self) -> list[int]:
        """The tokens with which the run's chats end an answer."""
        ends = assistant_turn(self.tokenizer).ends if any(part.chats for part in self.parts) else ()
        return [self._tokenizer.get_vocab()[token] for token in ends]

    def order(self, seed: int, batch_size: int) -> dict[str, Any]:
        """Identifies the data order. A saved position is valid only for the same order."""
        order = {"format": _POSITION_FORMAT, "corpus": self._manifest.fingerprint(), "seed": seed}
        lanes = self._lanes(batch_size, self._first_shares)
        return order | ({"lanes": lanes, "batch_size": batch_size} if self.is_mixed else {"lanes": lanes[0]})

    def _lanes(self, batch_size: int, shares: list[float]) -> list[int]:
        return [
            count_lanes(
                min(self._cfg.lanes, part.sharding.max_lanes or self._cfg.lanes), batch_size, sum(part.pieces), share
            )
            for part, share in zip(self.parts, shares, strict=True)
        ]

    def batches(
        self,
        *,
        seed: int,
        batch_size: int,
        seq_len: int,
        rank: int = 0,
        world_size: int = 1,
        state: dict[str, Any] | None = None,
        step: int = 1,
    ) -> Loader:
        """Iterates over this rank's rows of every batch. To resume, pass the union of all ranks' `Batch.state`.

        A mixture has the weights of `step` throughout. The next stage deals the lanes to other ranks, so it too is
        opened from that union.
        """
        if batch_size < 1 or seq_len < 1:
            raise DataError(f"train.batch_size={batch_size} and train.seq_len={seq_len} must both be at least 1.")
        stage = Stage(self._first_shares, self._lanes(batch_size, self._first_shares), 0, [0] * len(self.parts))
        state = first_state(self.order(seed, batch_size), stage.lanes) if state is None else state
        check_order(state, self.order(seed, batch_size))
        stage = Stage(**state["stage"]) if "stage" in state else stage
        if (shares := self._cfg.shares(step)) != stage.shares:
            state = begin_stage(state, stage, shares, self._lanes(batch_size, shares), batch_size)
            stage = Stage(**state["stage"])
        assignment = RowAssignment(stage.shares, stage.lanes, batch_size, rank, world_size)
        network, sources = Network(self._cfg), []
        for index, (part, cfg) in enumerate(zip(self.parts, self._cfg.sources(), strict=True)):
            own_lanes = sum(assignment.lane_sources[lane][0] == index for lane in assignment.own_lanes)
            order = part.order(cfg, self._folder, network, self._vocabulary, seed + (index << 32), own_lanes)
            sources.append(Source(order, part.chats, part.empty_documents))
        packer = Packer(sources, assignment, seq_len, self._encode, self._held_out, stage, state)
        return Loader(packer, self._cfg.prefetch)

    def validation_sets(self, seq_len: int, max_rows: int) -> list[tuple[str, float, torch.Tensor, str]]:
        """The validation sets, each as (suffix of its metric name, weight in the overall loss, rows, file)."""
        is_given = not self.is_mixed or bool(self._manifest.given)
        given = [("", 1.0, self.validation_rows(seq_len, max_rows), VALIDATION)] if is_given else []
        each, files = -(-max_rows // len(self.parts)), [part.validation for part in self.parts if self.is_mixed]
        return given + [
            (f"/{index}", 0.0 if given else self.shares[index], self.validation_rows(seq_len, each, file), file)
            for index, file in enumerate(files)
        ]

    def validation_rows(self, seq_len: int, max_rows: int, file: str = VALIDATION) -> torch.Tensor:
        """int64 [at most max_rows, seq_len + 1], packed like training rows. Text shorter than one row is repeated.

        Rows without a counted token are left out.
        """
        parts, count, is_masked = [], 0, self._cfg.loss_on == "assistant"
        texts, chats = read_held_out(self._folder / file), self._has_chats(file)
        while count <= max_rows * seq_len and (some := list(islice(texts, 64))):
            for ids in self._encode(some, [chats] * len(some)):
                parts.append(ids.astype(np.int64))
                count += int((ids & UNCOUNTED == 0).sum())
        stream = np.concatenate(parts)
        if is_masked:  # answers come last, so the last row is filled up
            stream = np.append(stream, np.full(seq_len - 1, self.eos_id | UNCOUNTED))
        if len(stream) <= seq_len:
            stream = np.resize(stream, seq_len + 1)
        rows = torch.from_numpy(stream).unfold(0, seq_len + 1, seq_len)
        return rows[(rows[:, 1:] & UNCOUNTED == 0).any(dim=1)][:max_rows]

    def bytes_per_token(self, rows: torch.Tensor, file: str) -> float:
        """UTF-8 bytes of text for each token that is predicted in `rows`. Special tokens have none."""
        if not (targets := int((rows[:, 1:] & UNCOUNTED == 0).sum())):
            raise DataError("The held-out chats have no answer to validate on; name others in data.validation_files.")
        sizes: list[int] = []
        for index, text in enumerate(held_out_documents(self._folder, file)):
            ids, own = self._encode.text_bytes(text, self._has_chats(file))
            sizes += own[(ids & UNCOUNTED == 0) & (np.arange(len(ids)) + index > 0)].tolist()  # the first is no target
            if len(sizes) >= targets:
                break
        return float(np.mean(sizes[:targets]))

    def chat_lengths(self, most: int) -> list[int]:
        """In tokens, of the first documents in each source that has chats."""
        parts = ((self._folder / file.path for file in part.train) for part in self.parts if part.chats)
        texts = (text for files in parts for text in islice(chain.from_iterable(map(read_held_out, files)), most))
        return [len(self._encode([text], [True])[0]) for text in texts]

    def _has_chats(self, file: str) -> bool:
        return any(part.chats for part in self.parts if file in (part.validation, VALIDATION))

    @cached_property
    def _held_out(self) -> frozenset[int]:
        files = {VALIDATION, *(part.validation for part in self.parts)}
        documents = [document for file in files for document in read_held_out(self._folder / file)]
        kinds = {bytes if part.sharding.holds_ids else str for part in self.parts}
        others = [
            self._as_other_kind(document)
            for document in documents
            if kinds != {bytes if isinstance(document, bytes) else str}
        ]
        return frozenset([*map(text_hash, documents + others), *self._manifest.also_held_out])

    def _as_other_kind(self, document: TextOrIds) -> TextOrIds:
        """So that text held out by one source is not trained on as the ids of another, and the reverse."""
        if isinstance(document, bytes):
            return _decoded(document, self._tokenizer)
        (ids,) = self._encode([str(document)], [False])
        return bare_documents(ids & ID_BITS, np.array([0, len(ids)]), self._vocabulary)[0].as_py()


def held_out_documents(folder: Path, file: str = VALIDATION) -> Iterator[str]:
    """As text, also where they are token ids."""
    tokenizer = cache(lambda: Tokenizer.from_file(str(folder / TOKENIZER)))
    return (_decoded(one, tokenizer()) if isinstance(one, bytes) else one for one in read_held_out(folder / file))


def _decoded(ids: bytes, tokenizer: Tokenizer) -> str:
    # SentencePiece's mark for a space is left as it is if it was spelt in bytes.
    return tokenizer.decode(np.frombuffer(ids, np.int32).tolist(), skip_special_tokens=False).replace("\u2581", " ")


def open_corpus(cfg: DataConfig, folder: Path, mask_documents: bool = False) -> Corpus:
    """Opens what `prepare` wrote. Lists nothing and makes no request."""
    return Corpus(cfg, folder, mask_documents)
