"""The pictures of the paper's experiments, from stored rows and draws."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from problems import Array
from scores import Scores, absolute
from tables import LABELS

COLOURS = {
    "infer": "tab:red",
    "approximate": "tab:orange",
    "dynesty-static": "tab:blue",
    "dynesty-evidence": "tab:blue",
    "dynesty-posterior": "tab:purple",
    "deference": "tab:brown",
    "grid": "black",
    "rejection": "tab:gray",
    "CR1-3": "tab:orange",
    "CR1+CR2": "tab:blue",
    "CR1+CR3": "tab:green",
    "CR1": "tab:gray",
}
DASHED = ("dynesty-static", "grid", "rejection")
N_BINS = 24
SHORTEST_TIME = 0.02  # seconds; under a CPU limit, the CPU clock ticks only every few milliseconds


def _label(method: str) -> str:
    return LABELS.get(method, method).replace("`", "")


def _curve(axes: Any, scores: Scores, method: str, problem: str, column: str) -> None:
    """Draw the median over seeds, shaded between the quartiles."""
    n_evals, quartiles = [], []
    for budget in scores.budgets(method, problem):
        if score := scores.within(method, problem, budget):
            values = absolute(score.answers, column)
            if column == "own_seconds":
                if np.median(values) < SHORTEST_TIME:
                    continue
                values *= 1e6 / np.array([max(row["n_evals"], 1) for row in score.answers])
            n_evals.append(score.n_evals)
            # A run with no answer goes off the top of the plot, and an exact one off the bottom.
            quartiles.append(np.quantile(values.clip(1e-12, 1e9), [0.25, 0.5, 0.75]))
    if n_evals:
        low, median, high = np.transpose(quartiles)
        colour, style = COLOURS[method], ".--" if method in DASHED else ".-"
        axes.loglog(n_evals, median, style, color=colour, label=_label(method), lw=1.3)
        axes.fill_between(n_evals, low, high, color=colour, alpha=0.15, lw=0)


def _legend(figure: Figure, **options: Any) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    figure.legend(lines.values(), lines.keys(), frameon=False, **options)


def error_curves(scores: Scores, methods: Sequence[str], problems: Sequence[str]) -> Figure:
    """Draw the errors in log Z and in entropy against evaluations, one column a problem."""
    problems = [problem for problem in problems if problem in scores.problems]
    figure = Figure((1 + 2.1 * len(problems), 6.2), layout="constrained")
    grid = figure.subplots(2, len(problems), sharex=True, sharey=True, squeeze=False)
    for row, (column, name) in enumerate([("log_z_error", "log Z"), ("entropy_error", "entropy")]):
        grid[row, 0].set(ylabel=f"absolute error in {name}")
        for axes, problem in zip(grid[row], problems, strict=True):
            for method in methods:
                _curve(axes, scores, method, problem, column)
            axes.set(xlim=(700, 1.3e6), ylim=(1e-5, 1e3))
            axes.set(**({"xlabel": "evaluations"} if row else {"title": problem}))
            axes.grid(alpha=0.25)
            axes.minorticks_off()  # laying them out takes most of the drawing time
    _legend(figure, loc="outside lower center", ncols=len(problems) + 2)
    return figure


def decision_time(scores: Scores, problem: str) -> Figure:
    """Draw each method's own time an evaluation against evaluations."""
    figure = Figure((8, 4.2), layout="constrained")
    axes = figure.subplots()
    for method in COLOURS:
        if method not in ("grid", "rejection"):
            _curve(axes, scores, method, problem, "own_seconds")
    axes.set(xlabel="evaluations", ylabel="own CPU time an evaluation (µs)", title=problem)
    axes.grid(alpha=0.25)
    _legend(figure, loc="outside right center")
    return figure


def forecasts(model: Any, bands: dict[str, Array]) -> Figure:
    """Draw each method's forecast of the airline series."""
    methods = [method for method in LABELS if method in bands]
    n_rows = (len(methods) + 3) // 4
    figure = Figure((13, 0.6 + 2.6 * n_rows), layout="constrained")
    grid = figure.subplots(n_rows, 4, sharex=True, sharey=True, squeeze=False)
    for axes, method in zip(grid.flat, methods, strict=False):
        model.plot(axes, bands[method])
        axes.set(title=_label(method), ylim=(50, 800))
    for axes in grid.flat[len(methods) :]:
        axes.set_visible(False)
    figure.supylabel("passengers (thousands)", fontsize="medium")
    _legend(figure, loc="outside lower center", ncols=3)
    return figure


def pair_histograms(draws: Array, ranges: Array) -> Array:
    """Bin every pair of parameters; each histogram sums to one."""
    draws = draws.clip(*ranges.T)
    pairs = [list(pair) for pair in combinations(range(len(ranges)), 2)]
    counts = [np.histogramdd(draws[:, pair], N_BINS, ranges[pair])[0] for pair in pairs]
    return np.array(counts) / len(draws)


def pair_marginals(histograms: dict[str, Array], names: Sequence[str], ranges: Array) -> Figure:
    """Draw all 2-D marginals, one row a method, on a shared colour scale for each pair."""
    methods = [method for method in LABELS if method in histograms]
    pairs = list(combinations(range(len(names)), 2))
    figure = Figure((13, 3.1 * len(methods)), layout="constrained")
    for half, block in enumerate(figure.subfigures(2, 1, hspace=0.04)):
        for row, line in enumerate(block.subplots(len(methods), 8, squeeze=False)):
            for column, axes in enumerate(line):
                index = 8 * half + column
                if index == len(pairs):
                    axes.set_visible(False)
                    continue
                x, y = pairs[index]
                # The square root brings out light modes.
                shade = np.sqrt(histograms[methods[row]][index].T)
                top = np.sqrt(max(each[index].max() for each in histograms.values()))
                extent = (*ranges[x], *ranges[y])
                axes.imshow(
                    shade, "Blues", vmin=0, vmax=top, origin="lower", extent=extent, aspect="auto"
                )
                axes.set(xticks=[], yticks=[])
                if row == 0:
                    axes.set_title(f"→ {names[x]}\n↑ {names[y]}", fontsize="small")
            line[0].set_ylabel(_label(methods[row]))
    return figure
