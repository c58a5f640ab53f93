"""Whether `smallest_basin` is honest about planted modes, and how busy 32 workers would be.

It takes about five minutes, and can be stopped and started again.
"""

import argparse
import math
import warnings
from collections.abc import Sequence
from itertools import product

import numpy as np

import campaign
import defer
from pages import markdown, publish
from problems.search import SHARES, make_modal
from store import Row, Store

PROBLEMS = "unequal6", "unequal8", "unequal10", "heavy10", "lopsided8", "motley8"
BUDGET, QUICK_BUDGET, N_SEEDS, N_WORKERS = 100_000, 5000, 20, 32
BASIN_BY_BUDGET = 50  # basins of this over the budget are to be found


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Allow a fresh start."""
    campaign.add_redo(parser)


def _rows(name: str, budget: int, seed: int) -> list[Row]:
    """A row for each mode. Every evaluation takes the simulated workers the same time."""
    modal, n_turns = make_modal(name, seed), 0
    run = defer.Inference([(0, 1)] * modal.n_dim, max_evals=budget, rng=seed, batch_size=N_WORKERS)
    while not run.done:
        n_turns += math.ceil(len(points := run.ask()) / N_WORKERS)
        run.tell(modal.log_likelihood(points))
    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        posterior = run.posterior()
    weights = np.exp(posterior.log_weights + posterior.log_z)
    masses = np.bincount(modal.labels(posterior.points), weights, len(SHARES))
    row = {"problem": name, "budget": budget, "seed": seed, "reliable": int(posterior.reliable)}
    row |= {"smallest_basin": posterior.smallest_basin, "busy": run.n_evals / (N_WORKERS * n_turns)}
    each = zip(modal.basins(max(10 * budget // 4, 50_000)), SHARES, masses, strict=True)
    return [row | {"basin": basin, "share": share, "mass": mass} for basin, share, mass in each]


def _line(label: str, modes: Sequence[Row]) -> list[str]:
    def found(rows: Sequence[Row]) -> str:
        return f"{sum(mode['mass'] > mode['share'] / 2 for mode in rows)} of {len(rows)}"

    wide = [mode for mode in modes if mode["basin"] >= BASIN_BY_BUDGET / mode["budget"]]
    vouched = [mode for mode in modes if mode["basin"] >= mode["smallest_basin"]]
    runs = modes[:: len(SHARES)]
    smallest, busy = (np.median([run[key] for run in runs]) for key in ("smallest_basin", "busy"))
    flagged = f"{sum(not run['reliable'] for run in runs)} of {len(runs)}"
    return [label, f"{smallest:.0e}", found(vouched), found(wide), flagged, f"{busy:.0%}"]


def main(quick: bool, redo: bool = False) -> None:
    """Make the runs that are owed, and write the table."""
    store, names = Store("basins", quick), PROBLEMS[:1] if quick else PROBLEMS
    if redo or quick:
        store.forget("infer")
    finished = campaign.finished(store, "infer")
    for seed, name in product(range(1 if quick else N_SEEDS), names):
        if (name, seed) not in finished:
            store.append("infer", _rows(name, QUICK_BUDGET if quick else BUDGET, seed))
    rows = store.rows("infer")
    lines = [_line(f"`{name}`", [row for row in rows if row["problem"] == name]) for name in names]
    header = ["Problem", "Median `smallest_basin`", "Modes found, of basins above it"]
    header += [f"Of basins above {BASIN_BY_BUDGET} / budget", "Runs flagged", "Workers busy"]
    publish({"basins": markdown(header, [*lines, _line("all", rows)])}, quick)
