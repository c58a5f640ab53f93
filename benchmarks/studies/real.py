"""Evidences of real models beside published values, and beside nautilus and dynesty.

`infer` takes about two hours of one core, and the peers up to a day.
It can be stopped and started again.
"""

import argparse
import csv
from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatch
from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

import at_defaults
import campaign
from pages import markdown, publish
from search_problems import eprv3
from shape_problems import Shape, galaxies, make_shape, on_cube
from store import Row, Store

N_SEEDS, AIM = 3, 0.2
METHODS = ("infer", "nautilus", "dynesty")
BUDGETS = {
    "narrow": (10_000, 50_000, 200_000, 300_000),  # by the number of planets
    "broad": (10_000, 100_000, 1_000_000, 700_000),
}
GALAXY_BUDGETS = {2: 100_000, 3: 100_000, 4: 300_000, 5: 300_000, 6: 100_000}
POSTERIORDB_BUDGETS = {"gp_poisson": 100_000, "schools_centred": 300_000, "accel_gp": 300_000}
WITH_PEERS = (
    *("eprv3_1_broad_0", "eprv3_1_narrow_1", "eprv3_2_broad_1", "eprv3_1_narrow_2"),
    *("galaxies2", "galaxies3"),
)
BEST_ENTRY = "PUC variational importance sampling (long)"


class Case(NamedTuple):
    """A model, built only when it is run, and our budget for it."""

    name: str
    budget: int
    make: Callable[[Path], Shape]


def _planets(index: int, prior: str, n_planets: int, folder: Path) -> Shape:
    problem = eprv3(folder, index, n_planets, narrow=prior == "narrow")
    return on_cube(problem.n_dim, problem.log_density, np.nan)


def _cases() -> Iterator[Case]:
    for n_planets, prior, index in product(range(4), BUDGETS, range(1, 7)):
        make = partial(_planets, index, prior, n_planets)
        yield Case(f"eprv3_{index}_{prior}_{n_planets}", BUDGETS[prior][n_planets], make)
    for n_parts, budget in GALAXY_BUDGETS.items():
        yield Case(f"galaxies{n_parts}", budget, partial(galaxies, n_parts=n_parts, form="free"))
    for name, budget in POSTERIORDB_BUDGETS.items():
        yield Case(name, budget, partial(make_shape, name, 0))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    campaign.add_arguments(parser, METHODS)
    parser.add_argument("--data", metavar="FOLDER", required=True, help="see the README")
    parser.add_argument("--models", nargs="*", default=["*"], help="such as 'eprv3_*_narrow_2'")
    parser.add_argument("--minutes", type=float, default=at_defaults.PEER_MINUTES, help="a peer")


def _entries(folder: Path) -> dict[str, dict[str, float]]:
    """By model and entry, the challenge's published log Z."""
    entries: dict[str, dict[str, float]] = {}
    for row in csv.DictReader((folder / "eprv3_entries.csv").read_text().splitlines()):
        name = "eprv3_{set}_{prior}_{planets}".format(**row)
        entries.setdefault(name, {})[row["entry"]] = float(row["log_z"])
    return entries


def _by_model(rows: Sequence[Row]) -> dict[str, list[Row]]:
    groups = {case.name: [r for r in rows if r["problem"] == case.name] for case in _cases()}
    return {name: runs for name, runs in groups.items() if runs}


def _median(runs: Sequence[Row], key: str) -> float:
    return float(np.median([run[key] for run in runs]))


def _spread(runs: Sequence[Row]) -> float:
    return float(np.ptp([run["log_z"] for run in runs]))


def _figures(runs: Sequence[Row]) -> list[str]:
    log_z, error_bar = _median(runs, "log_z"), _median(runs, "error_bar")
    evidence = f"{log_z:.3f}" + f" ± {error_bar:.3f}" * bool(np.isfinite(error_bar))
    return [
        "none" if np.isnan(log_z) else evidence,
        *(f"{_median(runs, 'n_evals'):,.0f}", f"{_median(runs, 'own_seconds'):.1f}"),
    ]


FIGURES = ["log Z", "Evaluations", "Own seconds"]


def _evidences(ours: dict[str, list[Row]], entries: dict[str, dict[str, float]]) -> str:
    lines = []
    for name, runs in ours.items():
        flagged = f"{sum(run['status'] != 'reliable' for run in runs)} of {len(runs)}"
        spread = f"{_spread(runs):.3f}" if len(runs) > 1 else ""
        published = ["", ""]
        if values := entries.get(name):
            span = f"{min(values.values()):.2f} to {max(values.values()):.2f}"
            published = [f"{values[BEST_ENTRY]:.2f}", span]
        lines.append([f"`{name}`", *_figures(runs), spread, flagged, *published])
    header = ["Model", *FIGURES, "Range over seeds", "Flagged", "Longest entry", "All entries"]
    missing = ", ".join(f"`{case.name}`" for case in _cases() if case.name not in ours)
    return markdown(header, lines) + (f"\n\nNot measured: {missing}." if missing else "")


def _peers(store: Store) -> str:
    results = {method: _by_model(store.rows(method)) for method in METHODS}
    lines = [
        [f"`{name}`", f"{method} {runs[0]['version']}", *_figures(runs), runs[0]["status"]]
        for name, method in product(WITH_PEERS, METHODS)
        if (runs := results[method].get(name))
    ]
    return markdown(["Model", "Method", *FIGURES, "End"], lines)


def _misses(ours: dict[str, list[Row]], entries: dict[str, dict[str, float]]) -> str:
    lines = []
    for name, runs in ours.items():
        seeds = ", ".join(
            f"{run['log_z']:.2f}" + "†" * (run["status"] != "reliable") for run in runs
        )
        shortfall = entries.get(name, {}).get(BEST_ENTRY, np.nan) - _median(runs, "log_z")
        faults = [f"seeds differ by {_spread(runs):.2f}"] * (_spread(runs) > AIM)
        faults += [f"below the longest entry by {shortfall:.2f}"] * bool(shortfall > AIM)
        if faults:
            lines.append([f"`{name}`", seeds, "; ".join(faults)])
    return markdown(["Model", "log Z by seed († flagged)", "Miss"], lines)


def _summary(ours: dict[str, list[Row]]) -> str:
    planets = [runs for name, runs in ours.items() if "eprv3" in name and len(runs) >= N_SEEDS]
    runs = [run for each in planets for run in each]
    return (
        f"Of the EPRV3 challenge's 48 evidences, {len(planets)} have been run on {N_SEEDS} seeds. "
        f"These agree within {AIM} on {sum(_spread(each) <= AIM for each in planets)}, and "
        f"{sum(run['status'] != 'reliable' for run in runs)} of the {len(runs)} runs are flagged."
    )


def main(
    quick: bool,
    data: str,
    methods: Sequence[str] = METHODS,
    models: Sequence[str] = ("*",),
    minutes: float = at_defaults.PEER_MINUTES,
    seeds: int | None = None,
    redo: bool = False,
) -> None:
    """Make the runs that are owed, a seed at a time, and write the tables."""
    store, folder = Store("real", quick), Path(data)
    entries = _entries(folder)
    cases = [case for case in _cases() if any(fnmatch(case.name, each) for each in models)]
    for method in at_defaults.installed(methods):
        if redo or quick:
            store.forget(method)
        chosen = [case for case in cases if method == "infer" or case.name in WITH_PEERS]
        n_seeds = seeds or (N_SEEDS if method == "infer" and not quick else 1)
        finished = campaign.finished(store, method)
        for seed, case in product(range(n_seeds), chosen[:1] if quick else chosen):
            if (case.name, seed) not in finished:
                row = at_defaults.run(method, case.make(folder), case.budget, seed, minutes)
                store.append(method, [row := {"problem": case.name} | row])
                print(method, row, flush=True)
    ours = _by_model(store.rows("infer"))
    tables = {"real_evidences": _evidences(ours, entries), "real_peers": _peers(store)}
    publish(tables | {"real_misses": _misses(ours, entries), "real_summary": _summary(ours)}, quick)
