"""Moves each normal of a mixture by a quadratic that is fitted to the mixture's misses.

EM sees only the few draws that have weight, so a poor fit creeps. A regression learns from every
value. It is a natural-gradient step, as in Arenz, Zhong and Neumann (2018).
"""

from dataclasses import replace

import numpy as np

from .._basics.typing import Floats
from .._families.base import triangular
from .._families.mixture import NormalMixture

N_ITERATIONS = 8
RIDGE = 0.4  # times the terms of the quadratic, over the effective draws
PRECISION_STEPS = 0.2, 5.0  # the most that one step may change a precision
LEAST_CURVATURE = 0.7  # for the step of a mean, since a flat quadratic has no top


def regressed(
    mixture: NormalMixture, points: Floats, values: Floats, weights: Floats
) -> NormalMixture:
    """The values are finite log densities, less any constant."""
    log_densities, shares = mixture.responsibilities(points)
    means, scales = mixture.means.copy(), mixture.scales.copy()
    for k, own in enumerate(shares * weights):
        rows = np.flatnonzero(own > 0.01 * weights.max())
        if len(rows) < 5 * (mixture.n_dim + 2):
            continue
        z = mixture.whitening[k] @ (points[:, rows] - means[k, :, None])
        form = quadratic_form(z, (values - log_densities)[rows], own[rows] / own[rows].sum())
        precisions, axes = np.linalg.eigh(np.eye(len(z)) - 2 * form[:-1, :-1])
        precisions = precisions.clip(*PRECISION_STEPS)
        step = axes @ (2 * form[-1, :-1] @ axes / np.maximum(precisions, LEAST_CURVATURE))
        means[k] += scales[k] @ step
        scales[k] = scales[k] @ (axes / np.sqrt(precisions))
    return replace(mixture, means=means, scales=triangular(scales))


def quadratic_form(z: Floats, targets: Floats, weights: Floats) -> Floats:
    """Of z and a 1, by conjugate gradients: the terms are too many for their normal equations."""
    z = np.vstack([z, np.ones(z.shape[1])])
    ridge = RIDGE * len(z) ** 2 * float(weights @ weights)

    def moments(values: Floats) -> Floats:
        return np.asarray((z * (weights * (values - weights @ values))) @ z.T)

    form, direction = np.zeros((len(z),) * 2), (gradient := moments(targets))
    for _ in range(N_ITERATIONS):
        if not (square := float(np.square(gradient).sum())) > 0:
            break
        change = moments((z * (direction @ z)).sum(axis=0)) + ridge * direction
        length = square / float((direction * change).sum())
        form, gradient = form + length * direction, gradient - length * change
        direction = gradient + direction * (np.square(gradient).sum() / square)
    return form
