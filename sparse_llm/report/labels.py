"""Names runs by the settings in which they differ."""

import json
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

from sparse_llm.analysis.printable import printable
from sparse_llm.report.runs import Run

L1, TARGET, SEED = "sparsity.l1", "sparsity.target", "train.seed"

# These keys only control storage, logging and evaluation, so they are left out of labels.
_BOOKKEEPING = ("run.", "wandb.", "checkpoint.", "eval.")


def format_value(value: Any) -> str:
    if type(value) is float:
        short = f"{value:.10g}" if value == 0 or abs(value) >= 0.01 else f"{value:.10e}"
        mantissa, _, exponent = short.partition("e")
        return f"{mantissa.rstrip('0').rstrip('.')}e{int(exponent)}" if exponent else short
    return printable(value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False))


class Labels:
    """A value that most runs have is left out of their labels, and stated once in `common_values`."""

    def __init__(self, runs: Sequence[Run]) -> None:
        readable = [run for run in runs if run.settings]
        keys = {key: None for run in readable for key in run.settings if not key.startswith(_BOOKKEEPING)}
        counts = {key: Counter(format_value(run.settings.get(key)) for run in readable) for key in keys}
        self.keys = sorted((key for key in keys if len(counts[key]) > 1), key=lambda key: (key != L1, key == SEED))
        self.common_values = {
            key: value
            for key in self.keys
            for value, count in counts[key].most_common(1)
            if key != L1 and (2 * count > len(readable) or value == "null")
        }
        ends = Counter(key.rpartition(".")[2] for key in keys)
        self._short = {key: end if ends[end := key.rpartition(".")[2]] == 1 else key for key in keys}

    def of(self, run: Run, without: Collection[str] = ()) -> str:
        """The run's label, such as "l1=2e-5 seed=1". Empty if nothing sets the run apart."""
        # With a target, `l1` is only where the controller starts.
        keys = [key for key in self.keys if key not in without and not (key == L1 and run.has_target)]
        values = {key: format_value(run.settings.get(key)) for key in keys if run.settings}
        return " ".join(
            f"{printable(self._short[key])}={v}" for key, v in values.items() if v != self.common_values.get(key)
        )
