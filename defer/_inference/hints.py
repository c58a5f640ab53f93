"""Reads `hints`: points, or an earlier result to start from. They only say where to look."""

from typing import Any

import numpy as np

from .._basics.typing import Floats
from .._partition.approximation import Approximation
from .priors.prior import Prior
from .results.posterior import Posterior
from .results.representing import N_CANDIDATES, representative_rows, spread_out


def unit_hints(hints: Any, prior: Prior) -> Floats:
    """Rows of the prior's unit cube."""
    with np.errstate(all="ignore"):
        if hints is None:
            return np.empty((0, prior.n_dim))
        if not isinstance(hints, Posterior | Approximation):
            return prior.unit_hints(hints)
        if hints.log_z == -np.inf:
            return np.empty((0, prior.n_dim))
        if isinstance(hints, Posterior):
            return from_posterior(hints, prior)
        return from_approximation(hints, prior)


def from_posterior(earlier: Posterior, prior: Prior) -> Floats:
    found = earlier._found
    rows = representative_rows(found.points, found.log_weights, found.mode_labels)
    if (unit := prior.unit_points(found.points[rows], earlier.names)) is not None:
        return unit
    if found.cube_draws is None:
        return in_cube(draws_of(earlier.approximation), prior)
    return in_cube(found.cube_draws, prior)


def from_approximation(earlier: Approximation, prior: Prior) -> Floats:
    """One over the unit cube may be of the parameters, or the partition of an earlier run."""
    draws = draws_of(earlier)
    unit = prior.unit_points(draws, earlier.names)
    if unit is None:
        return in_cube(draws, prior)
    if earlier.n_dim == prior.n_dim and (earlier.bounds == (0, 1)).all():
        is_repeated = unit.shape == draws.shape and np.allclose(unit, draws)
        return unit if is_repeated else np.concatenate([unit, draws])
    return unit


def draws_of(earlier: Approximation) -> Floats:
    draws = np.vstack([earlier.mode(), earlier.sample(N_CANDIDATES, rng=0)])
    return draws[spread_out(draws)]


def in_cube(points: Floats, prior: Prior) -> Floats:
    if points.shape[1] != prior.n_dim or not ((points >= 0) & (points <= 1)).all():
        raise ValueError(
            "this prior cannot be inverted, so a result given as hints must come from a unit cube "
            f"of the same {prior.n_dim} dimensions. Give points of the unit cube as hints instead."
        )
    return np.array(points)
