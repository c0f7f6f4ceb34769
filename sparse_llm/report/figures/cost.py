"""Loss against cost, with the dense runs as the line to beat."""

from collections.abc import Iterator

from sparse_llm.report.comparison import Comparison
from sparse_llm.report.costs import PER_TOKEN, ladders
from sparse_llm.report.figures.chart import GREY, INK, PALETTE, Chart, Picture

# The field of `Cost`, the title, the unit, and how many of the field make one of the unit.
_MEASURES = (
    ("forward", "Loss against forward cost", "MLP multiplications per token, thousands", 1e3),
    ("training", "Loss against training cost", "MLP multiplications per token at the end, thousands", 1e3),
    ("whole_run", "Loss against the whole run's cost", "MLP multiplications with the dense start, trillions", 1e12),
    ("seconds", "Loss against time", "minutes of training", 60),
)


def cost_figures(comparison: Comparison) -> Iterator[Picture]:
    for index, ladder in enumerate(ladders(comparison)):
        # A cost per token compares only runs of one length, so those figures take the usual one.
        lengths = [point.tokens for point in ladder.points]
        tokens = max(lengths, key=lengths.count)
        for measure, title, unit, size in _MEASURES:
            name = f"cost-{measure.replace('_', '-')}" + (f"-{index + 1}" if index else "")
            chart = Chart(name, title, unit, "validation cross-entropy")
            points = [point for point in ladder.points if point.tokens == tokens or measure not in PER_TOKEN]
            x = {point: getattr(point.cost, measure) / size for point in points}
            line = ladder.dense_line(measure, tokens)
            chart.line([x[p] for p in line], [p.loss for p in line], "dense, by width", color=INK, marker="o")
            for point in line:
                place = (x[point], point.loss)
                chart.axes.annotate(str(point.neurons), place, (4, 4), textcoords="offset points", fontsize="small")
            beaten = [point for point in points if point.is_dense and point not in line]
            chart.line(
                [x[p] for p in beaten],
                [p.loss for p in beaten],
                "other dense runs",
                color=GREY,
                marker="o",
                linestyle="",
            )
            for i, point in enumerate(point for point in points if not point.is_dense):
                chart.line([x[point]], [point.loss], point.group.label, color=PALETTE[i % len(PALETTE)], marker="D")
            chart.use_log_scale(chart.axes.xaxis, x.values())
            yield chart.picture()
