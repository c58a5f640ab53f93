"""Fits a mixture of normals by EM, and doubles its components for as long as that pays.

Where the density's values are known, each EM sum has the mixture's own moments as a control
variate. Its noise then vanishes as the fit gets close, and a normal density is matched exactly.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._basics.weights import log_sum
from .._core.mixture import whitened_moments
from .._families.base import triangular
from .._families.mixture import NormalMixture
from .draws import Draws

# The rest is plain EM, which keeps the mixture from leaking to where there are no draws.
CONTROL = 0.9
MOST_RATIO = 5.0  # of the mixture to the density, in mean weights, that a draw may count for
VARIANCE_STEPS = 0.2, 10.0  # the most that one step may change a variance
LEAST_GAIN = 1e-5  # in nats, for a step
OVERSHOOT = 1.7  # EM crawls where components overlap
LEAST_SHARE = 1e-3  # of a draw, for a component to take notice of it
# Two components are of one mode if they share this much of the lighter one's mass.
TOUCHING_OVERLAP = 0.003
SPLIT_OFFSET = 0.7  # in standard deviations


def normals_around(draws: Draws, labels: NDArray[np.intp]) -> NormalMixture:
    """One for each label. Those with few draws borrow the shape that all have in common."""
    labels = np.unique(labels, return_inverse=True)[1]
    weights = np.maximum(np.bincount(labels, draws.weights), 1e-300)
    means = np.array([np.bincount(labels, draws.weights * row) for row in draws.points]).T
    means = np.ascontiguousarray(means / weights[:, None])
    offsets = (draws.points - means.T[:, labels]) * np.sqrt(draws.weights)
    pooled = triangular(np.hstack([offsets, np.zeros((draws.n_dim,) * 2)])[None])[0]
    scales = []
    for label, weight in enumerate(weights):
        n_own = weight * draws.n_eff
        borrowed = 1 / (1 + (n_own / draws.n_dim) ** 4)
        own = offsets[:, labels == label] * np.sqrt((1 - borrowed) / weight)
        scales.append(triangular(np.hstack([own, np.sqrt(borrowed) * pooled])[None])[0])
    return NormalMixture(weights / weights.sum(), means, np.array(scales))


class Match:
    """A mixture, held against the draws."""

    def __init__(self, mixture: NormalMixture, draws: Draws) -> None:
        self.mixture, self.misfit = mixture, np.inf
        log_densities, self.shares = mixture.responsibilities(draws.points)
        self.pulls, self.control, self._log_mass = draws.weights, 0.0, 0.0
        self._mean_miss = float(draws.weights @ (misses := draws.misses(log_densities)))
        if draws.values is not None:
            # Their weights as draws of the mixture.
            log_own = draws.log_weights - misses
            if draws.log_proposals is not None:
                log_own = np.fmax(log_densities - draws.log_proposals, -1e300)
            log_own = np.minimum(log_own, np.quantile(log_own, 0.9) + np.log(MOST_RATIO))
            self._log_mass = log_sum(log_own)
            # While the fit is poor, the draws do not show its moments.
            self.misfit = draws.misfit(log_densities)
            self.control = CONTROL * np.exp(-2 * self.misfit)
            self.pulls = draws.weights - self.control * np.exp(log_own - self._log_mass)

    def loss(self, control: float) -> float:
        """What steps with this much control go down."""
        return self._mean_miss + control * self._log_mass


def stepped(match: Match, draws: Draws, length: float) -> NormalMixture:
    mixture, control, n_dim = match.mixture, match.control, draws.n_dim
    components = mixture.means, mixture.whitening
    moments = whitened_moments(draws.points, *components, match.shares, match.pulls, LEAST_SHARE)
    moments += control * mixture.weights[:, None, None] * np.eye(n_dim + 1)
    weights = np.maximum(moments[:, -1, -1], 0.2 * mixture.weights)
    # A component that rests on few draws moves slowly, and so cannot collapse onto them.
    n_own = weights * draws.n_eff
    rates = (length * n_own**2 / (n_own**2 + (3 * n_dim + 6) ** 2) / weights)[:, None, None]
    shifts = rates * moments[:, :-1, -1:]
    spreads = moments[:, :-1, :-1] - moments[:, -1:, -1:] * np.eye(n_dim)
    covariances = np.eye(n_dim) + rates * spreads - shifts * shifts.mT / length
    variances, directions = np.linalg.eigh(covariances)
    stretches = directions * np.sqrt(variances.clip(*VARIANCE_STEPS))[:, None, :]
    weights = np.maximum(weights * (weights / mixture.weights) ** (length - 1), 1e-30)
    return replace(
        mixture,
        weights=weights / weights.sum(),
        means=mixture.means + (mixture.scales @ shifts)[:, :, 0],
        scales=triangular(mixture.scales @ stretches),
    )


def converged(mixture: NormalMixture, draws: Draws, n_steps: int) -> NormalMixture:
    return improved(Match(mixture, draws), draws, n_steps).mixture


def improved(match: Match, draws: Draws, n_steps: int, length: float = 1.0) -> Match:
    """The control variate can make a step overshoot. It is then taken back, and later ones cut."""
    for step in range(n_steps):
        trial = Match(stepped(match, draws, length), draws)
        if (gain := match.loss(match.control) - trial.loss(match.control)) > -LEAST_GAIN:
            match, length = trial, min(1.2 * length, OVERSHOOT)
        else:
            length /= 2
        if abs(gain) < LEAST_GAIN and step > n_steps // 3:
            break
    return match


def split(mixture: NormalMixture, draws: Draws, n_most: int) -> NormalMixture:
    """With up to so many more components: two for each of those whose draws are least normal.

    They lie side by side along the direction in which the draws are most skewed or flat, or one
    within the other if their tails are heavy.
    """
    n_dim, found = draws.n_dim, []
    for k, shares in enumerate(mixture.responsibilities(draws.points)[1]):
        rows = np.flatnonzero(shares > 0.02)
        weights = shares[rows] * draws.weights[rows]
        if (mass := weights.sum()) ** 2 <= 8 * (n_dim + 3) * (weights @ weights):
            continue
        z = mixture.whitening[k] @ (draws.points[:, rows] - mixture.means[k, :, None])
        weights, squares = weights / mass, np.minimum(np.square(z).sum(axis=0), 4 * n_dim + 20)
        kurtoses, axes = np.linalg.eigh((z * (weights * squares)) @ z.T)
        skew = z @ (weights * (squares - n_dim))
        directions = np.vstack([axes.T, np.eye(n_dim), skew / (np.linalg.norm(skew) + 1e-300)])
        along = (directions @ z).clip(-4, 4)
        third, fourth = (along * along * along) @ weights, np.square(along * along) @ weights - 3
        misfits = third**2 / 12 + np.minimum(fourth, 0) ** 2 / 12
        heaviness = max(kurtoses.mean() - n_dim - 2, 0) ** 2 * n_dim / (n_dim + 2) / 16
        best = int(misfits.argmax())
        direction = directions[best] if 4 * misfits[best] > heaviness else None
        found.append((mass * (misfits[best] + heaviness + 1e-3), k, direction))
    weights, means, scales = map(list, (mixture.weights, mixture.means, mixture.scales))
    for _, k, direction in sorted(found, key=lambda each: -each[0])[:n_most]:
        weights[k] /= 2
        if direction is None:
            ratio, offset = np.exp(0.5 / np.sqrt(n_dim + 1)), np.zeros(n_dim)
            scales[k], other = scales[k] / ratio, scales[k] * ratio
        else:
            offset = SPLIT_OFFSET * (long := scales[k] @ direction)
            narrowing = (1 - np.sqrt(1 - SPLIT_OFFSET**2)) * np.outer(long, direction)
            scales[k] = other = triangular((scales[k] - narrowing)[None])[0]
        weights.append(weights[k])
        means.append(means[k] - offset)
        scales.append(other)
        means[k] = means[k] + offset
    return replace(
        mixture, weights=np.array(weights), means=np.array(means), scales=np.array(scales)
    )


def ever_larger(
    start: NormalMixture, draws: Draws, n_most: int, n_steps: int
) -> Iterator[NormalMixture]:
    """The start, converged, and then mixtures with up to twice the components each time."""
    yield (mixture := converged(start, draws, n_steps // 2))
    while (n := len(mixture.weights)) < n_most:
        if len((mixture := split(mixture, draws, min(n, n_most - n))).weights) == n:
            return
        yield (mixture := converged(mixture, draws, n_steps))


def modes_of(mixture: NormalMixture, draws: Draws) -> NDArray[np.intp]:
    """By component, a label shared with all that it overlaps, however indirectly."""
    from scipy.sparse.csgraph import connected_components

    shares = mixture.responsibilities(draws.points)[1]
    overlaps = (shares * draws.weights) @ shares.T
    masses = overlaps.sum(axis=1)
    touches = overlaps > TOUCHING_OVERLAP * np.minimum.outer(masses, masses)
    return np.asarray(connected_components(touches, directed=False)[1], np.intp)
