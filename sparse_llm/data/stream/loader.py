"""Tokenises and packs one rank's share of each batch, ahead of the trainer."""

import atexit
import queue
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.network import POLL_SECONDS, Stopped
from sparse_llm.data.stream.deal import Deal
from sparse_llm.data.stream.lane import Document, Lane, Position
from sparse_llm.data.stream.order import Order
from sparse_llm.data.tokenizer import Encoder

# One call to the tokenizer: enough text to keep its threads busy, little enough for `close` to be prompt.
_MIN_CALL_TOKENS = 1 << 16
_MAX_CALL_CHARS = 1 << 21
_MAX_CALL_DOCUMENTS = 256  # of one lane
_CHARS_PER_TOKEN = 4  # only a guess at how much to read; the tokens do not depend on it


@dataclass(frozen=True)
class Batch:
    tokens: torch.Tensor  # int64 [rows of this rank, seq_len + 1]
    state: dict[str, Any]  # the position after this batch; the union over ranks is the whole state
    passes: list[float]  # over each source so far; the sum over ranks is the total
    shares: list[float]  # each source's, of all ranks' tokens so far
    empty_documents: int  # skipped since the run began; the sum over ranks is the total

    @property
    def epoch(self) -> float:
        return sum(passes * share for passes, share in zip(self.passes, self.shares, strict=True))


class Source(NamedTuple):
    order: Order
    chats: bool
    empty_documents: int  # left out of its copy


class Packer:
    """Makes one batch after another from a rank's lanes."""

    def __init__(
        self,
        sources: Sequence[Source],
        deal: Deal,
        seq_len: int,
        encode: Encoder,
        held_out: frozenset[int],
        identity: dict[str, Any],
        state: dict[str, Any] | None,
    ) -> None:
        positions = {i: _position(state, identity, i, deal) for i in deal.own_lanes}
        self.awaited = 0  # batches that the trainer has asked for
        self._made = 0
        self._made_before = state.get("batches", 0) if state else 0
        self.lanes = {
            i: Lane(sources[source].order, held_out, deal.lanes[source], at, self._is_awaited)
            for i, at in positions.items()
            for source, _ in [deal.places[i]]
        }
        self.stopped = sources[0].order.row_groups.network.stopped
        self._sources, self._deal, self._seq_len, self._encode = sources, deal, seq_len, encode
        self._ahead = 256  # tokens; starts low so that the first batch comes soon
        self._identity = identity
        self._empty_before = sum(source.empty_documents for source in sources) if deal.rows[0] == 0 else 0

    def _is_awaited(self) -> bool:
        return self.awaited > self._made

    def next_batch(self) -> Batch:
        deal, lanes, seq_len = self._deal, self.lanes, self._seq_len
        batch = self._made_before + self._made
        rows = deal.rows_of(batch)
        needed = {i: len(rows[i]) * seq_len + 1 for i in lanes}
        while any(lane.ready_tokens < needed[i] for i, lane in lanes.items()):
            self._tokenise(needed)
        tokens = np.empty((len(deal.rows), seq_len + 1), np.int64)
        for i, lane in lanes.items():
            lane.take(stream := np.empty(needed[i], np.int64))
            for turn, row in enumerate(rows[i]):
                if row in deal.rows:  # rows overlap by one token
                    tokens[row - deal.rows[0]] = stream[turn * seq_len : (turn + 1) * seq_len + 1]

        state = {"order": dict(self._identity), "batches": batch + 1}
        state |= {f"lane_{i}": list(lane.position) for i, lane in lanes.items()}
        passes, empty = [0.0] * len(deal.lanes), self._empty_before
        for i, lane in lanes.items():
            if deal.first_rows[i] in deal.rows:  # so that one rank counts it
                source = deal.places[i][0]
                passes[source] += lane.epoch / deal.lanes[source]
                empty += lane.position.empty_documents
        self._made += 1
        return Batch(torch.from_numpy(tokens), state, passes, deal.shares_after(batch + 1), empty)

    def _tokenise(self, needed: dict[int, int]) -> None:
        if self.stopped.is_set():
            raise Stopped
        self._ahead = min(2 * self._ahead, _MIN_CALL_TOKENS)
        texts: list[str] = []
        documents: list[tuple[int, Document]] = []
        chars = 0
        for i, lane in self.lanes.items():
            wanted = needed[i] + max(needed[i] // 4, self._ahead // len(self.lanes))
            enough = min(chars + (wanted - lane.ready_tokens) * _CHARS_PER_TOKEN, _MAX_CALL_CHARS)
            first = len(texts)
            while chars < enough and len(texts) < first + _MAX_CALL_DOCUMENTS:
                # Only for this batch's own tokens may the lane wait for the network.
                if not (found := lane.read(wait=lane.ready_tokens < needed[i] and len(texts) == first)):
                    break
                document, text = found
                documents.append((i, document))
                texts.append(text)
                chars += len(text)
        chats = [self._sources[self._deal.places[i][0]].chats for i, _ in documents]
        for (i, document), tokens in zip(documents, self._encode(texts, chats), strict=True):
            self.lanes[i].push(document, tokens)


def _position(state: dict[str, Any] | None, identity: dict[str, Any], lane: int, deal: Deal) -> Position:
    source, first_slot = deal.places[lane]
    if state is None:
        return Position(first_slot)
    saved = state.get("order", {})
    if changed := [f"{key} was {saved.get(key)}, is {now}" for key, now in identity.items() if saved.get(key) != now]:
        raise DataError(f"The saved data position is of another run ({'; '.join(changed)}); use a new run.dir.")
    values = state.get(f"lane_{lane}") or []
    whole = isinstance(values, list) and len(values) == len(Position._fields)
    if (
        not whole
        or not all(isinstance(v, int) and v >= 0 for v in values)
        or values[0] % deal.lanes[source] != first_slot
    ):
        raise DataError(f"The saved data position lacks a valid lane {lane}; pass the union of all ranks' states.")
    return Position(*values)


class Loader:
    """An endless iterator of batches. A thread keeps `prefetch` of them ready."""

    def __init__(self, packer: Packer, prefetch: int) -> None:
        self._packer = packer
        self._batches: queue.Queue[Batch] = queue.Queue(prefetch)
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=self._produce, name="sparse-llm-loader", daemon=True)
        self._thread.start()
        # A daemon thread that is inside Arrow or the tokenizer when Python ends can abort the process.
        atexit.register(self.close)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Batch:
        self._packer.awaited += 1
        while not self._packer.stopped.is_set():
            error = self._error  # read first: batches made before an error are still good
            try:
                return self._batches.get(block=error is None, timeout=POLL_SECONDS)
            except queue.Empty:
                if error is not None:
                    raise error from None
        raise StopIteration

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Returns promptly, also when the network stalls. May be called from any thread, and more than once."""
        self._packer.stopped.set()
        self._thread.join()
        for lane in self._packer.lanes.values():
            lane.wait_for_fetch()
        atexit.unregister(self.close)

    def _produce(self) -> None:
        try:
            while True:
                self._put(self._packer.next_batch())
        except Stopped:
            pass
        except BaseException as error:
            self._error = error

    def _put(self, batch: Batch) -> None:
        while not self._packer.stopped.is_set():
            try:
                return self._batches.put(batch, timeout=POLL_SECONDS)
            except queue.Full:
                continue
        raise Stopped
