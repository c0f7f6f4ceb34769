"""Formats an analysis as sentences and tables, for the terminal and the HTML report."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from tabulate import tabulate

from sparse_llm.analysis.printable import printable, quoted
from sparse_llm.analysis.record import Analysis, Token

MISSING = "-"


@dataclass(frozen=True)
class Table:
    headers: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1  # these come first; the others hold numbers

    def __str__(self) -> str:
        align = ["left" if column < self.text_columns else "right" for column in range(len(self.headers))]
        rows = [[printable(cell) for cell in row] for row in self.rows]
        return tabulate(rows, [printable(header) for header in self.headers], colalign=align, disable_numparse=True)


def number(value: float | None, spec: str, unit: str = "") -> str:
    return MISSING if value is None else f"{value:{spec}}{unit}"


def overview(analysis: Analysis) -> list[str]:
    step = "" if analysis.step is None else f" at step {analysis.step:,}"
    lines = [
        f"Measured{step} on {analysis.tokens:,} tokens of {printable(analysis.text)}, "
        f"in sequences of {analysis.seq_len:,}, in {printable(analysis.dtype)}.",
        f"A token activates {analysis.nonzeros:,.1f} neurons per layer ({analysis.active_fraction:.2%}); "
        f"{analysis.dead_fraction:.1%} of neurons never fired.",
    ]
    if (timing := analysis.timing) is None:
        return [*lines, "Speed was not measured, since the MLPs ran dense."]
    lines.append(
        f"The {printable(timing.backend)} kernels ran the MLPs at {number(analysis.speedup, '.2f', 'x')} the dense "
        f"speed, on {timing.tokens:,} tokens at once ({printable(timing.hardware)})."
    )
    if analysis.correlation is None:
        return [*lines, "A correlation of non-zeros and speed-up needs three layers that differ."]
    return [*lines, f"Over the layers, mean non-zeros and speed-up correlate at r = {analysis.correlation:+.3f}."]


def layer_table(analysis: Analysis) -> Table:
    rows = [
        [
            str(index),
            f"{layer.mean_nonzeros:,.1f}",
            f"{layer.mean_nonzeros / layer.neurons:.2%}",
            f"{layer.max_nonzeros:,}",
            f"{layer.dead_neurons:,}",
            f"{layer.dead_neurons / layer.neurons:.1%}",
            number(layer.speedup, ".2f", "x"),
        ]
        for index, layer in enumerate(analysis.layers)
    ]
    return Table(["layer", "mean non-zeros", "active", "maximum", "dead neurons", "dead", "speed-up"], rows)


def token_table(title: str, tokens: Sequence[Token]) -> Table:
    rows = [[quoted(token.text), f"{token.nonzeros:,.1f}", f"{token.count:,}"] for token in tokens]
    return Table([title, "non-zeros", "count"], rows)


def position_table(analysis: Analysis) -> Table:
    """Positions count from 1, in ranges that double."""
    means, rows, start = analysis.position_nonzeros, [], 0
    while start < len(means):
        end = min(max(1, 2 * start), len(means))
        rows.append([str(end) if end == start + 1 else f"{start + 1}-{end}", f"{fmean(means[start:end]):,.1f}"])
        start = end
    return Table(["position", "non-zeros"], rows)


def describe(analysis: Analysis) -> str:
    parts: list[object] = ["\n".join([printable(analysis.model), *overview(analysis)]), layer_table(analysis)]
    if analysis.most_active:
        parts.append(f"Of the tokens seen at least {analysis.min_count:,} times:")
        ends = {"most active": analysis.most_active, "least active": analysis.least_active}
        parts += [token_table(title, tokens) for title, tokens in ends.items() if tokens]
    else:
        parts.append(f"No token was seen {analysis.min_count:,} times; give more text, or lower --min-count.")
    return "\n\n".join(map(str, [*parts, position_table(analysis)]))
