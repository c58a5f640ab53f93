"""Chooses the coordinates in which the posterior looks most like normals."""

from dataclasses import replace

import numpy as np

from ..._basics.typing import Floats, Indices
from ..._core.cube import KNEE_Z
from ..._learning.draws import Draws
from .cube import CubeTransform
from .training import least_draws


def likeliest_axes(
    transform: CubeTransform, z: Floats, draws: Draws, labels: Indices
) -> CubeTransform:
    """The choice of flat and open axes under which one normal a label is likeliest."""
    n_dim, z = len(z), transform.moved(z)
    flat, _ = CubeTransform(np.zeros(n_dim, bool)).forward(z)
    both = np.concatenate([flat, CubeTransform(np.ones(n_dim, bool)).forward(z)[0]])
    log_priors = -0.5 * np.concatenate([np.maximum(z * z - KNEE_Z**2, 0), z * z])
    covariances, masses, summed = [], [], np.zeros(2 * n_dim)
    for label in np.argsort(-np.bincount(labels, draws.weights), kind="stable")[:16]:
        weights = draws.weights[members := np.flatnonzero(labels == label)]
        if weights.sum() ** 2 > least_draws(n_dim) * (weights @ weights) > 0:
            offsets = both[:, members]
            offsets -= (offsets @ weights / weights.sum())[:, None]
            covariances.append((offsets * weights) @ offsets.T / weights.sum())
            masses.append(weights.sum())
            summed += log_priors[:, members] @ weights

    is_open, stacked = transform.is_open, np.array(covariances)
    for _ in range(min(n_dim, 8) * bool(masses)):
        options = np.vstack([is_open, is_open ^ np.eye(n_dim, dtype=bool), is_open | True])
        rows = np.arange(n_dim) + n_dim * options
        log_determinants = np.linalg.slogdet(stacked[:, rows[:, :, None], rows[:, None, :]])[1]
        gains = -0.5 * (masses @ log_determinants) - summed[rows].sum(axis=1)
        if not gains.max() > gains[0] + 1e-3 + 1 / draws.n_eff:
            break
        is_open = options[gains.argmax()]
    return transform if is_open is transform.is_open else replace(transform, is_open=is_open)
