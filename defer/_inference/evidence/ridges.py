"""Follows a thin, curved ridge by continuation: a long step along it, then a climb back onto it.

Metropolis steps must be short enough to stay on such a ridge, and so never reach its end. Each
climb is held to a plane across the step, as for a profile likelihood, and Laplace's approximation
in that plane gives the mass of the stretch (Tierney and Kadane 1986).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._families.mixture import NormalMixture
from ..fit.parts import Part
from ..run.requests import Asking
from ..search.climbers import Climbers, iteration, iteration_cost, n_pairs
from ..search.evaluator import Evaluator
from ..search.modes import laplace_at
from ..search.transform import SearchTransform
from ..search.widths import Optimum

MOST_STRETCHES, MOST_FAILURES, MOST_ITERATIONS = 20, 2, 8
LEAST_SHARE = 5e-4  # of the evidence, for a stretch
LEAST_GAIN = 0.5  # in log density: the crest need not be found more nearly
USUAL_ITERATIONS = 5  # steps grow until their climbs take so many
SLACK, OVERLAP = 0.05, 0.4  # of a step: how far a climb may leave its plane, and a normal's width


class Stretch(NamedTuple):
    top: Optimum  # at its far end
    log_mass: float
    chord: Floats  # from its near end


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

    def is_on_ridge(self, scales: Floats) -> bool:
        """There, only the plane holds a climb. A separate mode has a width of its own."""
        return bool(np.linalg.norm(self._normal @ scales) > 0.9 * SLACK)


def followed(
    start: Optimum,
    step: Floats,
    whitening: Floats,
    log_z: float,
    is_covered: Callable[[Optimum], bool],
    evaluator: Evaluator,
) -> Asking[list[Stretch]]:
    """From a point on it, while it has mass that a proposal lacks.

    A step times `whitening` has its length.
    """
    transform, stretches, n_failures = evaluator.transform, list[Stretch](), 0
    while len(stretches) < MOST_STRETCHES and n_failures < MOST_FAILURES and has_room(evaluator):
        z = transform.moved(start.z[None], step[None, None])[0][0]
        step = transform.offsets(start.z, z[0])
        length = np.linalg.norm(whitened := step @ whitening) + 1e-150
        profiler = Profiler(evaluator, z[0], whitening @ whitened / length**2)
        top, n_iterations = yield from climbed(z, start.scales, profiler)
        if top is not None:
            log_mass = laplace_at(top, transform).log_masses[0] - math.log(math.tau**0.5 * SLACK)
        if top is None or not log_mass > log_z + math.log(LEAST_SHARE):
            step, n_failures = step / 4, n_failures + 1
            continue
        n_failures = n_failures + 1 if is_covered(top) else 0
        chord, start = transform.offsets(start.z, top.z), top
        stretches.append(Stretch(top, float(log_mass), chord))
        # The plane may have met the ridge far to one side.
        ratio = length / (np.linalg.norm(chord @ whitening) + 1e-150)
        step = chord * ratio * USUAL_ITERATIONS / n_iterations
    return stretches


def has_room(evaluator: Evaluator) -> bool:
    """For an iteration, though others may be climbing side by side with it."""
    return evaluator.n_left > 3 * (iteration_cost(evaluator.n_dim) + n_pairs(evaluator.n_dim))


def climbed(z: Floats, scales: Floats, profiler: Profiler) -> Asking[tuple[Optimum | None, int]]:
    """The crest, or None if the climb does not soon end on one; and its iterations."""
    if (values := (yield from profiler.values(z)))[0] == -np.inf:
        return None, 0
    climber, n = Climbers.at(profiler.transform, z, values, scales[None]), 0
    while n < MOST_ITERATIONS and has_room(profiler):
        climber, n = (yield from iteration(climber, profiler, math.nan, LEAST_GAIN)), n + 1
        if climber.is_done[0]:
            if not profiler.is_on_ridge(climber.scales[0]):
                break
            value = climber.values + profiler.penalties(climber.z)
            return Optimum(climber.z[0], float(value[0]), climber.scales[0]), n
    return None, n


def normals_along(stretches: list[Stretch], transform: SearchTransform) -> Iterator[Part]:
    """Each reaches towards its neighbours, so that the ridge is learnt in one piece."""
    for number, (top, _, _) in enumerate(stretches):
        chords = [OVERLAP * each.chord for each in stretches[number : number + 2]]
        laplace = laplace_at(top._replace(scales=np.column_stack([top.scales, *chords])), transform)
        yield Part(transform.cube, NormalMixture(np.ones(1), laplace.centres, laplace.scales))
