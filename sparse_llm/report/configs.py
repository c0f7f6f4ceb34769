"""The table with a row for each config: means over its seeds, with the sample's standard deviation."""

from typing import NamedTuple

from sparse_llm.analysis.tables import MISSING, Table, number
from sparse_llm.report.comparison import Comparison, SeedGroup


class Column(NamedTuple):
    name: str  # in configs.csv
    quantity: str  # of a run
    header: str | None = None  # None leaves it to the CSV file
    spec: str = ".3g"
    factor: float = 1
    varies: bool = True  # by seed


COLUMNS = (
    Column("parameters", "parameters", "parameters", varies=False),
    Column("tokens", "tokens", "tokens", varies=False),
    Column("flops", "flops", "FLOPs", varies=False),
    Column("val_loss", "loss", "val loss", ".4f"),
    Column("val_bpb", "bits_per_byte"),
    Column("mean_acc", "comparable_acc", "accuracy, %", ".1f", 100),
    Column("active_fraction", "active_fraction", "active, %", ".2f", 100),
    Column("nonzeros", "nonzeros"),
    Column("dead_fraction", "dead_fraction"),
    Column("seconds", "seconds", "seconds", ",.0f"),
    Column("tokens_per_second", "tokens_per_second"),
)


def abbreviated(count: float) -> str:
    """Three digits, as in 1.52M or 40.1T."""
    count = float(f"{count:.3g}")
    power = min((len(f"{count:.0f}") - 1) // 3, 8)
    return f"{count / 1000**power:g}{' kMGTPEZY'[power]}".strip()


def _cell(group: SeedGroup, column: Column) -> str:
    if (mean := group.mean(column.quantity)) is None:
        return MISSING
    if not column.varies:
        return abbreviated(mean)
    spread = "" if (std := group.std(column.quantity)) is None else f" ± {number(column.factor * std, column.spec)}"
    return number(column.factor * mean, column.spec) + spread


def config_table(comparison: Comparison) -> Table:
    groups = comparison.finished
    columns = [one for one in COLUMNS if one.header and any(group.measured(one.quantity) for group in groups)]
    rows = [[group.label, str(len(group.finished)), *(_cell(group, one) for one in columns)] for group in groups]
    return Table(["config", "seeds", *(str(one.header) for one in columns)], rows)
