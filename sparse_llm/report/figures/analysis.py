"""The figures of one run's analysis."""

from collections.abc import Iterator

from sparse_llm.analysis.record import Analysis
from sparse_llm.report.figures.chart import BLUE, INK, ORANGE, Chart, Picture, escape_missing_glyphs

_TOKENS_AT_EACH_END = 6
_MAX_TOKEN_CHARS = 18
_MAX_LABELLED_LAYERS = 12


def _layers(analysis: Analysis, name: str) -> Picture:
    chart = Chart(f"{name}-layers", "Non-zeros by layer", "layer", "neurons")
    layers, x = analysis.layers, range(len(analysis.layers))
    means, maxima = [layer.mean_nonzeros for layer in layers], [layer.max_nonzeros for layer in layers]
    chart.line(x, means, "mean", color=BLUE, marker="o", markersize=4)
    chart.line(x, maxima, "maximum", color=ORANGE, marker="^", markersize=4)
    chart.use_integer_x_ticks()
    chart.use_log_scale(chart.axes.yaxis, [*means, *maxima])
    return chart.picture()


def _speed(analysis: Analysis, name: str) -> Iterator[Picture]:
    timed = {
        index: (layer.mean_nonzeros, layer.speedup) for index, layer in enumerate(analysis.layers) if layer.speedup
    }
    if not timed:
        return
    nonzeros, speedups = zip(*timed.values(), strict=True)
    chart = Chart(f"{name}-speedup", "Speed-up by layer", "layer", "speed-up over dense")
    chart.add_legend_entry("kernels", chart.axes.bar(list(timed), speedups, color=BLUE))
    chart.add_legend_entry("dense", chart.axes.axhline(1, color=INK, linewidth=0.8))
    chart.use_integer_x_ticks()
    chart.axes.grid(False, axis="x")
    yield chart.picture()

    chart = Chart(f"{name}-correlation", "Speed-up against non-zeros", "mean non-zeros", "speed-up over dense")
    label = "layers" if analysis.correlation is None else f"layers, r = {analysis.correlation:+.3f}"
    chart.line(nonzeros, speedups, label, color=BLUE, marker="o", linestyle="")
    chart.add_legend_entry("dense", chart.axes.axhline(1, color=INK, linewidth=0.8))
    if len(timed) <= _MAX_LABELLED_LAYERS:
        for index, point in timed.items():
            chart.axes.annotate(str(index), point, xytext=(5, 4), textcoords="offset points", fontsize=9)
    chart.axes.margins(0.1)
    yield chart.picture()


def _tokens(analysis: Analysis, name: str) -> Iterator[Picture]:
    most, least = analysis.most_active[:_TOKENS_AT_EACH_END], analysis.least_active[:_TOKENS_AT_EACH_END][::-1]
    if not most:
        return
    chart = Chart(f"{name}-tokens", "Non-zeros by token", "active neurons, mean over layers", "")
    for label, tokens, first, color in (("most active", most, 0, ORANGE), ("least active", least, len(most), BLUE)):
        if tokens:
            bars = chart.axes.barh(range(first, first + len(tokens)), [token.nonzeros for token in tokens], color=color)
            chart.add_legend_entry(label, bars)
    texts = [escape_missing_glyphs(token.text) for token in (*most, *least)]
    texts = [f'"{text}"' if len(text) <= _MAX_TOKEN_CHARS else f'"{text[:_MAX_TOKEN_CHARS]}…' for text in texts]
    chart.axes.set_yticks(range(len(texts)), texts)
    chart.axes.invert_yaxis()
    chart.axes.grid(False, axis="y")
    yield chart.picture()


def _positions(analysis: Analysis, name: str) -> Picture:
    chart = Chart(f"{name}-positions", "Non-zeros by position", "position in the sequence", "active neurons per token")
    means = analysis.position_nonzeros
    chart.line(range(1, len(means) + 1), means, "mean over layers", color=BLUE)
    chart.use_log_scale(chart.axes.xaxis, [1, len(means)])
    chart.use_log_scale(chart.axes.yaxis, means)
    return chart.picture()


def analysis_figures(analysis: Analysis, name: str) -> list[Picture]:
    """The files' names begin with `name`."""
    return [_layers(analysis, name), *_speed(analysis, name), *_tokens(analysis, name), _positions(analysis, name)]
