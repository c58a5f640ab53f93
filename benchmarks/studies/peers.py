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
from pages import markdown, publish
from problems.outside import OUTSIDE, make_outside
from score_tables import TOLERANCE, is_confident_miss, is_flagged, passes
from store import Row, Store
from studies.score import CURRENT

PEERS, MINUTES, MOST_DIM = tuple(at_defaults.PEERS), 30, 20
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
    return [method, *map(str, counts), f"{n_evals:,.0f}", f"{seconds:,.1f}"]


def _headline(ours: Sequence[Row], found: dict[tuple[str, str], Row]) -> str:
    def is_right(run: Row) -> bool:
        return run["reliable"] and abs(run["error"]) < max(TOLERANCE, 3 * run["error_bar"])

    n_passes = sum(map(passes, ours))
    text = (
        f"On {len({run['problem'] for run in ours})} problems from other people's benchmarks, with "
        f"up to 100 dimensions, {n_passes} of {len(ours)} runs of `infer` are reliable and within "
        f"0.1 of the true log Z, and {sum(map(is_flagged, ours))} are flagged. Confident misses: "
        f"{sum(map(is_confident_miss, ours))}."
    )
    for peer in PEERS:
        names = [name for method, name in found if method == peer]
        theirs, same = ([found[method, name] for name in names] for method in (peer, "infer"))
        if names:
            times = (np.median([run["own_seconds"] for run in each]) for each in (theirs, same))
            text += (
                f" On {len(names)} of the smaller ones, {peer} at its defaults is right on "
                f"{sum(map(is_right, theirs))} and `infer` on {sum(map(is_right, same))}, with "
                "median own times of {:,.0f} and {:,.1f} seconds.".format(*times)
            )
    return text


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
                problem = make_outside(name, Path(data))
                row = at_defaults.run(method, problem, 0, 0.2 if quick else MINUTES)
                store.append(method, [row := {"problem": name} | row])
                print(method, row, flush=True)

    ours = [row for row in Store("score", quick=False).rows(CURRENT) if row["group"] == "outside"]
    runs = {"infer": [row for row in ours if row["seed"] == 0]}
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
    tables = {"peers": markdown(header, lines), "peers_by_problem": by_problem}
    publish(tables | {"headline_peers": _headline(ours, found)}, quick)
