"""`infer` on curved, funnelled and skewed posteriors of up to 100 dimensions.

In full it takes about an hour of one core. It can be stopped and started again.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from campaign import add_redo
from inference_runs import quiet_infer
from measure import Target
from pages import markdown, publish, verdict
from quadrature import Array
from shape_problems import SHAPES, WITH_DATA, make_shape
from store import Row, Store

N_SEEDS, N_LONG_SEEDS, LONG = 10, 5, 1_000_000
LEAST_EFFECTIVE_SIZE, LEAST_RELIABLE_SHARE = 2000, 0.8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--problems", nargs="*", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--data", metavar="FOLDER", help="for the real models; see the README")
    parser.add_argument("--seeds", type=int, help="for each problem")
    add_redo(parser)


def measured_run(name: str, budget: int, seed: int, folder: str | None) -> Row:
    """Measure one run at the defaults."""
    shape = make_shape(name, seed, folder or ".")
    target = Target(shape.log_likelihood, shape.n_dim)
    options = {"n_dim": shape.n_dim, "max_evals": budget, "vectorized": True, "rng": seed}
    posterior = quiet_infer(target, shape.prior, **options)
    row = {
        "problem": name,
        "n_dim": shape.n_dim,
        "budget": budget,
        "seed": seed,
        "log_z": posterior.log_z,
        "error": posterior.log_z - shape.log_z,
        "error_bar": posterior.log_z_err,
        "n_eff": posterior.n_eff,
        "reliable": int(posterior.reliable),
        "own_microseconds": 1e6 * target.own_seconds / posterior.n_evals,
        "mean_error": np.nan,
        "std_error": np.nan,
    }
    path = Path(folder or ".") / "posteriordb" / "moments.json"
    if name in WITH_DATA and (moments := json.loads(path.read_text()).get(name)):
        mean, std = np.array(moments["mean"]), np.array(moments["std"])
        row["mean_error"] = float(np.sqrt(np.mean(((posterior.mean() - mean) / std) ** 2)))
        row["std_error"] = float(np.sqrt(np.mean((posterior.std() / std - 1) ** 2)))
    return row


def _column(runs: Sequence[Row], key: str) -> Array:
    return np.array([run[key] for run in runs], float)


def _error(runs: Sequence[Row]) -> float:
    """The median error or, where there is no answer, the range over seeds."""
    if np.isfinite(errors := _column(runs, "error")).all():
        return float(np.median(abs(errors)))
    return float(np.ptp(_column(runs, "log_z"))) if len(runs) > 1 else np.nan


def _is_met(runs: Sequence[Row]) -> bool:
    return bool(
        _error(runs) <= SHAPES[runs[0]["problem"]][1]
        and np.median(_column(runs, "n_eff")) >= LEAST_EFFECTIVE_SIZE
        and _column(runs, "reliable").mean() >= LEAST_RELIABLE_SHARE
    )


def _line(runs: Sequence[Row]) -> list[str]:
    first, keys = runs[0], ("log_z", "n_eff", "own_microseconds", "mean_error", "std_error")
    log_z, n_eff, own, mean, std = (np.median(_column(runs, key)) for key in keys)
    return [
        *(f"`{first['problem']}`", str(first["n_dim"]), f"{first['budget']:,}", f"{log_z:.3f}"),
        *(f"{_error(runs):.4f}", str(SHAPES[first["problem"]][1]), f"{n_eff:,.0f}"),
        f"{_column(runs, 'reliable').sum():.0f} of {len(runs)}",
        "" if np.isnan(mean) else f"{mean:.3f} sd, {std:.1%}",
        *(f"{own:.0f}", verdict(_is_met(runs))),
    ]


def _summary(groups: Sequence[Sequence[Row]]) -> str:
    runs, sizes = [run for group in groups for run in group], [len(group) for group in groups]
    judged = [run for run in runs if run["reliable"] and np.isfinite(run["error"])]
    errors, bars = abs(_column(judged, "error")), _column(judged, "error_bar")
    good = [group for group in groups if _is_met(group)]
    others = ", ".join(f"`{group[0]['problem']}`" for group in groups if not _is_met(group))
    owns = [np.median(_column(group, "own_microseconds")) for group in groups]
    return (
        f"Of {len(groups)} curved, funnelled or skewed posteriors of up to "
        f"{max(run['n_dim'] for run in runs)} dimensions, with {min(sizes)} to {max(sizes)} seeds "
        f"and at most {max(run['budget'] for run in runs):,} evaluations, {len(good)} are reliable "
        f"with a median error of at most {max(map(_error, good), default=np.nan):.3f}. "
        + (f"These are often flagged, or less precise: {others}. " if others else "")
        + f"Of {len(judged)} reliable runs with a known answer, {(errors <= 2 * bars).sum()} lie "
        f"within two error bars, and {(errors > np.maximum(0.1, 5 * bars)).sum()} are off by both "
        f"0.1 and five. Own time is {min(owns):.0f} to {max(owns):.0f} µs an evaluation."
    )


def main(
    quick: bool,
    problems: Sequence[str] = tuple(SHAPES),
    data: str | None = None,
    seeds: int | None = None,
    redo: bool = False,
) -> None:
    """Make the runs that are owed, a seed at a time, and write the tables."""
    store = Store("shapes", quick)
    names = ["bent10"] if quick else [name for name in problems if data or name not in WITH_DATA]
    for name in names if redo or quick else ():
        store.forget(name)
    for seed in range(seeds or (1 if quick else N_SEEDS)):
        for name in names:
            budget = 5000 if quick else SHAPES[name][0]
            is_owed = seed not in {row["seed"] for row in store.rows(name)}
            if is_owed and (budget < LONG or seed < N_LONG_SEEDS):
                store.append(name, [row := measured_run(name, budget, seed, data)])
                print(row, flush=True)
    if groups := [runs for name in SHAPES if (runs := store.rows(name))]:
        header = ["Problem", "D", "Budget", "log Z", "Error", "Target", "Effective draws"]
        header += ["Reliable", "Means and spreads", "Own µs", "Result"]
        table = markdown(header, map(_line, groups))
        publish({"shapes": table, "shapes_summary": _summary(groups)}, quick)
