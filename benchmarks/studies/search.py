"""Whether `infer` finds small basins and periods, and whether `smallest_basin` is honest.

With `--eprv3` it takes hours. It can be stopped and started again.
"""

import argparse
import math
import warnings
from collections.abc import Iterator, Sequence
from itertools import groupby, product
from time import process_time

import numpy as np

import defer
from campaign import add_redo
from pages import markdown, publish, verdict
from problems import LogDensity, Problem, make_problem
from search_problems import SHARES, eprv3, make_modal, transit_search
from store import Row, Store

PARTS = ("basins", "large", "periods", "two_planets")
FULL, LARGE, QUICK = 100_000, 1_000_000, 5000
UNEQUAL = ("unequal6", "unequal8", "unequal10")
OTHER_SHAPES = ("heavy10", "lopsided8", "motley8")
N_SEEDS, N_PLANET_SEEDS, N_WORKERS = 20, 10, 32
BASIN_BY_BUDGET = 50  # basins of this over the budget are to be found
SHARE_TOLERANCE = 0.01


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="run only these")
    parser.add_argument("--eprv3", metavar="FOLDER", help="with the EPRV3 challenge's data sets")
    parser.add_argument("--seeds", type=int, help="for each problem")
    add_redo(parser)


def _run(
    log_density: LogDensity, n_dim: int, budget: int, seed: int
) -> tuple[defer.Posterior, Row]:
    """Run with batches for simulated workers, on which every evaluation takes the same time."""
    started, inside, n_rounds = process_time(), 0.0, 0
    run = defer.Inference([(0, 1)] * n_dim, max_evals=budget, rng=seed, batch_size=N_WORKERS)
    while not run.done:
        points = run.ask()
        entered = process_time()
        values = log_density(points)
        inside += process_time() - entered
        n_rounds += math.ceil(len(points) / N_WORKERS)
        run.tell(values)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", defer.ReliabilityWarning)
        posterior = run.posterior()
    return posterior, {
        "log_z": posterior.log_z,
        "error_bar": posterior.log_z_err,
        "reliable": int(posterior.reliable),
        "smallest_basin": posterior.smallest_basin,
        "efficiency": run.n_evals / (N_WORKERS * n_rounds),
        "own_microseconds": 1e6 * (process_time() - started - inside) / run.n_evals,
    }


def _modal_rows(name: str, budget: int, seed: int) -> list[Row]:
    """A row for each mode, with its mass over the truth."""
    problem = make_modal(name, seed)
    posterior, row = _run(problem.log_density, problem.n_dim, budget, seed)
    weights = np.exp(posterior.log_weights + posterior.log_z)
    masses = np.bincount(problem.labels(posterior.points), weights, len(SHARES))
    each = zip(problem.basins(max(10 * budget // 4, 50_000)), SHARES, masses, strict=True)
    return [row | {"basin": basin, "share": share, "mass": mass} for basin, share, mass in each]


def _periodic_rows(problem: Problem, budget: int, seed: int) -> list[Row]:
    _, row = _run(problem.log_density, problem.n_dim, budget, seed)
    return [row | {"error": row["log_z"] - problem.log_z}]


def _periodic_problems(part: str, folder: str | None) -> Iterator[tuple[Problem, int]]:
    """Each with its number of seeds."""
    if part == "periods":
        yield transit_search(), N_SEEDS
        yield make_problem("eggbox2"), N_SEEDS
    for index in range(1, 7) if folder else ():
        yield eprv3(folder, index, 1 + (part == "two_planets")), N_PLANET_SEEDS


def _fill(store: Store, part: str, quick: bool, folder: str | None, seeds: int | None) -> None:
    budget = QUICK if quick else LARGE if part in ("large", "two_planets") else FULL
    seeds = seeds or (1 if quick else None)
    done = {(row["problem"], row["seed"]) for row in store.rows(part)}
    if part in ("basins", "large"):
        names = UNEQUAL[:1] if quick else UNEQUAL + OTHER_SHAPES * (part == "basins")
        cases = [(name, None, seed) for name, seed in product(names, range(seeds or N_SEEDS))]
    else:
        problems = _periodic_problems(part, folder)
        cases = [(p.name, p, seed) for p, n in problems for seed in range(seeds or n)]
    for name, problem, seed in sorted(cases, key=lambda case: case[2]):
        if (name, seed) not in done:
            rows = (
                _periodic_rows(problem, budget, seed)
                if problem
                else _modal_rows(name, budget, seed)
            )
            store.append(
                part, [{"problem": name, "budget": budget, "seed": seed} | r for r in rows]
            )


def _groups(rows: Sequence[Row]) -> Iterator[tuple[list[str], list[Row]]]:
    def key(row: Row) -> tuple[int, int]:
        return row["budget"], names.index(row["problem"])

    names = list(dict.fromkeys(row["problem"] for row in rows))
    for (budget, index), group in groupby(sorted(rows, key=key), key):
        yield [f"`{names[index]}`", f"{budget:,}"], list(group)


def _count(flags: Sequence[bool]) -> str:
    return f"{sum(flags)} of {len(flags)}"


def _costs(rows: Sequence[Row]) -> list[str]:
    efficiency, own = (
        np.median([r[key] for r in rows]) for key in ("efficiency", "own_microseconds")
    )
    return [f"{efficiency:.0%}", f"{own:.0f}"]


COSTS = [f"Use of {N_WORKERS} workers", "Own µs"]


def _basins(rows: Sequence[Row]) -> str:
    header = ["Problem", "Budget", f"Right, of basins above {BASIN_BY_BUDGET} / budget"]
    header += ["Median `smallest_basin`", "Found, of basins above it", "Runs flagged"]
    lines = []
    for label, modes in _groups(rows):
        are_right = [
            abs(mode["mass"] - mode["share"]) <= SHARE_TOLERANCE
            for mode in modes
            if mode["basin"] >= BASIN_BY_BUDGET / mode["budget"]
        ]
        are_found = [m["mass"] > m["share"] / 2 for m in modes if m["basin"] >= m["smallest_basin"]]
        runs = modes[:: len(SHARES)]
        smallest = f"{np.median([run['smallest_basin'] for run in runs]):.1e}"
        figures = _count(are_right), smallest, _count(are_found)
        is_met = all(sum(flags) >= 0.95 * len(flags) for flags in (are_right, are_found))
        flagged = _count([not run["reliable"] for run in runs])
        lines.append([*label, *figures, flagged, *_costs(runs), verdict(is_met)])
    return markdown([*header, *COSTS, "Result"], lines)


def _summary(modes: Sequence[Row]) -> str:
    def found(rows: Sequence[Row]) -> str:
        return _count([mode["mass"] > mode["share"] / 2 for mode in rows])

    wide = [mode for mode in modes if mode["basin"] >= BASIN_BY_BUDGET / mode["budget"]]
    vouched = [mode for mode in modes if mode["basin"] >= mode["smallest_basin"]]
    return (
        f"In {len(modes) // len(SHARES)} runs on four unequal modes in 6 to 10 dimensions, normal, "
        f"heavy-tailed or skewed, it found {found(wide)} modes with a basin above "
        f"{BASIN_BY_BUDGET} / `max_evals`, and {found(vouched)} above `smallest_basin`."
    )


def _periods(rows: Sequence[Row]) -> str:
    """Where there is no answer, runs are held against their median, and that against any bound."""
    lines = []
    for label, runs in _groups(rows):
        name, errors = runs[0]["problem"], np.array([run["error"] for run in runs])
        has_two = name.startswith("eprv3") and name.endswith("_2")
        tolerance, goal = (0.2, 0.8) if has_two else (0.1, 0.9 if "eprv3" in name else 0.95)
        log_zs = np.array([run["log_z"] for run in runs])
        if has_two and name != "eprv3_1_2":
            errors = np.fmin(log_zs - np.median(log_zs), errors)
        are_right = np.abs(errors) <= tolerance
        are_reliable = np.array([run["reliable"] for run in runs], bool)
        is_met = (are_right & (are_reliable | has_two)).mean() >= goal
        figures = f"{np.median(log_zs):.3f}", str(tolerance), _count(are_right.tolist())
        counts = _count((are_right & are_reliable).tolist()), str((~are_right & are_reliable).sum())
        lines.append([*label, *figures, *counts, *_costs(runs), verdict(is_met)])
    header = ["Problem", "Budget", "Median log Z", "Tolerance", "Right", "Right and reliable"]
    return markdown([*header, "Wrong and reliable", *COSTS, "Result"], lines)


def main(
    quick: bool,
    parts: Sequence[str] = PARTS,
    eprv3: str | None = None,
    seeds: int | None = None,
    redo: bool = False,
) -> None:
    """Make the runs that are owed, and write the tables."""
    store = Store("search", quick)
    for part in parts:
        if redo or quick:
            store.forget(part)
        _fill(store, part, quick, eprv3, seeds)
    basins, periods = (store.rows(a) + store.rows(b) for a, b in (PARTS[:2], PARTS[2:]))
    tables = {
        "search_basins": basins and _basins(basins),
        "search_summary": basins and _summary(basins),
        "search_periods": periods and _periods(periods),
    }
    publish({name: table for name, table in tables.items() if table}, quick)
