"""Follows a thin, curved ridge by continuation: a long step along it, then a climb back onto it.

Metropolis steps must be short enough to stay on such a ridge, and so never reach its end. Each
climb is held to a plane across the step, as for a profile likelihood, and Laplace's approximation
in that plane gives the mass of the stretch (Tierney and Kadane 1986).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..run.requests import Asking
from ..search.climbers import Climbers, iteration, iteration_cost, n_pairs
from ..search.evaluator import Evaluator
from ..search.modes import laplace_at
from ..search.widths import Optimum

MOST_STRETCHES, MOST_FAILURES, MOST_ITERATIONS = 12, 2, 5
LEAST_SHARE, COVERED = 5e-4, 1  # of a stretch: its part of the evidence, and a log weight
GROWTH, SLACK = 1.7, 0.05  # of a step: the next one, and how far a climb may leave its plane


class Stretch(NamedTuple):
    top: Optimum  # at its far end
    log_mass: float


class Profiler(Evaluator):
    """Its values fall away from a plane through a point."""

    def __init__(self, evaluator: Evaluator, z: Floats, normal: Floats) -> None:
        vars(self).update(vars(evaluator))
        self._evaluator, self._z, self._normal = evaluator, z, normal

    def values(self, z: Floats, *, goes_far: bool = False) -> Asking[Floats]:
        values = yield from self._evaluator.values(z)
        self.n_left = self._evaluator.n_left
        return values - self.penalties(z)

    def penalties(self, z: Floats) -> Floats:
        return np.asarray(0.5 * (self.transform.offsets(self._z, z) @ self._normal / SLACK) ** 2)


def followed(
    start: Optimum,
    step: Floats,
    metric: Floats,
    log_z: float,
    log_weight: Callable[[Optimum], float],
    evaluator: Evaluator,
    n_chances: int,
) -> Asking[list[Stretch]]:
    """From a point on it, while it has mass, and until a proposal has covered so many stretches.

    `metric` is a precision.
    """
    transform, stretches, n_failures = evaluator.transform, list[Stretch](), 0
    cost = MOST_ITERATIONS * (iteration_cost(evaluator.n_dim) + n_pairs(evaluator.n_dim)) + 1
    while len(stretches) < MOST_STRETCHES and n_failures < MOST_FAILURES:
        if evaluator.n_left < cost:
            break
        z = transform.moved(start.z[None], step[None, None])[0][0]
        step = transform.offsets(start.z, z[0])
        profiler = Profiler(evaluator, z[0], metric @ step / (step @ metric @ step + 1e-300))
        if (top := (yield from climbed(z, start.scales, profiler))) is not None:
            log_mass = laplace_at(top, transform).log_masses[0] - math.log(math.tau**0.5 * SLACK)
        if top is None or not log_mass > log_z + math.log(LEAST_SHARE):
            step, n_failures = step / 4, n_failures + 1
            continue
        if log_weight(top) > COVERED:
            stretches.append(Stretch(top, float(log_mass)))
        elif (n_chances := n_chances - 1) == 0:
            break
        # The plane may have met the ridge far to one side.
        taken, start, n_failures = transform.offsets(start.z, top.z), top, 0
        step = (
            GROWTH * taken * math.sqrt((step @ metric @ step) / (taken @ metric @ taken + 1e-300))
        )
    return stretches


def climbed(z: Floats, scales: Floats, profiler: Profiler) -> Asking[Optimum | None]:
    """None if it does not end soon."""
    transform = profiler.transform
    if (values := (yield from profiler.values(z)))[0] == -np.inf:
        return None
    climber = Climbers.at(transform, z, values, scales[None])
    for n_done in range(MOST_ITERATIONS):
        # Line searches that fill a batch take more than was planned.
        if profiler.n_left < iteration_cost(profiler.n_dim) + n_pairs(profiler.n_dim):
            break
        before = climber.values + transform.log_prior(climber.z)
        climber = yield from iteration(climber, profiler, math.nan)
        if n_done and climber.values + transform.log_prior(climber.z) < before + 1:
            value = climber.values + profiler.penalties(climber.z)
            return Optimum(climber.z[0], float(value[0]), climber.scales[0])
    return None
