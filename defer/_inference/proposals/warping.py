"""Choosing the coordinates in which the target looks most like normals."""

from dataclasses import replace

import numpy as np

from ..._basics.typing import Floats
from .fitting import Match
from .space import KNEE_SCORE, OPEN_SLOPE, Points, Warp

MAX_CLUSTERS = 16
# In mean log density; a smaller gain is not worth disturbing the fit for.
LEAST_GAIN = 1e-3
# Mass leans on a face of the cube if that is within so many standard deviations of its mean.
LEANING = 2.5


def likeliest_axes(match: Match) -> Warp:
    """The warp under which one normal a component is likeliest, by flipping single axes."""
    points, masses, warp = match.target.points, match.target.masses, match.fit.mixture.warp
    n_dim = len(warp)
    if warp.does_move:
        points = Points(warp.moved(points.scores))
    both = np.concatenate([points.flat, points.scores * OPEN_SLOPE])
    squares = points.scores**2
    log_priors = -0.5 * np.concatenate([np.maximum(squares - KNEE_SCORE**2, 0), squares])
    covariances, cluster_masses, summed_log_priors = [], [], np.zeros(2 * n_dim)
    for cluster in np.argsort(-np.bincount(match.nearest, masses), kind="stable")[:MAX_CLUSTERS]:
        members = np.flatnonzero(match.nearest == cluster)
        weights = masses[members]
        if weights.sum() ** 2 > (3 * n_dim + 5) * (weights @ weights) > 0:
            offsets = both[:, members]
            offsets -= (offsets @ weights / weights.sum())[:, None]
            covariances.append((offsets * weights) @ offsets.T / weights.sum())
            cluster_masses.append(weights.sum())
            summed_log_priors += log_priors[:, members] @ weights
    if not covariances:
        return warp

    is_open, stacked = warp.is_open, np.array(covariances)
    for _ in range(n_dim):
        flipped = is_open ^ np.eye(n_dim, dtype=bool)
        options = np.vstack([is_open, flipped, np.zeros_like(is_open), np.ones_like(is_open)])
        rows = np.arange(n_dim) + n_dim * options
        _, log_determinants = np.linalg.slogdet(stacked[:, rows[:, :, None], rows[:, None, :]])
        scores = -0.5 * (cluster_masses @ log_determinants) - summed_log_priors[rows].sum(axis=1)
        if not np.isfinite(scores).all():
            break
        if scores.max() <= scores[0] + LEAST_GAIN * sum(cluster_masses):
            break
        is_open = options[scores.argmax()]
    return replace(warp, is_open=is_open)


def opened(warp: Warp, points: Points, masses: Floats) -> Warp:
    """With no bend, and open along the axes on which the mass leans on a face."""
    flat, _ = points.warped(replace(warp, is_open=np.zeros(len(warp), bool), bend=None))
    mean = flat @ masses
    leans = np.abs(mean) + LEANING * np.sqrt(np.square(flat - mean[:, None]) @ masses) > 0.5
    return replace(warp, is_open=warp.is_open | leans, bend=None)
