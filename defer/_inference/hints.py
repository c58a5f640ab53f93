"""Reads `hints`: points, or an earlier result to start from. They cannot bias the answer."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from .._basics.typing import Floats
from .._basics.weights import effective_size, evenly_picked, log_sum, thinned
from .._density.density import Density
from .._partition.approximation import Approximation
from .priors.prior import Prior
from .priors.product import ProductPrior
from .results.posterior import Posterior
from .results.representing import N_CANDIDATES, representative_rows, spread_out
from .settings import MOST_WARM_DRAWS, N_WITNESSES, WarmStart

# So many points, times D + 1, are taken for draws of the posterior.
LEAST_CHAIN = 20
# A run of so many evaluations, times D + 1, has searched as far as a goal makes it by default.
LONG_RUN = 1500


@np.errstate(all="ignore")
def centred_on(hints: Any, prior: Prior) -> Prior:
    """A flat prior has no middle or width of its own, so its map takes those of the hints."""
    if hints is None or prior.flat_places is None or not isinstance(prior, ProductPrior):
        return prior
    if not isinstance(hints, Posterior | Density | Approximation):
        values = prior.hinted_values(hints)
        return prior.around(values, values.shape[1] >= LEAST_CHAIN * (prior.n_dim + 1))
    if hints.log_z == -np.inf:
        return prior
    values = prior.matched_values(hints.sample(N_CANDIDATES, rng=0), hints.names)
    return prior.around(values, not isinstance(hints, Posterior) or hints.n_eff >= LEAST_CHAIN)


def read_hints(hints: Any, prior: Prior) -> tuple[Floats, WarmStart | None]:
    """Rows of the prior's unit cube to climb from, and draws to fit if there are enough."""
    with np.errstate(all="ignore"):
        if isinstance(hints, Density):
            unit = prior.unit_points(hints.sample(MOST_WARM_DRAWS, rng=0), hints.names)
            if unit is None:
                raise ValueError(
                    "this prior cannot be inverted, so a Density cannot serve as its hints. "
                    "Give the Posterior that it came from, or points of the unit cube."
                )
            return unit[spread_out(unit)] if len(unit) else unit, warm_from(unit, prior)
        unit = unit_hints(hints, prior)
        if isinstance(hints, Posterior):
            return unit, warm_from_posterior(hints, prior) if len(unit) else None
        return unit, None if isinstance(hints, Approximation) else warm_from(unit, prior)


def warm_from(unit: Floats, prior: Prior) -> WarmStart | None:
    """From draws of equal weight. For a discrete value, an inverse gives one point of many."""
    if len(unit) < LEAST_CHAIN * (prior.n_dim + 1) or prior.discrete_columns.any():
        return None
    z = ndtri(unit[:: len(unit) // MOST_WARM_DRAWS + 1].T.clip(1e-15, 1 - 1e-15))
    # Of a new parameter, the draws say nothing.
    is_new = np.ptp(z, axis=1) == 0
    z[is_new] = np.random.default_rng(0).standard_normal(z[is_new].shape)
    return WarmStart(z, np.zeros(z.shape[1]), np.full(z.shape[1], np.nan))


def warm_from_posterior(earlier: Posterior, prior: Prior) -> WarmStart | None:
    found = earlier._found
    if effective_size(found.log_weights) < 5 * (prior.n_dim + 1):
        return None
    rows, log_weights = thinned(found.log_weights, MOST_WARM_DRAWS)
    lowest = np.setdiff1d(np.argsort(found.log_likelihood)[: N_WITNESSES[0]], rows)
    rows = np.append(rows, lowest)
    log_weights = np.append(log_weights, np.full(len(lowest), log_weights.min()))
    unit, values = prior.unit_points(found.points[rows], earlier.names), found.log_likelihood[rows]
    is_same_prior = np.array_equal(found.support, prior.support)
    if unit is None or prior.discrete_columns.any():
        z, weights = found.cube_scores, found.cube_weights
        if z is None or weights is None or z.shape[1] != prior.n_dim:
            return None
        return WarmStart(
            z[weights > 0].T, np.log(weights[weights > 0]), weights[weights > 0] * np.nan
        )
    if is_same_prior and found.log_prior is not None:
        log_prior = prior.log_density(found.points[rows])
        is_same_prior = log_prior is not None and np.allclose(log_prior, found.log_prior[rows])
    if not is_same_prior or len(unit) < len(rows):
        picked = found.points[evenly_picked(found.log_weights, min(len(rows), MOST_WARM_DRAWS))]
        unit = prior.unit_points(picked, earlier.names)
        return None if unit is None else warm_from(unit, prior)
    # One mode, or a reweighted result, has no history: the search was not for it.
    is_long = found.n_evals >= LONG_RUN * (prior.n_dim + 1) and len(found.history) > 0
    is_searched = found.reliable and is_long
    is_kept = (abs(z := ndtri(unit.T)) < 5).all(axis=0)  # nearer to a face, the cube lacks digits
    if log_sum(log_weights[is_kept]) < log_sum(log_weights) - 1e-3:
        is_kept, is_searched = np.isfinite(z).all(axis=0), False
    if is_kept.mean() < 0.5:
        return None
    return WarmStart(z[:, is_kept], log_weights[is_kept], values[is_kept], is_searched)


def unit_hints(hints: Any, prior: Prior) -> Floats:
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
    if found.cube_draws is None and not found.has_cube:
        raise ValueError(
            "this prior cannot be inverted, and an average has no unit cube. Give one of its runs "
            "as hints instead."
        )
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
