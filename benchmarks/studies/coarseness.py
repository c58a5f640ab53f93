"""Whether `approximate` knows when it is too coarse, on the suite and on DESI's distances."""

import argparse
import math
from itertools import pairwise
from pathlib import Path

import numpy as np

import defer
from pages import markdown, publish
from problems import LogDensity
from problems.everyday import desi
from problems.suite import SUITE, make_problem

BUDGETS, N_SEEDS, FAR_OFF = (1000, 3000, 10_000, 30_000, 100_000, 300_000, 1_000_000), 5, 0.3
EDGES = 0, 0.05, 0.125, 0.2, 0.3, 0.5, 1, math.inf


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--data", metavar="FOLDER", help="for DESI; see the README")


def _problem(name: str, seed: int, data: str | None) -> tuple[LogDensity, list, float]:
    if name != "desi":
        problem = make_problem(name, seed)
        return problem.log_likelihood, problem.prior, problem.log_z
    shape = desi(Path(data or "."))
    bounds = list(shape.prior.values())
    return shape.log_likelihood, bounds, shape.log_z + np.log(np.diff(bounds)).sum()


def main(quick: bool, data: str | None = None) -> None:
    """Measure, and tabulate the error in log Z by coarseness."""
    runs = []
    for name in SUITE[:3] if quick else [*SUITE, *["desi"] * bool(data)]:
        for seed in range(20, 21 if quick else 20 + N_SEEDS):
            log_density, bounds, log_z = _problem(name, seed, data)
            sampler = defer.Sampler(bounds, rng=seed)
            for budget in BUDGETS[:3] if quick else BUDGETS:
                result = sampler.run(log_density, max_evals=budget, vectorized=True)
                runs.append((result.coarseness, abs(result.log_z - log_z), result.reliable))
                print(name, seed, budget, *runs[-1], flush=True)
    coarseness, errors, is_reliable = np.array(runs).T
    lines = []
    for low, high in pairwise(EDGES):
        if (rows := (low <= coarseness) & (coarseness < high)).any():
            own, span = errors[rows], f"{low} to {high}" if high < math.inf else f"above {low}"
            counts = len(own), is_reliable[rows].sum(), (own > FAR_OFF).sum()
            figures = f"{np.median(own):.3f}", f"{own.max():.3f}"
            lines.append([span, *(f"{count:.0f}" for count in counts), *figures])
    header = ["Coarseness", "Runs", "Reliable", f"Off by over {FAR_OFF}", "Median error", "Worst"]
    publish({"coarseness": markdown(header, lines)}, quick)
