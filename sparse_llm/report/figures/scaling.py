"""Loss against training FLOPs and against time, with a line for each family."""

from collections.abc import Iterator
from statistics import fmean

from sparse_llm.report.comparison import Comparison
from sparse_llm.report.figures.chart import INK, MARKERS, PALETTE, Chart, Picture
from sparse_llm.report.scaling import scalings

_FIGURES = (
    ("flops", "scaling-flops", "Loss against compute", "training FLOPs"),
    ("seconds", "scaling-time", "Loss against time", "seconds of training"),
)


def scaling_figures(comparison: Comparison) -> Iterator[Picture]:
    for index, families in enumerate(scalings(comparison)):
        for cost, name, title, unit in _FIGURES:
            chart = Chart(name + f"-{index + 1}" * bool(index), title, unit, "validation cross-entropy")
            costs: list[float] = []
            for i, family in enumerate(families):
                color, marker = PALETTE[(i - 1) % len(PALETTE)] if i else INK, MARKERS[i % len(MARKERS)]
                x = {group: fmean(values) for group in family.groups if (values := group.measured(cost))}
                line, versus = family.line(cost), family.versus(families[0], cost) if i else None
                label = family.name + (f", {versus[1]:.2f}x at a loss of {versus[0]:.2f}" if versus else "")
                losses = [group.measured("loss") for group in line]
                chart.band([x[group] for group in line], losses, label, color=color, marker=marker)
                for group in (group for group in x if group not in line):
                    chart.line([x[group]], [group.mean("loss")], "", color=color, marker=marker, fillstyle="none")
                costs += x.values()
            if costs:
                chart.use_log_scale(chart.axes.xaxis, costs, span=3)
                if cost == "flops":
                    chart.axes.xaxis.set_major_formatter(lambda value, _: f"{value:.3g}".replace("e+", "e"))
                yield chart.picture()
