"""The error in `approximate`'s log Z: its targets, and where it cannot be trusted."""

from collections.abc import Sequence

import numpy as np

import defer
from pages import markdown, publish
from problems import Array, Problem
from problems.suite import SHIFTED, SUITE, make_problem

# A problem, a budget, and the most that the median error may be.
TARGETS = (
    ("student_t2", 100_000, 0.01),
    ("eggbox2", 100_000, 0.01),
    ("mixture4", 100_000, 0.02),
    ("student_t4", 100_000, 0.03),
    ("canoe5", 500_000, 0.05),
)
PEAK_WIDTHS = (0.03, 1e-3, 1e-5)


def log_z_errors(problem: str | Problem, seed: int, budgets: Sequence[int]) -> list[float]:
    """Make one run, and give its signed error at each budget."""
    if isinstance(problem, str):
        problem = make_problem(problem, seed)
    sampler = defer.Sampler(problem.prior, rng=seed)
    return [
        sampler.run(problem.log_likelihood, max_evals=budget, vectorized=True).log_z - problem.log_z
        for budget in budgets
    ]


def round_peak(n_dim: int, width: float, seed: int) -> Problem:
    """Make a normal of equal standard deviations, at a random place."""
    centre = np.random.default_rng([seed, n_dim]).uniform(0.2, 0.8, n_dim)

    def log_density(x: Array) -> Array:
        return -0.5 * (((x - centre) / width) ** 2).sum(axis=-1)

    return Problem(n_dim, log_density, n_dim * np.log(width * np.sqrt(2 * np.pi)))


def _median_and_worst(errors: Sequence[float]) -> str:
    return f"{np.median(errors):+.3f} ({max(errors, key=abs):+.3f})"


def _targets(n_seeds: int, scale: float) -> str:
    rows = []
    for problem, budget, _ in TARGETS:
        n_evals = int(scale * budget)
        errors = np.abs([log_z_errors(problem, seed, [n_evals]) for seed in range(n_seeds)])
        figures = [f"{np.median(errors):.4f}", f"{errors.max():.4f}"]
        rows.append([f"`{problem}`", f"{n_evals:,}", *figures])
    median = f"Median absolute error, {n_seeds} seeds"
    return markdown(["Problem", "Evaluations", median, "Worst"], rows)


def _suite(problems: Sequence[str], n_seeds: int, budgets: Sequence[int]) -> tuple[str, str]:
    """Tabulate each problem's errors; then, by dimension, those at the last budget."""
    rows, by_dim = [], {}
    for problem in problems:
        by_seed = [log_z_errors(problem, seed, budgets) for seed in range(n_seeds)]
        rows.append([f"`{problem}`", *map(_median_and_worst, zip(*by_seed, strict=True))])
        last = np.median(np.abs(by_seed)[:, -1])
        by_dim.setdefault(make_problem(problem, 0).n_dim, []).append(last)
    summary = [
        [f"{n_dim}", f"{len(errors)}", f"{min(errors):.4f} to {max(errors):.4f}"]
        for n_dim, errors in sorted(by_dim.items())
    ]
    error = f"Error in log Z at {budgets[-1]:,} evaluations"
    return (
        markdown([f"Problem, {n_seeds} seeds", *(f"{n:,} evaluations" for n in budgets)], rows),
        markdown(["Dimensions", "Test densities", error], summary),
    )


def _peaks(n_seeds: int, budget: int) -> str:
    def cell(n_dim: int, width: float) -> str:
        runs = [log_z_errors(round_peak(n_dim, width, s), s, [budget]) for s in range(n_seeds)]
        return _median_and_worst([error for (error,) in runs])

    rows = [[f"{n_dim}", *(cell(n_dim, width) for width in PEAK_WIDTHS)] for n_dim in (2, 4, 6, 8)]
    corner = f"Dimensions; {n_seeds} seeds, {budget:,} evaluations"
    return markdown([corner, *(f"sd {width:g}" for width in PEAK_WIDTHS)], rows)


def main(quick: bool) -> None:
    """Measure, and write the tables of the method's and the paper's pages."""
    if quick:
        tables = _targets(1, 0.02), *_suite(SUITE[:2], 1, [1000, 2000]), _peaks(1, 1000)
    else:
        budgets = [10_000, 100_000, 1_000_000]
        tables = _targets(15, 1), *_suite(SUITE + SHIFTED[:2], 3, budgets), _peaks(20, 20_000)
    names = "partition_targets", "partition_suite", "partition_summary", "partition_peaks"
    publish(dict(zip(names, tables, strict=True)), quick)
