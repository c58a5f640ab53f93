"""Changing the number of components: dropping, merging, splitting and adding them."""

import math

import numpy as np

from ..._families.base import triangular
from .fitting import Fit, Match, n_parameters
from .mixture import Mixture

LEAST_WEIGHT = 1e-6
# A split needs this many points a parameter, and more than this misfit in its component.
POINTS_TO_SPLIT = 1.5
MISFIT_TO_SPLIT = 0.003
# The halves lie this many standard deviations from their parent's mean.
SPLIT_OFFSET = 0.6
# A point is missed if the target is this many times the model there, and it has this much mass.
MISSED_RATIO, MISSED_MASS = 20, 3e-4
MAX_NEWCOMERS = 3
# A fit's noise grows with its misfit. It needs this many points a parameter, times the misfit.
POINTS_PER_MISFIT = 6
COMPONENT_BUDGET = 720


def max_components(n_dim: int) -> int:
    """Fewer in more dimensions, since each costs more of the method's own time there."""
    return COMPONENT_BUDGET // (n_dim + 2)


def regrown(match: Match, tolerance: float, rng: np.random.Generator) -> Fit:
    """No component is split while the misfit is within the tolerance."""
    mixture, sums = match.fit.mixture, match.sums
    limit, size = max_components(mixture.n_dim), n_parameters(mixture.n_dim)
    is_kept = mixture.weights >= min(LEAST_WEIGHT * match.fit.mass, mixture.weights.max())
    newcomers = components_at_missed_points(match)
    n_affordable = match.target.effective_size / (POINTS_PER_MISFIT * match.misfit * size + 1e-9)
    n_spare = int(min(n_affordable + 1, limit)) - int(is_kept.sum())

    if n_spare < -1:
        grown = merged(mixture.take(is_kept), min(-n_spare, len(mixture) // 3))
    else:
        can_split = is_kept & (match.misfit > tolerance)
        can_split &= sums.misfit > MISFIT_TO_SPLIT * sums.mass
        can_split &= match.n_points > POINTS_TO_SPLIT * size + 10
        worst = np.argsort(-sums.misfit, kind="stable")
        room = min(n_spare, limit - int(is_kept.sum()) - len(newcomers), len(mixture) // 2 + 2)
        split = worst[can_split[worst]][: max(room, 0)]
        is_kept[split] = False
        grown = mixture.take(is_kept).joined(halves(mixture.take(split), rng))

    grown = grown.joined(newcomers)
    heaviest = np.argsort(-grown.weights, kind="stable")[:limit]
    return Fit(grown.take(heaviest), match.fit.prior_weight)


def components_at_missed_points(match: Match) -> Mixture:
    """Each has the shape of the component nearest to it."""
    masses, mixture = match.target.masses, match.fit.mixture
    coordinates, _ = match.target.points.warped(mixture.warp)
    is_missed = (masses > MISSED_RATIO * match.sums.model) & (masses > MISSED_MASS * masses.sum())
    missed = np.flatnonzero(is_missed)[np.argsort(-masses[is_missed], kind="stable")]
    chosen: list[int] = []
    # With few points nearly all look missed, and stretching a component serves better.
    n_affordable = match.target.effective_size / n_parameters(mixture.n_dim)
    if len(mixture) >= n_affordable:
        offsets = coordinates[:, missed].T - mixture.means[match.nearest[missed]]
        whitened = mixture.whitening[match.nearest[missed]] @ offsets[:, :, None]
        missed = missed[np.square(whitened).sum(axis=(1, 2)) > 3 * mixture.n_dim + 30]
    while len(missed) and len(chosen) < MAX_NEWCOMERS:
        chosen.append(missed[0])
        offsets = coordinates[:, missed] - coordinates[:, missed[:1]]
        squares = np.square(mixture.whitening[match.nearest[missed[0]]] @ offsets).sum(axis=0)
        missed = missed[squares > 2 * mixture.n_dim + 4]
    scales = 0.8 * mixture.scales[match.nearest[chosen]]
    return Mixture(mixture.warp, masses[chosen], coordinates[:, chosen].T, scales)


def merged(mixture: Mixture, n_pairs: int) -> Mixture:
    """With up to so many light components each merged into a close neighbour."""
    offsets = mixture.means.T - mixture.means[:, :, None]
    squares = np.square(mixture.whitening @ offsets).sum(axis=1)
    costs = np.where(
        np.minimum(squares, squares.T) < 2 * mixture.n_dim + 10, squares + squares.T, np.inf
    )
    np.fill_diagonal(costs, np.inf)
    pairs: list[tuple[int, int]] = []
    for light in np.argsort(mixture.weights, kind="stable"):
        partner = int(costs[light].argmin())
        if len(pairs) < n_pairs and costs[light, partner] < np.inf:
            pairs.append((light, partner))
            costs[[light, partner]] = costs[:, [light, partner]] = np.inf
    if not pairs:
        return mixture

    members = np.array(pairs)
    weights = mixture.weights[members].sum(axis=1)
    shares = (mixture.weights[members] / weights[:, None])[:, :, None]
    means = (shares * mixture.means[members]).sum(axis=1)
    spreads = (mixture.means[members] - means[:, None])[..., None]
    factors = np.sqrt(shares[..., None]) * np.concatenate(
        [mixture.scales[members], spreads], axis=3
    )
    scales = triangular(np.concatenate([factors[:, 0], factors[:, 1]], axis=2))
    others = mixture.take(np.setdiff1d(np.arange(len(mixture)), members))
    return others.joined(Mixture(mixture.warp, weights, means, scales))


def halves(mixture: Mixture, rng: np.random.Generator) -> Mixture:
    """Two components for each, apart along a random direction that favours its long axes."""
    scales = mixture.scales
    directions = rng.standard_normal((len(mixture), mixture.n_dim, 1))
    for _ in range(2):
        directions = scales.mT @ (scales @ directions)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    axes = scales @ directions
    narrowed = scales - (1 - math.sqrt(1 - SPLIT_OFFSET**2)) * axes * directions.mT
    offsets = SPLIT_OFFSET * axes[:, :, 0]
    return Mixture(
        mixture.warp,
        np.tile(mixture.weights / 2, 2),
        np.concatenate([mixture.means + offsets, mixture.means - offsets]),
        np.tile(triangular(narrowed), (2, 1, 1)),
    )
