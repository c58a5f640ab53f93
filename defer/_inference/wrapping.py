"""Looking across the cube from where the mass meets a face.

If the axis is an angle, the mode goes on at the opposite face, as a piece that is often too small
to be found by chance.
"""

from dataclasses import replace
from itertools import product

import numpy as np

from .._basics.typing import Floats
from .proposals.fitting import Fit
from .proposals.modes import Sites
from .proposals.pool import Pool
from .proposals.seeds import LOG_SHORTFALL
from .proposals.space import KNEE_SCORE, Points, Warp
from .weights import normalised

# The mass meets a face if this much of it lies in the outer 2% of an axis.
LEAST_FACE_MASS, NEAR_FACE_SCORE = 1e-3, 2.05
# With D more, how far below the highest mode a place still counts as a piece of one.
LOG_DEPTH = 8


def wrapped_sites(pool: Pool, fit: Fit, warp: Warp) -> Sites:
    """Places that the fit leaves bare, not yet evaluated, each shaped like the mass opposite."""
    masses, n_dim = normalised(pool.log_weights()), len(warp)
    rows, images, components = [], [], []
    for axis, side in product(np.flatnonzero(~warp.is_open), (-1, 1)):
        near = np.flatnonzero(side * pool.scores[axis] > NEAR_FACE_SCORE)
        if masses[near].sum() > LEAST_FACE_MASS:
            rows.append(near[pool.log_likelihoods[near].argmax()])
            is_axis = np.arange(n_dim) == axis
            images.append(np.where(is_axis, -side * KNEE_SCORE, pool.scores[:, rows[-1]]))
            nearest = fit.mixture.nearest(pool.points.take(near))
            components.append(np.bincount(nearest, masses[near]).argmax())
    if not rows:
        return Sites(np.empty((0, n_dim)), np.empty(0), np.empty((0, n_dim, n_dim)))
    sources, points = pool.points.take(np.array(rows)), Points(np.transpose(images))
    scales = fit.mixture.take(np.array(components)).rewarped(warp).scales
    sites = Sites(points.warped(warp)[0].T, np.zeros(len(rows)), scales)
    return sites.take(fit.log_density(points) < fit.log_density(sources) - LOG_SHORTFALL)


def high_sites(sites: Sites, log_likelihoods: Floats, modes: Sites, warp: Warp) -> Sites:
    """Those of the evaluated places that are comparable with the highest mode."""
    values = log_likelihoods + Points.from_warped(sites.centres.T, warp).warped(warp)[1]
    least = modes.values.max(initial=-np.inf) - LOG_DEPTH - len(warp)
    return replace(sites, values=values).take(values > least)
