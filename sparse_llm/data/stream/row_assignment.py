"""Decides which lane fills each row of each batch, from only the sources' token fractions and the batch index.

A lane is an independent stream of tokens (see lane.py). Picture the lanes side by side along the batch, each as wide as
its fraction of the rows. A row that straddles several lanes alternates between them in proportion: if it lies 3/4 in
one lane, that lane fills it in three batches out of four. So a rank always reads the same few lanes, and a source's row
count is never off by more than a row or two. With a single source, every lane is a whole number of rows wide.
"""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from sparse_llm.data.errors import DataError

_MIN_PIECES_PER_LANE = 4  # with fewer pieces, lanes would read each other's text
_ROW_WIDTH = 1 << 40  # widths are integers in units of 1 / 2**40 rows, so all machines compute the same ones


def count_lanes(max_lanes: int, batch_size: int, pieces: int, fraction: float = 1.0) -> int:
    """The number of lanes for a source that supplies `fraction` of the tokens."""
    limit = max(1, min(int(fraction * min(max_lanes, batch_size)), pieces // _MIN_PIECES_PER_LANE))
    return limit if fraction < 1 else next(lanes for lanes in range(limit, 0, -1) if batch_size % lanes == 0)


class RowAssignment:
    def __init__(
        self, fractions: Sequence[float], lanes: Sequence[int], batch_size: int, rank: int = 0, world_size: int = 1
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
        # For each lane: (index of its source, index among that source's lanes).
        self.lane_sources = [(source, index) for source, count in enumerate(lanes) for index in range(count)]
        ends = [
            0,
            *(round(min(end, 1) * batch_size * _ROW_WIDTH) for end in accumulate(fractions[:-1])),
            batch_size * _ROW_WIDTH,
        ]
        starts = [a + (b - a) * i // n for (a, b), n in zip(pairwise(ends), lanes, strict=True) for i in range(n)]
        self._row_lanes: list[list[tuple[int, int]]] = [[] for _ in range(batch_size)]  # (lane, width) pairs
        self.first_rows = [min(start // _ROW_WIDTH, batch_size - 1) for start in starts]
        for lane, (start, end) in enumerate(pairwise([*starts, ends[-1]])):
            for row in range(start // _ROW_WIDTH, -(-end // _ROW_WIDTH)):
                if width := min(end, (row + 1) * _ROW_WIDTH) - max(start, row * _ROW_WIDTH):
                    self._row_lanes[row].append((lane, width))
        # A lane whose rows belong to several ranks is read by each of those ranks. One without rows still has a rank,
        # which keeps its position for a later stage.
        placed = {lane for lane, row in enumerate(self.first_rows) if row in self.rows}
        self.own_lanes = sorted(placed | {lane for row in self.rows for lane, _ in self._row_lanes[row]})

    def rows_of(self, batch: int) -> dict[int, list[int]]:
        """Maps each of this rank's lanes to all the global rows that it fills in batch number `batch` (from 0)."""
        rows: dict[int, list[int]] = {lane: [] for lane in self.own_lanes}
        for row, row_lanes in enumerate(self._row_lanes):
            lane = row_lanes[0][0]
            if len(row_lanes) > 1:
                before, after = _rows_per_lane(row_lanes, batch), _rows_per_lane(row_lanes, batch + 1)
                lane = next(lane for lane in after if after[lane] > before[lane])
            if lane in rows:
                rows[lane].append(row)
        return rows

    def rows_after(self, batches: int) -> list[int]:
        """Each source's number of rows in the first `batches` batches."""
        rows = [0] * len(self.lanes)
        for row_lanes in self._row_lanes:
            for lane, given in _rows_per_lane(row_lanes, batches).items():
                rows[self.lane_sources[lane][0]] += given
        return rows


def _rows_per_lane(row_lanes: list[tuple[int, int]], batches: int) -> dict[int, int]:
    """For one row: how many of the first `batches` batches each lane fills it in.

    Splitting the lanes in halves recursively keeps rounding errors from adding up.
    """
    if len(row_lanes) == 1:
        return {row_lanes[0][0]: batches}
    left, right = row_lanes[: len(row_lanes) // 2], row_lanes[len(row_lanes) // 2 :]
    part, whole = (sum(width for _, width in some) for some in (left, row_lanes))
    given = (2 * batches * part + whole) // (2 * whole)
    return _rows_per_lane(left, given) | _rows_per_lane(right, batches - given)
