"""The saved position in the data, and how it carries over when a mixture's weights change.

A position is a dict: `order` identifies the order, `batches` counts those read, `lane_N` is lane N's `Position`, and
`stage` is the `Stage`, once the weights have changed.
"""

from dataclasses import asdict, dataclass
from typing import Any

from sparse_llm.data.errors import DataError
from sparse_llm.data.stream.lane import Position
from sparse_llm.data.stream.row_assignment import RowAssignment

State = dict[str, Any]


@dataclass(frozen=True)
class Stage:
    shares: list[float]
    lanes: list[int]
    first_batch: int
    rows_before: list[int]  # of each source, in earlier stages

    def rows_after(self, batches: int, assignment: RowAssignment) -> list[int]:
        since = assignment.rows_after(batches - self.first_batch)
        return [before + rows for before, rows in zip(self.rows_before, since, strict=True)]


def first_state(order_id: dict[str, Any], lanes: list[int]) -> State:
    slots = (slot for count in lanes for slot in range(count))
    return {"order": order_id} | {f"lane_{lane}": list(Position(slot)) for lane, slot in enumerate(slots)}


def check_order(state: State, order_id: dict[str, Any]) -> None:
    saved = state.get("order", {})
    if changed := [f"{key} was {saved.get(key)}, is {now}" for key, now in order_id.items() if saved.get(key) != now]:
        raise DataError(f"The saved data position belongs to another run ({'; '.join(changed)}); use a new run.dir.")


def lane_position(state: State, lane: int, assignment: RowAssignment) -> Position:
    source, first_slot = assignment.lane_sources[lane]
    values = state.get(f"lane_{lane}") or []
    is_complete = isinstance(values, list) and len(values) == len(Position._fields)
    if (
        not is_complete
        or not all(isinstance(v, int) and v >= 0 for v in values)
        or values[0] % assignment.lanes[source] != first_slot
    ):
        raise DataError(f"The saved data position lacks a valid lane {lane}; pass the union of all ranks' states.")
    return Position(*values)


def begin_stage(state: State, old: Stage, shares: list[float], wanted_lanes: list[int], batch_size: int) -> State:
    """The same position under new weights.

    A source that gains weight gets more lanes, by dealing out the slots that each lane has yet to read. Lanes never
    merge, since each is in the middle of a piece.
    """
    assignment, batches = RowAssignment(old.shares, old.lanes, batch_size), state.get("batches", 0)
    lanes = [count * max(1, wanted // count) for count, wanted in zip(old.lanes, wanted_lanes, strict=True)]
    stage = Stage(shares, lanes, batches, old.rows_after(batches, assignment))
    new = {"order": state["order"], "batches": batches, "stage": asdict(stage)}
    for lane, (source, _) in enumerate(assignment.lane_sources):
        at, stride = lane_position(state, lane, assignment), old.lanes[source]
        for position in [at, *map(Position, range(at.slot + stride, at.slot + lanes[source], stride))]:
            new[f"lane_{sum(lanes[:source]) + position.slot % lanes[source]}"] = list(position)
    return new
