"""Averages seeds, finds each setting's baseline, and picks the sparsest setting that keeps the baseline's loss."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from sparse_llm.analysis.printable import printable
from sparse_llm.report.labels import SEED, Labels, show
from sparse_llm.report.runs import Run

DefiningKeys = Callable[[Mapping[str, Any]], Mapping[str, Any]]

_REINIT = "sparsity.reinit"


@dataclass(eq=False)
class Setting:
    """The runs that differ only in their seed."""

    label: str
    runs: list[Run]
    family: str  # shared by the settings whose losses can be compared
    baseline_loss: float | None = None

    @property
    def finished(self) -> list[Run]:
        return [run for run in self.runs if run.state == "finished" and run.loss is not None]

    @property
    def is_baseline(self) -> bool:
        run = self.runs[0]
        return run.is_relu and not run.has_target and run.l1 == 0

    def measured(self, quantity: str) -> list[float]:
        return [value for run in self.finished if (value := getattr(run, quantity)) is not None]

    def mean(self, quantity: str) -> float | None:
        return fmean(values) if (values := self.measured(quantity)) else None

    def loss_change(self, run: Run | None = None) -> float | None:
        """Of one run, or of the mean over seeds, as a share of the baseline's loss."""
        loss = self.mean("loss") if run is None else run.loss if run in self.finished else None
        return loss / self.baseline_loss - 1 if loss is not None and self.baseline_loss else None


@dataclass(frozen=True)
class Comparison:
    settings: list[Setting]
    labels: Labels
    run_labels: dict[Run, str]  # each is unique
    chosen: list[Setting]
    verdicts: list[str]
    within: float

    @property
    def runs(self) -> list[Run]:
        return [run for setting in self.settings for run in setting.runs]


def signature(run: Run, keys: Iterable[str], without: Collection[str] = ()) -> str:
    return repr([(key, show(run.settings.get(key))) for key in sorted(keys) if key not in without])


def _family(run: Run, defining_keys: DefiningKeys) -> str:
    keys = [key for key in defining_keys(run.settings) if not key.startswith(("sparsity.", "eval."))]
    return signature(run, [*keys, "train.validation_tokens"], without=(SEED, "model.activation"))


def _order(run: Run, labels: Labels) -> tuple[Any, ...]:
    variant = labels.of(run, without=("sparsity.l1", "sparsity.target", SEED))
    seed = show(run.settings.get(SEED))
    target = run.settings["sparsity.target"] if run.has_target else None
    strength = -target if isinstance(target, float) else run.l1 or 0
    return not run.settings, variant, run.has_target, strength, len(seed), seed, run.name


def compare(runs: Sequence[Run], defining_keys: DefiningKeys, within: float) -> Comparison:
    """`defining_keys` picks the settings that decide what a run computes. `within` is a share of the loss."""
    labels = Labels(runs)
    groups = defaultdict(list)
    for run in sorted(runs, key=lambda run: _order(run, labels)):
        groups[signature(run, labels.keys, without=[SEED]) if run.settings else run.name].append(run)
    names = _unique({group[0]: labels.of(group[0], without=[SEED]) for group in groups.values()})
    settings = [Setting(names[group[0]], group, _family(group[0], defining_keys)) for group in groups.values()]

    families = defaultdict(list)
    for setting in settings:
        families[setting.family].append(setting)
    chosen, verdicts = [], []
    for family in families.values():
        for setting in family:
            setting.baseline_loss = _baseline_loss(setting, family)
        best, verdict = _choose(family, within)
        chosen += [best] if best else []
        verdicts += [verdict] if verdict else []
    if not verdicts:
        verdicts = ["There is nothing to choose from yet: that takes a finished ReLU run with L1, and one without."]
    return Comparison(settings, labels, _unique({run: labels.of(run) for run in runs}), chosen, verdicts, within)


def _unique(labels: Mapping[Run, str]) -> dict[Run, str]:
    counts, unique = Counter(labels.values()), {}
    for run, label in labels.items():
        name = printable(run.name)
        unique[run] = name if not label else label if counts[label] == 1 else f"{label} ({name})"
    return unique


def _baseline_loss(setting: Setting, family: Sequence[Setting]) -> float | None:
    # Without L1, reinitialisation is the one sparsity setting that still changes a run.
    for reinit in (setting.runs[0].settings.get(_REINIT) or 0, 0):
        matching = [s for s in family if s.is_baseline and (s.runs[0].settings.get(_REINIT) or 0) == reinit]
        if losses := [loss for baseline in matching for loss in baseline.measured("loss")]:
            return fmean(losses)
    return None


def _facts(setting: Setting) -> str:
    runs = setting.finished
    source = ("in " if len(runs) == 1 else "as the mean of ") + " and ".join(printable(run.name) for run in runs)
    return (
        f"{setting.label}, with {setting.mean('active_fraction'):.2%} of neurons active and a validation loss of "
        f"{setting.mean('loss'):.4f} against {setting.baseline_loss:.4f} ({setting.loss_change():+.2%}), {source}."
    )


def _choose(family: Sequence[Setting], within: float) -> tuple[Setting | None, str | None]:
    sparse = [s for s in family if s.runs[0].is_relu and not s.is_baseline and s.measured("active_fraction")]
    changes = {setting: change for setting in sparse if (change := setting.loss_change()) is not None}
    if not sparse:
        return None, None
    if not changes:
        return None, (
            f"There is no baseline for {', '.join(setting.label for setting in sparse)}: "
            "that takes a finished ReLU run with sparsity.l1=0 and otherwise the same settings."
        )
    limit = f"within {100 * within:g}% of the baseline's loss"
    if close := [setting for setting, change in changes.items() if round(change, 12) <= within]:
        best = min(close, key=lambda setting: fmean(setting.measured("active_fraction")))
        return best, f"The sparsest {limit} is {_facts(best)}"
    return None, f"No run with L1 is {limit}. The closest is {_facts(min(changes, key=changes.__getitem__))}"
