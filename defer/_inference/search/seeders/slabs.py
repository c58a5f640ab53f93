"""A broad mode around a spike. The spike takes every climb, as the slab has no top of its own."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...._basics.typing import Floats
from ...._core.cube import narrowed
from ...._files.stored import Stored
from ...run.requests import Asking
from ..modes import LOG_MASS_THAT_MATTERS
from ..seeds import Seeds, View

N_RAYS, N_RADII = 4, 8  # each ray goes both ways, and each radius is double the last
MAX_FULL_DIM = 40  # beyond, a whole quadratic takes too long to fit
MAX_MISFIT, N_TRIALS = 1.5, 7


@dataclass(frozen=True, eq=False)
class Slabs(Stored):
    circled: tuple[int, ...] = ()  # modes

    def share(self, view: View) -> float:
        n_dim = min(view.evaluator.n_dim, MAX_FULL_DIM)
        has_room = (
            view.evaluator.n_left
            > 2 * N_RAYS * N_RADII + (n_dim + 4) ** 2 + 4 * view.evaluator.n_dim
        )
        return 0.5 * (has_room and self._next_mode(view) is not None)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        mode = self._next_mode(view)
        assert mode is not None
        return replace(self, circled=(*self.circled, mode)), (yield from slab_around(mode, view))

    def _next_mode(self, view: View) -> int | None:
        masses = view.modes.laplace.log_masses
        matters = masses > masses.max(initial=-np.inf) + LOG_MASS_THAT_MATTERS
        matters[list(self.circled)] = False
        return int(np.where(matters, masses, -np.inf).argmax()) if matters.any() else None


def slab_around(mode: int, view: View) -> Asking[Seeds]:
    """If the mass has a second hump far from the mode's centre, the normal that fits it there."""
    evaluator, known, n_dim = view.evaluator, view.known, view.evaluator.n_dim
    centre, scales = known.z[[mode]], known.scales[mode]
    spreads = 2.0 ** np.arange(1, N_RADII + 1)
    widths = np.linalg.norm(scales, axis=1) / evaluator.transform.prior_widths(centre)[0]
    spreads = spreads[spreads * widths.min() < 2]
    if len(spreads) < 2 or 2 * N_RAYS * len(spreads) > evaluator.n_left:
        return Seeds.none()

    def draws(steps: Floats) -> Asking[tuple[Floats, Floats]]:
        """The steps as taken, in the mode's scales, and the log posterior densities."""
        points = evaluator.transform.moved(centre, steps[None] @ scales.T)[0][0]
        densities = (yield from evaluator.values(points)) + evaluator.transform.log_prior_density(
            points
        )
        return np.linalg.solve(scales, evaluator.transform.offsets(centre, points).T).T, densities

    rays = evaluator.rng.standard_normal((N_RAYS, n_dim))
    rays *= (
        evaluator.about_one(N_RAYS, 1)
        * np.sqrt(n_dim)
        / np.linalg.norm(rays, axis=1, keepdims=True)
    )
    _, densities = yield from draws((spreads[:, None, None] * [*rays, *-rays]).reshape(-1, n_dim))
    levels = np.maximum(np.median(densities.reshape(len(spreads), -1), axis=1), -1e100)
    # A normal through two neighbouring levels has this spread. Between them, that is a hump.
    implied = np.sqrt(n_dim * np.diff(spreads**2) / np.maximum(-2 * np.diff(levels), 1e-9))
    log_shares = levels[:-1] - known.laplace.values[mode] + n_dim * (0.5 + np.log(implied))
    is_hump = (implied > 0.8 * spreads[:-1]) & (implied < 1.25 * spreads[1:])
    is_hump &= log_shares > LOG_MASS_THAT_MATTERS - n_dim
    pairs = np.triu_indices(n_dim) if n_dim <= MAX_FULL_DIM else np.diag_indices(n_dim)
    n = 2 * (len(pairs[0]) + n_dim) + 20
    if not is_hump.any() or n + N_TRIALS > evaluator.n_left:
        return Seeds.none()
    spread = implied[is_hump][log_shares[is_hump].argmax()]
    steps, densities = yield from draws(spread * evaluator.rng.standard_normal((n, n_dim)))
    if not (normal := _fitted_normal(steps / spread, densities, pairs)):
        return Seeds.none()
    mean, factor, density = normal
    # Its peak may lie beyond the draws, where the quadratic is only a guess.
    normals = evaluator.rng.standard_normal((N_TRIALS, n_dim))
    _, densities = yield from draws(spread * (mean + normals @ factor.T))
    if np.median(densities + 0.5 * np.square(normals).sum(axis=1)) < density - 2 * MAX_MISFIT:
        return Seeds.none()
    z = evaluator.transform.moved(centre, spread * (scales @ mean)[None, None])[0][0]
    wide = narrowed(spread * (scales @ factor)[None], evaluator.transform.prior_widths(z))[0]
    return Seeds(z, density - evaluator.transform.log_prior_density(z), wide[None], are_modes=True)


def _fitted_normal(
    points: Floats, densities: Floats, pairs: tuple[NDArray[np.intp], ...]
) -> tuple[Floats, Floats, float] | None:
    """The mean, scales and log peak of the normal that fits the log densities, if one does."""
    if not np.isfinite(densities).all():
        return None
    (n, n_dim), (first, second) = points.shape, pairs
    terms = np.column_stack([np.ones(n), points, points[:, first] * points[:, second]])
    # The highest few may lie on the spike.
    rows = np.argsort(densities)[: n - n // 20]
    weights = np.linalg.lstsq(terms[rows], densities[rows])[0]
    precision = np.zeros((n_dim, n_dim))
    precision[first, second] = -weights[1 + n_dim :]
    curvatures, axes = np.linalg.eigh(precision + precision.T)
    if curvatures[0] < 1e-3 or np.std(terms[rows] @ weights - densities[rows]) > MAX_MISFIT:
        return None
    factor = axes / np.sqrt(curvatures)
    slopes = weights[1 : 1 + n_dim] @ factor
    if slopes @ slopes > 4 * n_dim:  # the far slope of some other mode
        return None
    return factor @ slopes, factor, float(weights[0] + slopes @ slopes / 2)
