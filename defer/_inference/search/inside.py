"""A spike inside a broad mode. Either may hide the other.

The spike's basin can be next to none of the prior. Or it takes every climb, as the broad mode has
no top of its own.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from ..._basics.typing import Floats
from .chart import narrowed
from .modes import log_masses
from .probe import Asking
from .profiles import excesses
from .search import LOG_MASS_THAT_MATTERS, Search
from .widths import Top

# Of the draws, over the mode's own. In many dimensions, the posterior's never come near its centre.
SPREADS = 0.3, 1.3
N_SCREENED, N_CLIMBED = 8, 2
N_RAYS, N_RADII = 4, 8  # each ray goes both ways, and each radius is double the last
MAX_FULL_DIM = 40  # beyond, a whole quadratic takes too long to fit
MAX_MISFIT = 1.5


def look_inside(search: Search, n: int) -> Asking[None]:
    """Draw within one of the heavy modes, and start climbs from what stands out."""
    probe, atlas = search.probe, search.atlas
    mode = probe.rng.choice(len(search.modes.sites), p=softmax(log_masses(search.modes.sites)))
    normals = probe.rng.standard_normal((n, probe.n_dim)) * probe.rng.uniform(*SPREADS, (n, 1))
    scores = search.chart.moved(atlas.scores[[mode]], normals[None] @ atlas.scales[mode].T)[0][0]
    values = yield from probe.values(scores)
    excess, targets = excesses(atlas, scores, values, search.floor)
    rows = np.flatnonzero((values > -np.inf) & (values != search.floor))
    rows = rows[np.argsort(-excess[rows])[:N_SCREENED]]
    rows = rows[(yield from search.screen(scores[rows], values[rows], targets[rows]))][:N_CLIMBED]
    search.start(scores[rows], values[rows], np.tile(atlas.scales[mode] / 3, (len(rows), 1, 1)))


def look_around(search: Search, mode: int) -> Asking[None]:
    """If the mass has a second hump far from a mode's centre, add the normal that fits it there."""
    probe, atlas, n_dim = search.probe, search.atlas, search.probe.n_dim
    centre, scales = atlas.scores[[mode]], atlas.scales[mode]
    spreads = 2.0 ** np.arange(1, N_RADII + 1)
    widths = np.linalg.norm(scales, axis=1) / search.chart.prior_widths(centre)[0]
    spreads = spreads[spreads * widths.min() < 2]
    if len(spreads) < 2 or 2 * N_RAYS * len(spreads) > probe.n_left:
        return

    def draws(steps: Floats) -> Asking[tuple[Floats, Floats]]:
        """The steps as taken, in the mode's scales, and the log posterior densities."""
        points = search.chart.moved(centre, steps[None] @ scales.T)[0][0]
        densities = (yield from probe.values(points)) + search.chart.log_warped_prior(points)
        return np.linalg.solve(scales, search.chart.offsets(centre, points).T).T, densities

    rays = probe.rng.standard_normal((N_RAYS, n_dim))
    rays *= (
        probe.about_one(N_RAYS, 1) * np.sqrt(n_dim) / np.linalg.norm(rays, axis=1, keepdims=True)
    )
    _, densities = yield from draws((spreads[:, None, None] * [*rays, *-rays]).reshape(-1, n_dim))
    levels = np.maximum(np.median(densities.reshape(len(spreads), -1), axis=1), -1e100)
    # A normal through two neighbouring levels has this spread. Between them, that is a hump.
    implied = np.sqrt(n_dim * np.diff(spreads**2) / np.maximum(-2 * np.diff(levels), 1e-9))
    log_shares = levels[:-1] - atlas.sites.values[mode] + n_dim * (0.5 + np.log(implied))
    is_hump = (implied > 0.8 * spreads[:-1]) & (implied < 1.25 * spreads[1:])
    is_hump &= log_shares > LOG_MASS_THAT_MATTERS - n_dim
    pairs = np.triu_indices(n_dim) if n_dim <= MAX_FULL_DIM else np.diag_indices(n_dim)
    n = 2 * (len(pairs[0]) + n_dim) + 20
    if not is_hump.any() or n > probe.n_left:
        return
    spread = implied[is_hump][log_shares[is_hump].argmax()]
    steps, densities = yield from draws(spread * probe.rng.standard_normal((n, n_dim)))
    if normal := _fitted_normal(steps / spread, densities, pairs):
        mean, factor, density = normal
        scores = search.chart.moved(centre, spread * (scales @ mean)[None, None])[0][0]
        wide = narrowed(spread * (scales @ factor)[None], search.chart.prior_widths(scores))[0]
        search.add(Top(scores[0], density - search.chart.log_warped_prior(scores)[0], wide))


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
