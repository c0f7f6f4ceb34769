"""Names runs by the settings in which they differ, and finds those that were swept."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from sparse_llm.analysis.printable import printable
from sparse_llm.report.runs import Run

L1, TARGET, SEED, NAME = "sparsity.l1", "sparsity.target", "train.seed", "run.name"

# These keys only control storage, logging and evaluation, so they are left out of labels.
_BOOKKEEPING = ("run.", "wandb.", "checkpoint.", "eval.")
_MAX_LABEL_KEYS = 4  # with more, labels leave out the keys that only follow others
_LEADING = (NAME, "model.gate_group", "model.activation", "model.gated", "model.layers", "train.tokens_per_parameter")
# Recipes set each of these from another key.
_DERIVED = {
    "train.steps": "train.tokens_per_parameter",
    "train.micro_batch_size": "train.batch_size",
    **dict.fromkeys(("train.decay_steps", "sparsity.warmup_steps"), "train.steps"),
    **dict.fromkeys(("sparsity.target_steps", "sparsity.target_per_layer"), TARGET),
}


def format_value(value: Any) -> str:
    if type(value) is float:
        short = f"{value:.10g}" if value == 0 or abs(value) >= 0.01 else f"{value:.10e}"
        mantissa, _, exponent = short.partition("e")
        return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}" if exponent else short
    return printable(value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False))


def rounded(value: Any) -> Any:
    """A searching sweeper draws 17 digits."""
    return float(f"{value:.4g}") if type(value) is float else value


class Labels:
    """A value that most runs have is left out of their labels, and stated once in `common_values`."""

    def __init__(self, runs: Sequence[Run]) -> None:
        readable = [run for run in runs if run.settings]
        keys = {key: None for run in readable for key in run.settings if not key.startswith(_BOOKKEEPING)}
        counts = {key: Counter(format_value(run.settings.get(key)) for run in readable) for key in keys}
        self.keys = sorted((key for key in keys if len(counts[key]) > 1), key=lambda key: (key != L1, key == SEED))
        differing = [key for key in self.keys if key != SEED]
        is_long, configs = len(differing) > _MAX_LABEL_KEYS, _combinations(readable, differing)
        # A recipe's name stands for all that it sets.
        by_name = is_long and _combinations(readable, [NAME]) < configs == _combinations(readable, [NAME, *differing])
        self.swept = _swept(readable, [*[NAME] * by_name, *(key for key in keys if key in differing)])
        self.followers = [key for key in differing if is_long and key not in self.swept]
        self._shown = [*self.swept, *[SEED] * (SEED in self.keys)] if self.followers else self.keys
        self.common_values = {
            key: value
            for key in self._shown
            for value, count in counts.get(key, Counter()).most_common(1)
            if key != L1 and (2 * count > len(readable) or value == "null")
        }
        # With a target, `l1` is only where the controller starts.
        self._shows_first_l1 = len({run.settings[L1] for run in readable if run.has_target}) > 1 and L1 in self.swept
        ends = Counter(key.rpartition(".")[2] for key in keys)
        self._short = {key: end if ends[end := key.rpartition(".")[2]] == 1 else key for key in keys}

    def of(self, run: Run, without: Collection[str] = ()) -> str:
        """The run's label, such as "l1=2e-5 seed=1". Empty if nothing sets the run apart."""
        left_out = (*without, *[L1] * (run.has_target and not self._shows_first_l1))
        keys = (key for key in self._shown if key not in left_out and run.settings)
        unusual = [key for key in keys if format_value(run.settings.get(key)) != self.common_values.get(key)]
        return self.describe(run, unusual)

    def describe(self, run: Run, keys: Sequence[str]) -> str:
        names = {key: "" if key == NAME else f"{printable(self._short[key])}=" for key in keys}
        return " ".join(name + format_value(rounded(run.settings.get(key))) for key, name in names.items())


def _combinations(runs: Sequence[Run], keys: Sequence[str]) -> int:
    return len({tuple(format_value(run.settings.get(key)) for key in keys) for run in runs})


def _swept(runs: Sequence[Run], keys: Sequence[str]) -> list[str]:
    """The keys that were varied, without those that follow the recipe or the model's shape, or that are derived."""
    swept: list[str] = []
    for key in sorted(keys, key=lambda key: (*_LEADING, key).index(key)):
        leaders = [_DERIVED.get(key, ""), *(one for one in swept if one.startswith(("model.", NAME)))]
        swept += [key] * (_combinations(runs, [*leaders, key]) > _combinations(runs, leaders))
    return swept
