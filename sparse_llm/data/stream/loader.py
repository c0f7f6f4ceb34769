"""Tokenises and packs one rank's share of each batch, ahead of the trainer."""

import atexit
import queue
import threading
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from tokenizers import Tokenizer

from sparse_llm.data.errors import DataError
from sparse_llm.data.sources.network import POLL_SECONDS, Stopped
from sparse_llm.data.stream.lane import Lane, Position
from sparse_llm.data.stream.order import Order

# One call to the tokenizer: enough text to keep its threads busy, little enough for `close` to be prompt.
_MIN_CALL_TOKENS = 1 << 16
_MAX_CALL_CHARS = 1 << 21
_MAX_CALL_DOCUMENTS = 256  # of one lane
_CHARS_PER_TOKEN = 4  # only a guess at how much to read; the tokens do not depend on it


@dataclass(frozen=True)
class Batch:
    tokens: torch.Tensor  # int64 [rows of this rank, seq_len + 1]
    state: dict[str, Any]  # the position after this batch; the union over ranks is the whole state
    epoch: float  # passes over the data so far, as this rank's lanes see it
    empty_documents: int  # skipped since the run began; the sum over ranks is the total


@dataclass(frozen=True)
class Share:
    """Which rows of the global batch a rank takes. Each lane fills `batch_size // lanes` rows in a row."""

    batch_size: int
    seq_len: int
    lanes: int
    rank: int
    world_size: int

    @property
    def rows_per_lane(self) -> int:
        return self.batch_size // self.lanes

    @property
    def rows(self) -> range:
        count = self.batch_size // self.world_size
        return range(self.rank * count, (self.rank + 1) * count)

    @property
    def own_lanes(self) -> range:
        """A lane whose rows fall to several ranks is read by each of them."""
        return range(self.rows[0] // self.rows_per_lane, self.rows[-1] // self.rows_per_lane + 1)


class Packer:
    """Makes one batch after another from a rank's lanes."""

    def __init__(
        self,
        order: Order,
        share: Share,
        tokenizer: Tokenizer,
        eos_id: int,
        held_out: frozenset[int],
        identity: dict[str, Any],
        state: dict[str, Any] | None,
        empty_before: int,
    ) -> None:
        positions = {i: _position(state, identity, i, share.lanes) for i in share.own_lanes}
        self.awaited = 0  # batches that the trainer has asked for
        self._made = 0
        self.lanes = {i: Lane(order, held_out, share.lanes, at, self._is_awaited) for i, at in positions.items()}
        self.stopped = order.row_groups.network.stopped
        self._share = share
        self._ahead = 256  # tokens; starts low so that the first batch comes soon
        self._tokenizer = tokenizer
        self._eos_id = eos_id
        self._identity = identity
        self._empty_before = empty_before if share.rank == 0 else 0

    def _is_awaited(self) -> bool:
        return self.awaited > self._made

    def next_batch(self) -> Batch:
        share, lanes = self._share, self.lanes
        streams = np.empty((len(lanes), share.rows_per_lane * share.seq_len + 1), np.int64)
        while any(lane.ready_tokens < streams.shape[1] for lane in lanes.values()):
            self._tokenise(streams.shape[1])
        for lane, stream in zip(lanes.values(), streams, strict=True):
            lane.take(stream)

        # Rows overlap by one token.
        rows = np.empty((len(lanes), share.rows_per_lane, share.seq_len + 1), np.int64)
        rows[..., :-1] = streams[:, :-1].reshape(len(lanes), share.rows_per_lane, share.seq_len)
        rows[..., -1] = streams[:, share.seq_len :: share.seq_len]
        first = share.rows[0] % share.rows_per_lane
        tokens = rows.reshape(-1, share.seq_len + 1)[first : first + len(share.rows)]

        positions = {i: lane.position for i, lane in lanes.items()}
        state = {"order": dict(self._identity)} | {f"lane_{i}": list(at) for i, at in positions.items()}
        empty = sum(at.empty_documents for i, at in positions.items() if i * share.rows_per_lane in share.rows)
        epoch = sum(lane.epoch for lane in lanes.values()) / len(lanes)
        self._made += 1
        return Batch(torch.from_numpy(tokens), state, epoch, self._empty_before + empty)

    def _tokenise(self, needed: int) -> None:
        if self.stopped.is_set():
            raise Stopped
        self._ahead = min(2 * self._ahead, _MIN_CALL_TOKENS)
        wanted = needed + max(needed // 4, self._ahead // len(self.lanes))
        texts: list[str] = []
        documents, chars = [], 0
        for lane in self.lanes.values():
            enough = min(chars + (wanted - lane.ready_tokens) * _CHARS_PER_TOKEN, _MAX_CALL_CHARS)
            first = len(texts)
            while chars < enough and len(texts) < first + _MAX_CALL_DOCUMENTS:
                # Only for this batch's own tokens may the lane wait for the network.
                if not (found := lane.read(wait=lane.ready_tokens < needed and len(texts) == first)):
                    break
                document, text = found
                documents.append((lane, document))
                texts.append(text)
                chars += len(text)
        encodings = self._tokenizer.encode_batch_fast(texts, add_special_tokens=False)
        for (lane, document), encoding in zip(documents, encodings, strict=True):
            ids = encoding.ids
            ids.append(self._eos_id)
            lane.push(document, np.fromiter(ids, np.int32, len(ids)))


def _position(state: dict[str, Any] | None, identity: dict[str, Any], lane: int, lanes: int) -> Position:
    if state is None:
        return Position(slot=lane)
    saved = state.get("order", {})
    if changed := [f"{key} was {saved.get(key)}, is {now}" for key, now in identity.items() if saved.get(key) != now]:
        raise DataError(f"The saved data position is of another run ({'; '.join(changed)}); use a new run.dir.")
    values = state.get(f"lane_{lane}")
    whole = isinstance(values, list) and len(values) == len(Position._fields)
    if not values or not whole or not all(isinstance(v, int) and v >= 0 for v in values) or values[0] % lanes != lane:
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
