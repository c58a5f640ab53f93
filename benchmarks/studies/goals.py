"""What a loose goal costs on the everyday models, and what a warm start leaves of that."""

import argparse
import warnings
from pathlib import Path

import numpy as np

import defer
from everyday_problems import EVERYDAY
from pages import markdown, publish
from score_tables import is_confident_miss

N_SEEDS = 20
OPTIONS = {"tol": 0.1, "smallest_basin": 1, "vectorized": True, "progress": False}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--data", metavar="FOLDER", required=True, help="see the README")


def _line(name: str, folder: Path, n_seeds: int) -> list[str]:
    shape, colds, warms = EVERYDAY[name](folder), [], []
    for seed in range(n_seeds):
        model = shape.log_likelihood, shape.prior
        with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
            colds.append(defer.infer(*model, rng=seed, **OPTIONS))
            warms.append(defer.infer(*model, rng=1000 + seed, hints=colds[-1], **OPTIONS))
    runs = [
        {"error": each.log_z - shape.log_z, "error_bar": each.log_z_err, "reliable": each.reliable}
        for each in colds + warms
    ]
    cold, warm = (np.median([each.n_evals for each in side]) for side in (colds, warms))
    costs = f"{cold:,.0f}", f"{cold / (shape.n_dim + 1):.0f}", f"{warm:,.0f}"
    worst = max(abs(run["error"]) for run in runs)
    counts = sum(not run["reliable"] for run in runs), sum(map(is_confident_miss, runs))
    return [f"`{name}`", str(shape.n_dim), *costs, f"{worst:.3f}", *map(str, counts)]


def main(quick: bool, data: str) -> None:
    """Measure and tabulate."""
    header = ["Model", "D", "Evaluations", "Over D + 1", "Warm", "Worst error", "Flags", "Misses"]
    lines = [_line(name, Path(data), 2 if quick else N_SEEDS) for name in EVERYDAY]
    publish({"goals": markdown(header, lines)}, quick)
