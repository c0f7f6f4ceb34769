"""Calls the user's `on_step`, and keeps what it does from spoiling the run."""

import logging
from collections.abc import Callable

from sparse_llm.errors import RunError
from sparse_llm.model.transformer import Transformer
from sparse_llm.training.logs.metrics import Row
from sparse_llm.training.step import parallel
from sparse_llm.training.step.learner import Learner

OnStep = Callable[[Transformer, Row], object]


class Callback:
    def __init__(self, on_step: OnStep, learner: Learner) -> None:
        self._on_step, self._learner = on_step, learner
        self._own_keys, self._renamed = {"val/ce"}, set[str]()

    def __call__(self, row: Row) -> Row:
        """Returns the metrics that it has added. All ranks call it, as a tensor may be sharded."""
        model, metrics = self._learner.model, dict(row)
        weights = set(model.parameters())
        self._on_step(model, metrics)
        parallel.reshard(model.train())
        if set(model.parameters()) != weights:
            raise RunError("on_step replaced a weight, which the optimiser would not train; change it in place.")
        self._own_keys.update(row)
        changed = {key: value for key, value in metrics.items() if key not in row or value is not row[key]}
        added = {self._name(key): _plain(key, value) for key, value in changed.items()}
        parallel.clear_gradients(self._learner.wrapped)  # last, since a metric may be a view of a gradient
        return added

    def _name(self, key: str) -> str:
        if key in self._own_keys - self._renamed and self._learner.world.rank == 0:
            self._renamed.add(key)
            logging.getLogger(__name__).warning(
                "Warning: metrics[%r] is the trainer's own, so on_step's value is logged as 'callback/%s'.", key, key
            )
        return f"callback/{key}" if key in self._own_keys else key


def _plain(key: object, value: object) -> object:
    value = parallel.whole(value).tolist() if hasattr(value, "tolist") else value  # type: ignore[arg-type]
    if not isinstance(key, str) or not isinstance(value, int | float | str | None):
        raise RunError(f"on_step cannot log metrics[{key!r}], a {type(value).__name__}; give one number or text.")
    return value
