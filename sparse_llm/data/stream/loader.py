"""Tokenises and packs one rank's part of each batch, in a background thread."""

import atexit
import queue
import threading
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch

from sparse_llm.data.formats.documents import TextOrIds
from sparse_llm.data.sources.network import POLL_SECONDS
from sparse_llm.data.stream.lane import Document, Lane
from sparse_llm.data.stream.order import DocumentOrder
from sparse_llm.data.stream.row_assignment import RowAssignment
from sparse_llm.data.stream.stage import Stage, State, lane_position
from sparse_llm.data.tokenizer import Encoder

# Limits on one tokenizer call: enough text to keep its threads busy, but little enough for `close` to return promptly.
_MIN_CALL_TOKENS = 1 << 16
_MAX_CALL_CHARS = 1 << 21
_MAX_CALL_DOCUMENTS = 256  # per lane
_CHARS_PER_TOKEN = 4  # only a guess at how much to read; the tokens do not depend on it


@dataclass(frozen=True)
class Batch:
    tokens: torch.Tensor  # int64 [rows of this rank, seq_len + 1], with the marks of flags.py
    state: State  # the position after this batch; the union over ranks is the whole state
    passes: list[float]  # epochs over each source so far; the sum over ranks is the total
    shares: list[float]  # each source's fraction of the tokens so far, over all ranks
    empty_documents: int  # skipped since the run began; the sum over ranks is the total

    @property
    def epoch(self) -> float:
        return sum(passes * share for passes, share in zip(self.passes, self.shares, strict=True))


class Source(NamedTuple):
    order: DocumentOrder
    chats: bool
    empty_documents: int  # dropped when the source was copied into the run


class Packer:
    """Builds consecutive batches from a rank's lanes."""

    def __init__(
        self,
        sources: Sequence[Source],
        assignment: RowAssignment,
        seq_len: int,
        encode: Encoder,
        held_out: frozenset[int],
        stage: Stage,
        state: State,
    ) -> None:
        positions = {i: lane_position(state, i, assignment) for i in assignment.own_lanes}
        self.batches_requested = 0  # by the trainer
        self._batches_made = 0
        self._batches_before_resume = state.get("batches", 0)
        self.lanes = {
            i: Lane(sources[source].order, held_out, assignment.lanes[source], at, self._is_trainer_waiting)
            for i, at in positions.items()
            for source, _ in [assignment.lane_sources[i]]
        }
        self.stopped = sources[0].order.network.stopped
        self._sources, self._deal, self._seq_len, self._encode = sources, assignment, seq_len, encode
        self._read_ahead_tokens = 256  # starts low so that the first batch comes soon
        self._stage, self._constants = stage, {key: state[key] for key in ("order", "stage") if key in state}
        self._empty_before = sum(source.empty_documents for source in sources) if assignment.rows[0] == 0 else 0

    def _is_trainer_waiting(self) -> bool:
        return self.batches_requested > self._batches_made

    def next_batch(self) -> Batch:
        assignment, lanes, seq_len = self._deal, self.lanes, self._seq_len
        batch = self._batches_before_resume + self._batches_made
        rows = assignment.rows_of(batch - self._stage.first_batch)
        needed = {i: len(rows[i]) * seq_len + 1 for i in lanes}
        while any(lane.ready_tokens < needed[i] for i, lane in lanes.items()):
            self._tokenise(needed)
        tokens = np.empty((len(assignment.rows), seq_len + 1), np.int64)
        for i, lane in lanes.items():
            lane.take(stream := np.empty(needed[i], np.int64))
            for turn, row in enumerate(rows[i]):
                if row in assignment.rows:  # rows overlap by one token
                    tokens[row - assignment.rows[0]] = stream[turn * seq_len : (turn + 1) * seq_len + 1]

        state = self._constants | {"batches": batch + 1}
        state |= {f"lane_{i}": list(lane.position) for i, lane in lanes.items()}
        passes, empty = [0.0] * len(assignment.lanes), self._empty_before
        for i, lane in lanes.items():
            if assignment.first_rows[i] in assignment.rows:  # so that exactly one rank counts each lane
                source = assignment.lane_sources[i][0]
                passes[source] += lane.epoch / assignment.lanes[source]
                empty += lane.position.empty_documents
        self._batches_made += 1
        so_far = self._stage.rows_after(batch + 1, assignment)
        return Batch(torch.from_numpy(tokens), state, passes, [count / sum(so_far) for count in so_far], empty)

    def _tokenise(self, needed: dict[int, int]) -> None:
        if self.stopped.is_set():
            raise CancelledError
        self._read_ahead_tokens = min(2 * self._read_ahead_tokens, _MIN_CALL_TOKENS)
        texts: list[TextOrIds] = []
        documents: list[tuple[int, Document]] = []
        chars = 0
        for i, lane in self.lanes.items():
            wanted = needed[i] + max(needed[i] // 4, self._read_ahead_tokens // len(self.lanes))
            enough = min(chars + (wanted - lane.ready_tokens) * _CHARS_PER_TOKEN, _MAX_CALL_CHARS)
            first = len(texts)
            while chars < enough and len(texts) < first + _MAX_CALL_DOCUMENTS:
                # A lane may block on the network only for tokens that this batch needs.
                if not (found := lane.read(wait=lane.ready_tokens < needed[i] and len(texts) == first)):
                    break
                document, text = found
                documents.append((i, document))
                texts.append(text)
                chars += len(text)
        chats = [self._sources[self._deal.lane_sources[i][0]].chats for i, _ in documents]
        for (i, document), tokens in zip(documents, self._encode(texts, chats), strict=True):
            self.lanes[i].push(document, tokens)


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
        self._packer.batches_requested += 1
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
        except CancelledError:  # the loader was closed
            pass
        except BaseException as error:
            self._error = error

    def _put(self, batch: Batch) -> None:
        while not self._packer.stopped.is_set():
            try:
                return self._batches.put(batch, timeout=POLL_SECONDS)
            except queue.Full:
                continue
        raise CancelledError
