"""Redraw the tables and pictures of the paper's experiments from the stored results.

With `--quick`, tables are only printed and pictures go to `benchmarks/quick/`.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure

import examples
import figures
import pages
import tables
from scores import Scores
from store import Store, results_folder
from studies import criteria, suite

# A part is a table, or a function that draws a picture.
Parts = Iterator[tuple[str, str | Callable[[], Figure]]]

PAPER_METHODS = (
    "infer",
    "approximate",
    "dynesty-static",
    "dynesty-evidence",
    "dynesty-posterior",
    "grid",
    "rejection",
)


def _suite(quick: bool) -> Parts:
    store, budgets = Store("suite", quick), suite.budgets(quick)
    if not (rows := store.rows()):
        return
    scores = Scores(rows)
    yield "hardware", tables.hardware(store.hardware())
    methods = [method for method in PAPER_METHODS if method in scores.methods]
    yield "paper", tables.side_by_side(scores, methods, suite.PROBLEMS, budgets[-3::2])
    yield "paper_errors", partial(figures.error_curves, scores, PAPER_METHODS, suite.PROBLEMS)
    # The ablation follows `approximate` ten times as far as the suite does.
    longer = [row | {"method": "approximate"} for row in Store("criteria", quick).rows("CR1-3")]
    timed = Scores([row for row in rows if row["method"] != "approximate"] + longer)
    yield "decision_time", partial(figures.decision_time, timed, "mixture4")


def _criteria(quick: bool) -> Parts:
    if rows := Store("criteria", quick).rows():
        scores, variants, problems = Scores(rows), list(criteria.VARIANTS), criteria.PROBLEMS
        budgets = criteria.budgets(quick)[-3::2]
        yield "criteria", tables.side_by_side(scores, variants, problems, budgets)
        yield "criteria_errors", partial(figures.error_curves, scores, variants, problems)


def _modes(quick: bool) -> Parts:
    if rows := Store("modes", quick).rows():
        yield "modes", tables.modes(rows)


def _forecast(quick: bool) -> Parts:
    store = Store("forecast", quick)
    if rows := store.rows():
        example = examples.load("spectral_mixture")
        model = example.SpectralMixture(*example.load_series())
        yield "forecast", tables.forecast(rows)
        yield "forecast_summary", tables.forecast_summary(rows)
        yield "forecasts", partial(figures.forecasts, model, store.arrays())


def _merger(study: str, quick: bool) -> Parts:
    store = Store(study, quick)
    if not (draws := store.arrays()):
        return
    varied = ["mass_1", "mass_2"] if study.endswith("masses") else ["luminosity_distance", "phase"]
    names = sorted(["a_1", "a_2", "psi", "theta_jn", *varied])
    ranges = np.quantile(np.concatenate(list(draws.values())), [1e-4, 1 - 1e-4], axis=0).T
    histograms = {name: figures.pair_histograms(each, ranges) for name, each in draws.items()}
    distances = {}
    if (reference := histograms.get("nautilus")) is not None:
        for name in histograms.keys() - {"nautilus"}:
            variation = 0.5 * np.abs(histograms[name] - reference).sum(axis=(1, 2))
            missed = (reference * (histograms[name] < reference / 4)).sum(axis=(1, 2))
            distances[name] = float(variation.max()), float(missed.max())
    yield study, tables.merger(store.rows(), distances)
    yield f"{study}_marginals", partial(figures.pair_marginals, histograms, names, ranges)


def all_parts(quick: bool) -> Parts:
    """Yield every table and picture for which there are results."""
    yield from _suite(quick)
    yield from _criteria(quick)
    yield from _modes(quick)
    yield from _forecast(quick)
    yield from _merger("gravitational_waves", quick)
    yield from _merger("gravitational_waves_masses", quick)


def main(quick: bool) -> None:
    """Write the tables and pictures."""
    images = results_folder(quick) if quick else pages.ROOT / "docs" / "images"
    images.mkdir(exist_ok=True)
    texts = {}
    for name, part in all_parts(quick):
        if isinstance(part, str):
            texts[name] = part
        else:
            part().savefig(images / f"{name}.png", dpi=90)
            print(f"drew {images / name}.png")
    pages.publish(texts, quick)
