"""The benchmark's rows as a table, a CSV file and a plot."""

import csv
import math
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from sparse_llm.bench.race import BASELINES, Row


def table(rows: Sequence[Row]) -> str:
    """Formats the rows of one case."""

    def cell(value: float | None, pattern: str) -> str:
        return "" if value is None else pattern.format(value)

    first = rows[0]
    title = f"{first.case}: {first.tokens:,} tokens{cell(first.nonzeros, ', {:.1f} active neurons per token')}"
    title += cell(first.candidates, ", {:.1f} candidates")
    columns = {
        "median ms": [f"{row.median_ms:,.2f}" for row in rows],
        "range": [f"{row.low_ms:,.2f} to {row.high_ms:,.2f}" for row in rows],
        "speed-up": [cell(row.speedup, "{:.2f}x") for row in rows],
        "tokens/s": [
            cell((row.over_peer or row.read_gb_per_second) and 1e3 * row.tokens / row.median_ms, "{:,.1f}")
            for row in rows
        ],
        "vs Q8_0": [cell(row.over_peer, "{:.2f}x") for row in rows],
        "vs Q4_0": [cell(row.over_q4_0, "{:.2f}x") for row in rows],
        "GB/s": [cell(row.read_gb_per_second, "{:.1f}") for row in rows],
        "limit": [cell(row.limit, "{:.2f}x") for row in rows],
        "peak MB": [cell(row.peak_mb, "{:,.1f}") for row in rows],
        "kept MB": [cell(row.kept_mb, "{:,.1f}") for row in rows],
        "mJ/token": [cell(row.millijoules_per_token, "{:.3g}") for row in rows],
    }
    lines = [f"  {name:<24}" for name in ("", *(row.contender for row in rows))]
    for heading, cells in columns.items():
        if any(cells):
            width = 2 + max(map(len, (heading, *cells)))
            lines = [line + text.rjust(width) for line, text in zip(lines, (heading, *cells), strict=True)]
    return "\n".join([title, *lines])


def write_csv(path: Path, rows: Sequence[Row], setting: dict[str, str]) -> None:
    """Every row carries the hardware, so that files from several machines can be joined."""
    records = [asdict(row) | setting for row in rows]
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, records[0])
        writer.writeheader()
        writer.writerows({k: f"{v:.5g}" if isinstance(v, float) else v for k, v in r.items()} for r in records)


def write_plot(path: Path, rows: Sequence[Row], title: str) -> None:
    from matplotlib.figure import Figure

    limited = {row.case for row in rows if row.limit}
    compared = [row for row in rows if row.case in limited and row.contender not in BASELINES]
    # Without a case that has a limit, there are only times to show.
    shown = compared or list(rows)
    values = [(row.speedup or 1) if compared else row.median_ms for row in shown]
    figure = Figure(figsize=(10, 1.4 + 0.32 * len(shown)), layout="constrained")
    axes = figure.subplots()
    colors = ["tab:gray" if "torch" in row.contender or "llama.cpp" in row.contender else "tab:blue" for row in shown]
    bars = axes.barh(range(len(shown)), values, color=colors)
    axes.bar_label(bars, fmt="%.2f", label_type="center", color="white")
    if compared:
        axes.scatter(
            [row.limit or math.nan for row in compared], range(len(compared)), marker="|", s=200, color="black"
        )
        axes.axvline(1, color="black", linewidth=0.8)
    axes.set_yticks(range(len(shown)), [f"{row.case}, {row.tokens:,} tokens: {row.contender}" for row in shown])
    axes.set_xlabel("speed-up over the faster dense baseline ( | arithmetic limit)" if compared else "median ms")
    axes.invert_yaxis()
    figure.suptitle(title, parse_math=False)
    figure.savefig(path, dpi=110)
