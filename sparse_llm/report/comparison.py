"""Averages runs over seeds, finds their baselines, and picks the sparsest config that keeps the baseline's loss."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from statistics import fmean, stdev
from typing import Any

from sparse_llm.analysis.printable import printable
from sparse_llm.config.identity import defining_settings
from sparse_llm.report.labels import SEED, Labels, format_value
from sparse_llm.report.runs import Run

_REINIT, _BRANCH = "sparsity.reinit", "train.branch_from"


@dataclass(eq=False)
class SeedGroup:
    """The runs that differ only in their seed."""

    label: str
    runs: list[Run]
    family: str  # equal for groups whose losses can be compared
    baseline_loss: float | None = None

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.state == "finished" and run.loss is not None]

    @property
    def is_baseline(self) -> bool:
        run = self.runs[0]
        return run.can_be_sparse and not run.has_target and run.l1 == 0

    @property
    def is_dense(self) -> bool:
        return self.is_baseline or not self.runs[0].can_be_sparse

    def measured(self, quantity: str) -> list[float]:
        return [value for run in self.finished if (value := getattr(run, quantity)) is not None]

    def mean(self, quantity: str) -> float | None:
        return fmean(values) if (values := self.measured(quantity)) else None

    def std(self, quantity: str) -> float | None:
        return stdev(values) if len(values := self.measured(quantity)) > 1 else None

    def loss_change(self, run: Run | None = None) -> float | None:
        """The loss relative to the baseline's (0.01 is 1% higher), for one run or for the mean over seeds."""
        loss = self.mean("loss") if run is None else run.loss if run in self.finished else None
        return loss / self.baseline_loss - 1 if loss is not None and self.baseline_loss else None


@dataclass(frozen=True)
class Comparison:
    groups: list[SeedGroup]
    labels: Labels
    run_labels: dict[Run, str]  # each is unique
    chosen: list[SeedGroup]
    verdicts: list[str]
    within: float

    @property
    def runs(self) -> list[Run]:
        return [run for group in self.groups for run in group.runs]

    @property
    def finished(self) -> list[SeedGroup]:
        return [group for group in self.groups if group.finished]

    @property
    def comparable(self) -> list[list[SeedGroup]]:
        """The finished configs, in sets that were validated on the same tokens."""
        sets = defaultdict(list)
        for group in self.finished:
            sets[held_out(group.runs[0])].append(group)
        return list(sets.values())

    @property
    def best(self) -> list[SeedGroup]:
        return [min(some, key=lambda group: fmean(group.measured("loss"))) for some in self.comparable if len(some) > 1]


def signature(run: Run, keys: Iterable[str], without: Collection[str] = ()) -> str:
    return repr([(key, format_value(run.settings.get(key))) for key in sorted(keys) if key not in without])


def held_out(run: Run) -> str:
    """Equal for runs that were validated on the same tokens."""
    data = [key for key in defining_settings(run.settings) if key.startswith("data.")]
    free, tokenizer = ["data.stages", "data.lanes"], run.settings.get("data.tokenizer")
    if run.settings.get("data.validation_files") and (tokenizer or run.settings.get("train.init_from")):
        free += ["data.files", "data.mix"]  # which then give neither the held-out text nor the tokenizer
    return signature(run, [*data, "train.validation_tokens", *["train.init_from"] * (not tokenizer)], without=free)


def _family(run: Run) -> str:
    keys = [key for key in defining_settings(run.settings) if not key.startswith("sparsity.")]
    return signature(run, [*keys, "train.validation_tokens"], without=(SEED, _BRANCH))


def _order(run: Run, labels: Labels) -> tuple[Any, ...]:
    variant = labels.of(run, without=("sparsity.l1", "sparsity.target", SEED))
    seed = format_value(run.settings.get(SEED))
    target = run.settings["sparsity.target"] if run.has_target else None
    strength = -target if isinstance(target, float) else run.l1 or 0
    return not run.settings, variant, run.has_target, strength, len(seed), seed, run.name


def compare(runs: Sequence[Run], within: float) -> Comparison:
    """`within` is a fraction of the loss."""
    labels = Labels(runs)
    runs_by_config = defaultdict(list)
    for run in sorted(runs, key=lambda run: _order(run, labels)):
        runs_by_config[signature(run, labels.keys, without=[SEED]) if run.settings else run.name].append(run)
    names = _unique({seeds[0]: labels.of(seeds[0], without=[SEED]) for seeds in runs_by_config.values()})
    groups = [SeedGroup(names[seeds[0]], seeds, _family(seeds[0])) for seeds in runs_by_config.values()]

    families = defaultdict(list)
    for group in groups:
        families[group.family].append(group)
    chosen, verdicts = [], []
    for family in families.values():
        for group in family:
            group.baseline_loss = _baseline_loss(group, family)
        best, verdict = _choose(family, within)
        chosen += [best] if best else []
        verdicts += [verdict] if verdict else []
    return Comparison(groups, labels, _unique({run: labels.of(run) for run in runs}), chosen, verdicts, within)


def _unique(labels: Mapping[Run, str]) -> dict[Run, str]:
    counts, unique = Counter(labels.values()), {}
    for run, label in labels.items():
        name = printable(run.name)
        unique[run] = name if not label else label if counts[label] == 1 else f"{label} ({name})"
    return unique


def _baseline_loss(group: SeedGroup, family: Sequence[SeedGroup]) -> float | None:
    # Without L1, reinitialisation is the only sparsity setting that still changes a run.
    def kind(one: SeedGroup) -> tuple[Any, Any]:
        return one.runs[0].settings.get(_BRANCH), one.runs[0].settings.get(_REINIT) or 0

    for wanted in product((kind(group)[0], None), (kind(group)[1], 0)):
        matching = [one for one in family if one.is_baseline and kind(one) == wanted]
        if losses := [loss for baseline in matching for loss in baseline.measured("loss")]:
            return fmean(losses)
    return None


def _facts(group: SeedGroup) -> str:
    runs = group.finished
    source = ("in " if len(runs) == 1 else "as the mean of ") + " and ".join(printable(run.name) for run in runs)
    return (
        f"{group.label}, with {group.mean('active_fraction'):.2%} of neurons active and a validation loss of "
        f"{group.mean('loss'):.4f} against {group.baseline_loss:.4f} ({group.loss_change():+.2%}), {source}."
    )


def _choose(family: Sequence[SeedGroup], within: float) -> tuple[SeedGroup | None, str | None]:
    sparse = [s for s in family if s.runs[0].can_be_sparse and not s.is_baseline and s.measured("active_fraction")]
    changes = {group: change for group in sparse if (change := group.loss_change()) is not None}
    if not changes:
        return None, None
    limit = f"within {100 * within:g}% of the baseline's loss"
    if close := [group for group, change in changes.items() if round(change, 12) <= within]:
        best = min(close, key=lambda group: fmean(group.measured("active_fraction")))
        return best, f"The sparsest {limit} is {_facts(best)}"
    return None, f"No run with L1 is {limit}. The closest is {_facts(min(changes, key=changes.__getitem__))}"
