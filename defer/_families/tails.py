"""A heavy-tailed stand-in for the standard normal, from which a family's wide form is made.

It is a blend of three laws: a somewhat wider normal, for a fit that is too narrow; Student's t, for
mass at any distance; and a normal with a t on an axis or two, for a long tail in one parameter,
where round tails fall too fast in many dimensions.
"""

import math

import numpy as np

from .._basics.typing import Floats
from .._core.mixture import AXIS_DOF, AXIS_SCALE, wide_sums

SHARES = np.array([0.35, 0.15, 0.5])


def shape_in(n_dim: int) -> tuple[float, int, float]:
    """The normal's variance, the t's degrees of freedom, and an axis's chance of a t."""
    # A whole power makes the t's density a few multiplications.
    return 1 + 2 / math.sqrt(n_dim), 4 - n_dim % 2, 2 / (n_dim + 3)


def widened(z: Floats, choices: Floats, rng: np.random.Generator) -> Floats:
    """Standard normal columns, made into draws of this law. The choices are uniform numbers."""
    variance, dof, chance = shape_in(len(z))
    laws = np.searchsorted(np.cumsum(SHARES)[:-1], choices)
    scales = np.where(laws == 1, dof / rng.chisquare(dof, len(laws)), variance)
    scales = np.tile(np.where(laws == 2, 1, np.sqrt(scales)), (len(z), 1))
    is_long = (rng.random(z.shape) < chance) & (laws == 2)
    scales[is_long] = AXIS_SCALE / np.sqrt(rng.chisquare(AXIS_DOF, is_long.sum()))
    return np.asarray(z * scales)


def log_wide(points: Floats, means: Floats, whitening: Floats, log_heights: Floats) -> Floats:
    """The log density of a mixture of normals, with this law in place of each."""
    (variance, dof, chance), half = shape_in(len(points)), len(points) / 2
    log_t = math.lgamma(dof / 2 + half) - math.lgamma(dof / 2) - half * math.log(dof / 2)
    factors = SHARES * [variance**-half, math.exp(log_t), 1]
    heights = np.exp(log_heights - (top := log_heights.max()))
    sums = wide_sums(np.ascontiguousarray(points), means, whitening, heights, variance, dof, chance)
    return np.asarray(np.log(factors @ sums) + top)
