"""What 10,000 effective draws cost `infer`, nautilus and pocoMC on four hard shapes.

`infer` takes minutes, and the peers take hours. It can be stopped and started again.
"""

import argparse
from collections.abc import Sequence
from itertools import product

import numpy as np

import at_defaults
import campaign
from pages import markdown, publish
from shape_problems import make_shape
from store import Row, Store

PROBLEMS = ("galaxies3_stick", "rosenbrock10", "funnel20", "lanczos3")
METHODS = ("infer", "nautilus", "pocomc")
N_SEEDS, N_EFF, BUDGET = 10, 10_000, 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    campaign.add_arguments(parser, METHODS)
    parser.add_argument("--data", metavar="FOLDER", required=True, help="see the README")
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--minutes", type=float, default=at_defaults.PEER_MINUTES, help="a peer")


def _line(method: str, runs: Sequence[Row]) -> list[str]:
    log_z, n_eff, n_evals, seconds = (
        np.median([run[key] for run in runs])
        for key in ("log_z", "n_eff", "n_evals", "own_seconds")
    )
    end = runs[0]["status"]
    if method == "infer":
        end = f"{sum(run['status'] == 'reliable' for run in runs)} of {len(runs)} reliable"
    return [
        *(f"`{runs[0]['problem']}`", f"{method} {runs[0]['version']}", f"{log_z:.3f}"),
        *(f"{n_eff:,.0f}", f"{n_evals:,.0f}", f"{seconds:,.1f}", end),
    ]


def main(
    quick: bool,
    data: str,
    methods: Sequence[str] = METHODS,
    problems: Sequence[str] = PROBLEMS,
    minutes: float = at_defaults.PEER_MINUTES,
    seeds: int | None = None,
    redo: bool = False,
) -> None:
    """Make the runs that are owed, and write the table."""
    store = Store("side_by_side", quick)
    for method in at_defaults.installed(methods):
        if redo or quick:
            store.forget(method)
        options = {"n_eff": N_EFF} if method == "infer" else {}
        n_seeds = seeds or (N_SEEDS if method == "infer" and not quick else 1)
        finished = campaign.finished(store, method)
        for seed, name in product(range(n_seeds), problems[:1] if quick else problems):
            if (name, seed) not in finished:
                shape, limit = make_shape(name, seed, data), 0.2 if quick else minutes
                row = at_defaults.run(method, shape, BUDGET, seed, limit, **options)
                store.append(method, [row := {"problem": name} | row])
                print(method, row, flush=True)
    lines = [
        _line(method, runs)
        for name, method in product(PROBLEMS, METHODS)
        if (runs := [row for row in store.rows(method) if row["problem"] == name])
    ]
    header = ["Problem", "Method", "log Z", "Effective draws", "Evaluations", "Own seconds", "End"]
    publish({"side_by_side": markdown(header, lines)}, quick)
