"""Choosing the coordinates in which the target looks most like normals."""

from dataclasses import replace

import numpy as np

from .bending import fit_bend
from .fitting import Fit, Match
from .mixture import Mixture
from .space import KNEE_SCORE, OPEN_SLOPE, Warp
from .target import Target

MAX_CLUSTERS = 16
BEND_POINTS = 2000
N_CORRECTIONS = 4
# In mean log density; a smaller gain is not worth disturbing the fit for.
LEAST_GAIN = 1e-3


def likeliest_axes(match: Match) -> Warp:
    """The unbent warp under which one normal a component is likeliest, by flipping single axes."""
    points, masses, warp = match.target.points, match.target.masses, match.fit.mixture.warp
    n_dim = len(warp)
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
    return Warp(is_open)


def likeliest_bend(target: Target, current: Warp, rng: np.random.Generator) -> Warp | None:
    """A warp that makes the whole target a standard normal, as nearly as a bend can."""
    chances = np.minimum(target.masses * (BEND_POINTS / target.masses.sum()), 1)
    kept = np.flatnonzero(rng.random(len(chances)) < chances)
    points, weights = target.points.take(kept), target.masses[kept] / chances[kept]
    warps = []
    for is_open in np.unique([current.is_open, np.zeros_like(current.is_open)], axis=0):
        if bend := fit_bend(points.warped(Warp(is_open))[0], weights):
            warps.append(Warp(is_open, bend))
    # Each has unit variances, so the likeliest is the one that packs the least prior into them.
    return min(warps, key=lambda warp: points.warped(warp)[1] @ weights, default=None)


def bent_normal(fit: Fit, target: Target, rng: np.random.Generator) -> Fit | None:
    """One normal in bent coordinates in place of the fit's mixture, if the target is curved."""
    warp = likeliest_bend(target, fit.mixture.warp, rng)
    if warp is None:
        return None
    n_dim, target = len(warp), target.thinned(BEND_POINTS, rng)
    unbent, _ = target.points.warped(Warp(warp.is_open))
    normal = Mixture(warp, np.ones(1), np.zeros((1, n_dim)), np.eye(n_dim)[None])
    best = Match(fit.with_mixture(normal), target).stepped(1)
    for _ in range(N_CORRECTIONS):
        normal, model = best.fit.mixture, best.sums.model
        assert normal.warp.bend is not None
        offsets = target.points.warped(normal.warp)[0] - normal.means.T
        slopes = normal.whitening[0].T @ (normal.whitening[0] @ offsets)
        shares = 1 - best.fit.prior_weight * target.shares / np.maximum(model, 1e-300)
        bend = normal.warp.bend.corrected(
            unbent, slopes, shares * (target.masses + model) / 2, shares * (target.masses - model)
        )
        normal = replace(normal, warp=Warp(warp.is_open, bend))
        match = Match(Fit(normal, best.fit.prior_weight), target).stepped(1)
        if not match.misfit < best.misfit:
            break
        best = match
    return best.fit
