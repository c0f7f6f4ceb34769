"""Which lane fills each row of each batch: a function of the shares and the batch's number alone.

The lanes lie side by side along the batch, each as wide as its share of the rows. A row that lies across several goes
to each in turn, in proportion. So a rank always reads the same few lanes, and no share is ever off by more than a row
or two. With one source, every lane is a whole number of rows wide.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from sparse_llm.data.errors import DataError

_MIN_PIECES_PER_LANE = 4  # with fewer, lanes would read each other's text
_ROW = 1 << 40  # widths are whole numbers of this part of a row, so that all machines agree


def count_lanes(most: int, batch_size: int, pieces: int, share: float = 1.0) -> int:
    """For one source."""
    most = max(1, min(int(share * min(most, batch_size)), pieces // _MIN_PIECES_PER_LANE))
    return most if share < 1 else next(lanes for lanes in range(most, 0, -1) if batch_size % lanes == 0)


class Deal:
    def __init__(
        self, shares: Sequence[float], lanes: Sequence[int], batch_size: int, rank: int = 0, world_size: int = 1
    ) -> None:
        if not 0 <= rank < world_size:
            raise DataError(f"Rank {rank} is not one of {world_size} ranks; check RANK and WORLD_SIZE.")
        if batch_size % world_size:
            raise DataError(
                f"train.batch_size={batch_size} cannot be split over {world_size} ranks; "
                f"use a multiple of {world_size}."
            )
        self.lanes, self.batch_size = lanes, batch_size
        self.rows = range(rank * batch_size // world_size, (rank + 1) * batch_size // world_size)
        # For each lane, its source and its number there.
        self.places = [(source, index) for source, count in enumerate(lanes) for index in range(count)]
        ends = [0, *(round(end * batch_size * _ROW) for end in accumulate(shares[:-1])), batch_size * _ROW]
        starts = [a + (b - a) * i // n for (a, b), n in zip(pairwise(ends), lanes, strict=True) for i in range(n)]
        self._claims: list[list[tuple[int, int]]] = [[] for _ in range(batch_size)]  # lanes and their widths
        self.first_rows = [min(start // _ROW, batch_size - 1) for start in starts]
        for lane, (start, end) in enumerate(pairwise([*starts, ends[-1]])):
            for row in range(start // _ROW, -(-end // _ROW)):
                if width := min(end, (row + 1) * _ROW) - max(start, row * _ROW):
                    self._claims[row].append((lane, width))
        # A lane whose rows fall to several ranks is read by each of them.
        self.own_lanes = sorted({lane for row in self.rows for lane, _ in self._claims[row]})

    def rows_of(self, batch: int) -> dict[int, list[int]]:
        """All the rows of each of this rank's lanes in that batch, counted from 0."""
        rows: dict[int, list[int]] = {lane: [] for lane in self.own_lanes}
        for row, claims in enumerate(self._claims):
            lane = claims[0][0]
            if len(claims) > 1:
                before, after = _turns(claims, batch), _turns(claims, batch + 1)
                lane = next(lane for lane in after if after[lane] > before[lane])
            if lane in rows:
                rows[lane].append(row)
        return rows

    def shares_after(self, batches: int) -> list[float]:
        """Each source's share of the rows of that many batches."""
        rows = [0] * len(self.lanes)
        for claims in self._claims:
            for lane, turns in _turns(claims, batches).items():
                rows[self.places[lane][0]] += turns
        return [count / (batches * self.batch_size) for count in rows]


def _turns(claims: list[tuple[int, int]], batches: int) -> dict[int, int]:
    """How many of the first batches give the row to each lane. Halving keeps the roundings from adding up."""
    if len(claims) == 1:
        return {claims[0][0]: batches}
    left, right = claims[: len(claims) // 2], claims[len(claims) // 2 :]
    part, whole = (sum(width for _, width in some) for some in (left, claims))
    turns = (2 * batches * part + whole) // (2 * whole)
    return _turns(left, turns) | _turns(right, batches - turns)
