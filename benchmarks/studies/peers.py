"""`infer` beside dynesty and nautilus at their own defaults, on other people's problems.

Each peer has one seed, and up to 30 CPU minutes a run, so it takes hours. It can be stopped and
started again. The runs of `infer` are the score's.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import at_defaults
import campaign
from outside_problems import OUTSIDE, make_outside
from pages import markdown, publish
from score_tables import TOLERANCE, is_confident_miss
from store import Row, Store
from studies.score import CURRENT

PEERS, MINUTES, MOST_DIM = ("dynesty", "nautilus"), 30, 20
PROBLEMS = tuple(
    sorted((n for n in OUTSIDE if OUTSIDE[n].n_dim <= MOST_DIM), key=lambda n: OUTSIDE[n].n_dim)
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--data", metavar="FOLDER", required=True, help="see the README")
    parser.add_argument("--methods", nargs="*", choices=PEERS, default=PEERS)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    campaign.add_redo(parser)


def _judged(row: Row) -> Row:
    """Give a peer's run the score's columns. It stands by its answer if it has converged."""
    error = row["log_z"] - OUTSIDE[row["problem"]].log_z
    return row | {"error": error, "reliable": row["status"] == "converged"}


def _cell(run: Row | None) -> str:
    if run is None:
        return "not run"
    if not run["reliable"]:
        return run.get("status", "flagged")
    text = f"{run['error']:+.2f} ± {run['error_bar']:.2f}, {run['n_evals'] / 1000:,.0f}k"
    return f"**{text}**" if is_confident_miss(run) else text


def _line(method: str, runs: Sequence[Row]) -> list[str]:
    errors = [(abs(run["error"]), run["error_bar"]) for run in runs if run["reliable"]]
    counts = (
        len(runs),
        sum(error < TOLERANCE for error, _ in errors),
        sum(error < max(TOLERANCE, 3 * bar) for error, bar in errors),
        sum(map(is_confident_miss, runs)),
        len(runs) - len(errors),
    )
    n_evals, seconds = (np.median([run[key] for run in runs]) for key in ("n_evals", "own_seconds"))
    return [method, *map(str, counts), f"{n_evals:,.0f}", f"{seconds:,.0f}"]


def main(
    quick: bool,
    data: str,
    methods: Sequence[str] = PEERS,
    problems: Sequence[str] = PROBLEMS,
    redo: bool = False,
) -> None:
    """Make the runs that are owed, and write the tables."""
    store = Store("peers", quick)
    for method in at_defaults.installed(methods):
        if redo or quick:
            store.forget(method)
        for name in problems[:1] if quick else problems:
            if (name, 0) not in campaign.finished(store, method):
                shape = make_outside(name, Path(data))
                row = at_defaults.run(method, shape, 0, 0, 0.2 if quick else MINUTES)
                store.append(method, [row := {"problem": name} | row])
                print(method, row, flush=True)

    ours = Store("score", quick=False).rows(CURRENT)
    runs = {"infer": [row for row in ours if (row["group"], row["seed"]) == ("outside", 0)]}
    runs |= {method: list(map(_judged, store.rows(method))) for method in PEERS}
    found = {(method, run["problem"]): run for method, each in runs.items() for run in each}
    lines = []
    for peer in filter(runs.get, PEERS):
        same = [found["infer", run["problem"]] for run in runs[peer]]
        lines += [_line(peer, runs[peer]), _line("`infer`, on the same", same)]
    header = ["Method", "Problems", "Within 0.1", "Or within three error bars", "Confident misses"]
    header += ["Flagged or unfinished", "Median evaluations", "Median own seconds"]
    cells = [[f"`{n}`", *(_cell(found.get((method, n))) for method in runs)] for n in PROBLEMS]
    by_problem = markdown(["Problem", *runs], cells)
    publish({"peers": markdown(header, lines), "peers_by_problem": by_problem}, quick)
