"""Reads the metrics that a report needs from metrics.jsonl, which may be large, damaged or still growing."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

_KEYS = (
    *("loss/ce", "val/ce", "val/bpb", "val/nonzeros", "perf/tokens_per_second", "tokens"),
    *("val/dead_fraction", "kernels/sparse_layers"),
    *("sparsity/l1", "sparsity/nonzeros", "sparsity/active_fraction", "sparsity/dead_fraction"),
)
_CURVE_POINTS = 200


def finite(value: Any) -> float | None:
    return float(value) if type(value) in (int, float) and math.isfinite(value) else None


@dataclass(frozen=True)
class History:
    steps: np.ndarray
    values: dict[str, np.ndarray]  # NaN where a step has none
    unreadable_lines: int

    @property
    def step(self) -> int:
        return int(self.steps[-1]) if len(self.steps) else 0

    def at_last_step(self, key: str) -> float | None:
        return finite(float(self.values[key][-1])) if len(self.steps) else None

    def latest(self, key: str) -> float | None:
        values = self._measured(key)[1]
        return float(values[-1]) if len(values) else None

    def late_median(self, key: str) -> float | None:
        """The median over the last tenth of the steps."""
        values = self._measured(key)[1]
        return float(np.median(values[-math.ceil(len(values) / 10) :])) if len(values) else None

    def varies(self, key: str) -> bool:
        return len(np.unique(self._measured(key)[1])) > 1

    def curve(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Steps and values. A long run is downsampled by averaging over windows of equal length."""
        steps, values = self._measured(key)
        starts = np.arange(0, len(steps), max(1, math.ceil(len(steps) / _CURVE_POINTS)))
        sizes = np.diff([*starts, len(steps)])
        return np.add.reduceat(steps, starts) / sizes, np.add.reduceat(values, starts) / sizes

    def minutes_at(self, steps: np.ndarray) -> np.ndarray:
        """The time that training took up to these steps, without validation, saving and pauses."""
        speeds = self.values["perf/tokens_per_second"]
        if not len(steps) or not (known := (speeds > 0) & (self.values["tokens"] > 0)).any():
            return np.full(len(steps), np.nan)
        seconds = np.cumsum(np.diff(self.values["tokens"][known], prepend=0) / speeds[known])
        return np.interp(steps, self.steps[known], seconds) / 60

    def _measured(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        measured = np.isfinite(self.values[key])
        return self.steps[measured], self.values[key][measured]


def read_history(lines: Iterable[bytes]) -> History:
    rows, unreadable = {}, 0
    for line in lines:
        try:
            row = json.loads(line)
            rows[int(row["step"])] = [finite(row.get(key)) for key in _KEYS]
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError):
            unreadable += bool(line.strip())
    steps = sorted(rows)
    columns = np.array([rows[step] for step in steps], dtype=float).reshape(-1, len(_KEYS)).T
    return History(np.array(steps, dtype=float), dict(zip(_KEYS, columns, strict=True)), unreadable)
