"""Run a method under a common meter: evaluations, own CPU time and a CPU limit."""

import signal
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from problems import Array


class OutOfTime(BaseException):
    """The CPU limit was reached. Not an `Exception`, so that no peer swallows it."""


@dataclass(frozen=True)
class Estimate:
    """What a method believes at some moment; NaN where it has no such answer.

    `status` is "budget" if the evaluations ran out, "converged" if the method's own rule stopped
    it, "unreliable" if it disowns its answer, "time limit", or "failed" if it raised an error.
    `variant` tells apart several estimators that share one run.
    """

    log_z: float = np.nan
    log_z_err: float = np.nan
    entropy: float = np.nan
    sample: Callable[[int], Array] | None = None
    status: str = "budget"
    variant: str = ""
    n_eff: float = np.nan


@dataclass(frozen=True)
class Measurement:
    """An estimate, with what was allowed and what it cost."""

    budget: int
    n_evals: int
    own_seconds: float
    estimate: Estimate


class Target:
    """A vectorised log density on the unit cube that counts its evaluations and their time."""

    def __init__(self, log_density: Callable[[Array], Array], n_dim: int) -> None:
        self._log_density = log_density
        self.n_dim = n_dim
        self.reset()

    def reset(self) -> None:
        """Start counting afresh."""
        self.n_evals = 0
        self._start = time.process_time()
        self._inside = 0.0

    @property
    def own_seconds(self) -> float:
        """The CPU time spent outside the density."""
        return time.process_time() - self._start - self._inside

    def measured(self, budget: int, estimate: Estimate) -> Measurement:
        """Stamp an estimate with its cost."""
        return Measurement(budget, self.n_evals, self.own_seconds, estimate)

    def __call__(self, points: Array) -> Array:
        """Evaluate `(n, n_dim)` points."""
        start = time.process_time()
        values = self._log_density(points)
        self._inside += time.process_time() - start
        self.n_evals += len(points)
        return values

    def scalar(self, point: Array) -> float:
        """Evaluate one point."""
        return float(self(point[None])[0])


# A runner yields a measurement for each of the rising budgets, until it converges.
Runner = Callable[[Target, Sequence[int], int], Iterator[Measurement]]


def from_draws(
    log_z: float, points: Array, log_weights: Array, log_values: Array, **fields: Any
) -> Estimate:
    """Summarise weighted draws. The entropy is log Z less the mean log density."""
    kept = log_weights > log_weights.max() - 700
    if not kept.any():
        return Estimate(log_z, **fields)
    weights = special.softmax(log_weights[kept])
    return Estimate(
        float(log_z),
        entropy=float(log_z - weights @ log_values[kept]),
        sample=lambda n: np.random.default_rng(0).choice(points[kept], n, p=weights),
        **fields,
    )


def afresh(method: Callable[[Target, int, int], Estimate]) -> Runner:
    """Make a runner that starts `method(target, budget, seed)` anew for every budget."""

    def runner(target: Target, budgets: Sequence[int], seed: int) -> Iterator[Measurement]:
        for budget in budgets:
            target.reset()
            estimate = method(target, budget, seed)
            yield target.measured(budget, estimate)
            if estimate.status == "converged":
                return

    return runner


def resident_bytes(field: str) -> int:
    """Read this process's memory on Linux: `VmRSS` now, or `VmHWM` at its peak."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * int(next(line for line in lines if line.startswith(field)).split()[1])


@contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    def stop(*_: object) -> None:
        raise OutOfTime

    previous = signal.signal(signal.SIGPROF, stop)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def measure(
    runner: Runner, target: Target, budgets: Sequence[int], seed: int, cpu_limit: float
) -> list[Measurement]:
    """Run through `budgets`. A run cut off or broken ends with a measurement that says so."""
    done: list[Measurement] = []
    target.reset()
    try:
        # Peers warn whenever a budget stops them, which the status records.
        with _cpu_limit(cpu_limit), warnings.catch_warnings(action="ignore"):
            done.extend(runner(target, budgets, seed))  # keeps what came before an exception
    except OutOfTime:
        status = "time limit"
    except (ArithmeticError, AssertionError, RuntimeError, ValueError) as error:
        print(f"  failed: {error!r}")
        status = "failed"
    else:
        return done
    budget = next((b for b in budgets if not done or b > done[-1].budget), budgets[-1])
    return [*done, target.measured(budget, Estimate(status=status))]
