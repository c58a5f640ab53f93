"""Speed-up with workers, the cost of checkpoints, and what wide steps cost in accuracy.

The timings need two idle cores. Every one includes starting and ending the workers.
"""

import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import defer
from pages import markdown, publish, verdict
from store import hardware

Array = NDArray[np.float64]

METHODS = ("approximate", "infer")
BOX = [(0.0, 1.0)] * 4
BATCH_SIZES = (None, 64, 256, 1024, 4096)
# A method, a budget, and problems that it can solve within that.
ACCURACY = (
    ("approximate", 10_000, ("student_t2", "eggbox2", "mixture4", "student_t4")),
    ("approximate", 100_000, ("student_t2", "eggbox2", "mixture4", "student_t4")),
    ("infer", 20_000, ("eggbox2", "mixture4", "tilted6")),
)


def peak(x: Array) -> float:
    """A correlated normal, off the centre."""
    shifted = (x - 0.37) / 0.05
    return -0.5 * float(shifted @ shifted + shifted.sum() ** 2)


def costing(spend: Callable[[], object]) -> Callable[[Array], float]:
    """Make the peak expensive. It adds up the time that it takes in this process."""

    def log_density(x: Array) -> float:
        started = time.perf_counter()
        spend()
        value = peak(x)
        log_density.seconds += time.perf_counter() - started
        return value

    log_density.seconds = 0.0
    return log_density


def one_millisecond() -> None:
    """Compute by the thread's CPU clock, so that waiting for a core does not count."""
    end = time.thread_time() + 1e-3
    while time.thread_time() < end:
        sum(range(200))


def timed(method: str, spend: Callable[[], object], **options: Any) -> tuple[float, float]:
    """Give the seconds an evaluation: in all, and outside the function."""
    function, started = costing(spend), time.perf_counter()
    n_evals = getattr(defer, method)(function, BOX, rng=0, progress=False, **options).n_evals
    seconds = time.perf_counter() - started
    return seconds / n_evals, (seconds - function.seconds) / n_evals


def _speed_of(method: str, scale: float, path: Path) -> list[tuple[str, str, str, str]]:
    def in_series(spend: Callable[[], object], n: int, **options: Any) -> tuple[float, float]:
        return timed(method, spend, max_evals=n, batch_size=256, **options)

    n_saving, n_pooled, n_wide = (int(scale * n) for n in (12_000, 28_000, 64_000))
    in_series(lambda: None, 2000)  # to import all that the method needs
    plain, own_plain = in_series(one_millisecond, n_saving)
    _, own_saving = in_series(one_millisecond, n_saving, checkpoint=path)
    # Only the times outside the function are compared: its own drifts by more than the cost.
    cost = (own_saving - own_plain) / plain

    # A free function leaves the caches warm, so this errs toward a lower speed-up.
    serial = plain - own_plain + in_series(lambda: None, n_pooled)[1]
    pooled, _ = timed(method, one_millisecond, max_evals=n_pooled, batch_size=256, workers=2)
    wide, _ = timed(method, lambda: time.sleep(0.02), max_evals=n_wide, batch_size=1024, workers=32)
    speed_up, efficiency = serial / pooled, 0.02 / (32 * wide)
    return [
        ("Speed-up, 2 workers", f"{speed_up:.2f}", "1.8", verdict(speed_up >= 1.8)),
        ("Efficiency, 32 workers", f"{efficiency:.0%}", "80%", verdict(efficiency >= 0.8)),
        ("Cost of `checkpoint`", f"{cost:.2%}", "2%", verdict(cost < 0.02)),
    ]


def _speed(scale: float, folder: Path) -> str:
    rows = [[f"`{m}`", *row] for m in METHODS for row in _speed_of(m, scale, folder / m)]
    return markdown(["Method", "Measure", "Value", "Target", "Result"], rows) + f"\n\n{hardware()}."


def error_and_steps(
    method: str, name: str, budget: int, batch_size: int | None, seed: int
) -> tuple[float, int]:
    """Make one run. A vectorised function is called once a step."""
    # Not at the top: the workers import this module, and have no use for scipy.stats.
    from problems.suite import make_problem

    problem, n_steps = make_problem(name, seed), 0

    def log_density(x: Array) -> Array:
        nonlocal n_steps
        n_steps += 1
        return problem.log_likelihood(x)

    options = {"max_evals": budget, "batch_size": batch_size, "rng": seed, "progress": False}
    result = getattr(defer, method)(log_density, problem.prior, vectorized=True, **options)
    return abs(result.log_z - problem.log_z), n_steps


def _accuracy(n_seeds: int, scale: float) -> str:
    rows = []
    for method, full_budget, names in ACCURACY:
        budget = math.ceil(full_budget * scale)
        for name in names:
            rows.append([f"`{method}`", f"`{name}`", f"{budget:,}"])
            for batch_size in BATCH_SIZES:
                runs = [
                    error_and_steps(method, name, budget, batch_size, s) for s in range(n_seeds)
                ]
                error, n_steps = np.median(runs, axis=0)
                rows[-1].append(f"{error:.4f} ({n_steps:,.0f})")
    sizes = [f"{size:,}" if size else "None" for size in BATCH_SIZES]
    return markdown(["Method", "Problem", "Evaluations", *sizes], rows)


def main(quick: bool) -> None:
    """Print the tables and, in a full run, write them into the docs."""
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", defer.ReliabilityWarning)
        publish({"parallel-speed": _speed(0.05 if quick else 1, Path(folder))}, quick)
        publish({"parallel-accuracy": _accuracy(1, 0.1) if quick else _accuracy(5, 1)}, quick)
