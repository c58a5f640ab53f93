"""What a loose goal costs on the everyday models, and what a warm start leaves of that."""

import argparse
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

import campaign
from pages import markdown, publish
from problems.everyday import EVERYDAY
from quiet import quiet_infer
from score_tables import is_confident_miss
from store import Row, Store

N_SEEDS = 20
OPTIONS = {"tol": 0.1, "smallest_basin": 1, "vectorized": True}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--data", metavar="FOLDER", required=True, help="see the README")
    campaign.add_redo(parser)


def _rows(name: str, seed: int, folder: Path) -> list[Row]:
    """A run, and a warm start from it."""
    problem = EVERYDAY[name](folder)
    model = problem.log_likelihood, problem.prior
    cold = quiet_infer(*model, rng=seed, **OPTIONS)
    warm = quiet_infer(*model, rng=1000 + seed, hints=cold, **OPTIONS)
    return [
        {"problem": name, "seed": seed, "n_dim": problem.n_dim, "n_evals": each.n_evals}
        | {"error": each.log_z - problem.log_z, "error_bar": each.log_z_err}
        | {"reliable": int(each.reliable), "warm": int(each is warm)}
        for each in (cold, warm)
    ]


def _line(runs: Sequence[Row]) -> list[str]:
    cold, warm = (np.median([run["n_evals"] for run in runs if run["warm"] == k]) for k in (0, 1))
    name, n_dim = runs[0]["problem"], runs[0]["n_dim"]
    costs = f"{cold:,.0f}", f"{cold / (n_dim + 1):.0f}", f"{warm:,.0f}"
    worst = max(abs(run["error"]) for run in runs)
    counts = sum(not run["reliable"] for run in runs), sum(map(is_confident_miss, runs))
    return [f"`{name}`", str(n_dim), *costs, f"{worst:.3f}", *map(str, counts)]


def main(quick: bool, data: str, redo: bool = False) -> None:
    """Make the runs that are owed, and write the table."""
    store = Store("goals", quick)
    if redo or quick:
        store.forget("infer")
    finished = campaign.finished(store, "infer")
    for seed, name in product(range(2 if quick else N_SEEDS), EVERYDAY):
        if (name, seed) not in finished:
            store.append("infer", _rows(name, seed, Path(data)))
    rows = store.rows("infer")
    header = ["Model", "D", "Evaluations", "Over D + 1", "Warm", "Worst error", "Flags", "Misses"]
    lines = [_line([row for row in rows if row["problem"] == name]) for name in EVERYDAY]
    publish({"goals": markdown(header, lines)}, quick)
