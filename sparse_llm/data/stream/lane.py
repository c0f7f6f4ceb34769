"""A lane is one endless stream of tokens. It tracks its exact position, so that a run can resume from any token."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, wait
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sparse_llm.data.errors import DataError
from sparse_llm.data.formats.documents import TextOrIds, is_empty
from sparse_llm.data.holdout import text_hash
from sparse_llm.data.sources.network import POLL_SECONDS
from sparse_llm.data.stream.order import Block, DocumentOrder, no_training_text

_STRINGS_AT_ONCE = 32


class Position(NamedTuple):
    slot: int
    group: int = 0  # index of the group within the slot's piece
    document: int = 0  # index within the shuffled group
    token: int = 0
    empty_documents: int = 0  # skipped so far in the first epoch


@dataclass(slots=True)
class Document:
    position: Position
    start: float  # progress at this document's first token, in pieces read by this lane
    span: float
    tokens: np.ndarray = field(init=False)


class Lane:
    def __init__(
        self,
        order: DocumentOrder,
        held_out: frozenset[int],
        lanes: int,
        position: Position,
        is_trainer_waiting: Callable[[], bool],
    ) -> None:
        self.ready_tokens = -position.token
        self._order = order
        self._held_out = held_out
        self._lanes = lanes
        self._is_trainer_waiting = is_trainer_waiting  # for the batch that is being built
        self._ready: deque[Document] = deque()
        self._offset = position.token  # into the first ready document
        self._empty = position.empty_documents

        # Reading runs ahead of the tokenised documents in `_ready`.
        self._block: Block | None = None
        self._strings: deque[TextOrIds] = deque()
        self._next_document = 0  # in `_block`
        self._upcoming = (position.slot, position.group, position.document)  # the first document after `_block`
        self._blocks: Iterator[Block] | None = None
        self._fetching: Future[Block] | None = None
        self._prefetch()

    @property
    def position(self) -> Position:
        return self._ready[0].position._replace(token=self._offset)

    @property
    def epoch(self) -> float:
        first = self._ready[0]
        return (first.start + first.span * self._offset / len(first.tokens)) * self._lanes / self._order.pieces

    def read(self, wait: bool) -> tuple[Document, TextOrIds] | None:
        """The next training document, for the caller to tokenise and `push`.

        Returns None if it is still being fetched and `wait` is false.
        """
        first_slot = self._upcoming[0]
        while True:
            if (block := self._block) is None or self._next_document >= len(block):
                self._prefetch()
                if not wait and self._fetching and (not self._fetching.done() or self._fetching.exception()):
                    return None
                block = self._open_next_block()
                if block.slot - first_slot > self._order.max_empty_slots * self._lanes:
                    raise no_training_text()
            index = self._next_document
            self._next_document += 1
            if not self._strings:  # the block stays in Arrow's UTF-8; Python strings can be four times as large
                self._strings.extend(block.documents(index, index + _STRINGS_AT_ONCE))
            text = self._strings.popleft()
            if 2 * self._next_document >= len(block):
                self._prefetch()
            if is_empty(text):
                self._empty += block.slot < self._order.pieces
            elif text_hash(text) not in self._held_out:
                before, span = block.progress(index)
                position = Position(block.slot, block.group, block.offset + index, 0, self._empty)
                return Document(position, block.slot // self._lanes + before, span), text

    def push(self, document: Document, tokens: np.ndarray) -> None:
        document.tokens = tokens
        self._ready.append(document)
        self.ready_tokens += len(tokens)

    def take(self, out: np.ndarray) -> None:
        """Fills `out` with tokens. The last one also starts the next call, so every token is a target exactly once."""
        filled = 0
        while True:
            part = self._ready[0].tokens[self._offset : self._offset + len(out) - filled]
            out[filled : filled + len(part)] = part
            filled += len(part)
            if filled == len(out):
                break
            self._ready.popleft()
            self._offset = 0
        self._offset += len(part) - 1
        self.ready_tokens -= len(out) - 1

    def wait_for_fetch(self) -> None:
        if self._fetching:
            wait([self._fetching])

    def _prefetch(self) -> None:
        if self._order.is_remote and self._fetching is None:
            self._fetching = self._order.network.prefetch(self._fetch)

    def _fetch(self) -> Block:
        # An iterator that has raised is finished, so it is kept only after a success.
        blocks, self._blocks = self._blocks or self._order.blocks(*self._upcoming, self._lanes), None
        block = next(blocks)
        self._blocks = blocks
        return block

    def _next_block(self) -> Block:
        network = self._order.network
        if self._fetching:
            try:
                return network.result(self._fetching)
            except DataError:
                # A failed prefetch is retried only when the trainer runs out of batches, which gives the server time to
                # recover.
                while not self._is_trainer_waiting() and not network.stopped.wait(POLL_SECONDS):
                    pass
        if network.stopped.is_set():
            raise CancelledError
        return self._fetch()

    def _open_next_block(self) -> Block:
        self._block = block = self._next_block()
        self._fetching = None
        slot, group, document = self._upcoming
        self._next_document = document - block.offset if (block.slot, block.group) == (slot, group) else 0
        self._upcoming = (block.slot, block.group, block.offset + len(block))
        return block
