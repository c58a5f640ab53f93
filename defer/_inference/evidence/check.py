"""Looks from the other side for mass that a proposal does not reach.

Importance weights cannot show mass where nothing is drawn. So Metropolis walkers set out from the
outermost draws, on the density p² / q, whose mass lies where the weights' variance does. If the
proposal is sound they stay among its draws. If not they leave, along the end of a ridge, down a
funnel or over a periodic boundary, and normals around their trails join the proposal.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats, Indices
from ..._basics.weights import capped, evenly_picked
from ..._families.base import LOG_ROOT_2PI, triangular
from ..._families.mixture import NormalMixture
from ..fit.folding import Folding
from ..fit.parts import Part, merged
from ..run.ledger import Rows
from ..run.requests import Asking
from ..search.evaluator import Evaluator
from ..search.modes import laplace_at
from ..search.widths import Optimum, measured
from .ridges import followed

N_WALKERS, N_GUIDES = (8, 16), 1000
# Steps between two choices of neighbours, and their first length in the neighbours' spread.
LEG, FIRST_LENGTH = 5, 0.7
REDRAWN_SHARE = 0.2  # of the steps
# The walk ends after so many legs in which no weight has set a record, by this factor.
PATIENCE, RECORD = 3, 1.5
# A walker has left the draws once its weight is this many times the mean.
ESCAPED = 8
FAR = 4  # the log weight of a stretch of a ridge that the proposal misses
THIN = 1  # in nats: the entropy of a normal with the draws' covariance, over their own
N_ENDS, FIRST_STEP = 3, 0.7  # of a ridge; along it, in the draws' standard deviations
MOST_NORMALS, WIDENING = 12, 1.5


class Trail(NamedTuple):
    normals: Part
    ridge_share: float  # of the mass, along ridges beyond the proposal's reach


def trail_normals(
    draws: Rows,
    log_z: float,
    log_proposal: Callable[[Floats], Floats],
    folding: Folding,
    evaluator: Evaluator,
    n_further: int,
) -> Asking[Trail | None]:
    """The draws are of the folded posterior. None if no walker escapes."""
    transform, rng, n_dim = evaluator.transform, evaluator.rng, evaluator.n_dim
    n = max(int(np.clip(evaluator.n_left // (4 * LEG), *N_WALKERS)), evaluator.batch_size)
    draws = draws.take(draws.log_weights > draws.log_weights.max() - 15)
    masses = capped(draws.log_weights, 0.3 * len(draws.values))
    draws = draws.take(np.unique(evenly_picked(np.log(masses + 1e-300), N_GUIDES)))
    if len(draws.values) < 2 * n_dim + 5 or evaluator.n_left < n * LEG:
        return None
    guides = Guides(draws.z.T, evaluator)
    log_weights = draws.values - log_z - log_proposal(draws.z)
    rows = guides.outermost(log_weights, n)
    z, values, log_weights = draws.z.T[rows], draws.values[rows], log_weights[rows]
    records, n_idle, trail, heights = log_weights.clip(1), 0, [], []
    lengths = np.full((n, 1), FIRST_LENGTH)
    while n_idle < PATIENCE and evaluator.n_left >= n * LEG:
        offsets, starts = guides.around(z), z
        for _ in range(LEG):
            # Away from the neighbours, and so on along a ridge; or at random among them.
            outwards = transform.offsets(starts, z) - offsets.mean(axis=1)
            among = np.einsum(
                "nk,nki->ni",
                rng.standard_normal(offsets.shape[:2]),
                offsets - offsets.mean(axis=1, keepdims=True),
            )
            steps = lengths * (
                outwards * rng.random((n, 1))
                + among * rng.random((n, 1)) / math.sqrt(offsets.shape[1] * n_dim)
            )
            moved = transform.moved(z, steps[:, None])[0][:, 0]
            # Or along one axis to anywhere, which crosses steps and valleys.
            is_redrawn = rng.integers(int(n_dim / REDRAWN_SHARE), size=(n, 1)) == np.arange(n_dim)
            is_far = is_redrawn.any(axis=1)
            moved[is_far] = np.where(is_redrawn, rng.standard_normal(z.shape), z)[is_far]
            found = (yield from evaluator.values(moved)) + folding.log_factors(moved.T)
            new = found - log_z - log_proposal(moved.T)
            priors = transform.log_prior_density(moved) - transform.log_prior_density(z)
            is_taken = found - values + priors * ~is_far + new - log_weights > np.log(rng.random(n))
            z = np.where(is_taken[:, None], moved, z)
            values, log_weights = np.where(is_taken, [found, new], [values, log_weights])
            lengths = np.minimum(
                lengths * np.where(is_taken, 1.5, 0.7)[:, None] ** ~is_far[:, None], 2
            )
            trail.append(moved[is_taken])
            heights.append(new[is_taken])
        guides.add(np.concatenate(trail[-LEG:]))
        n_idle = 0 if (log_weights > records + math.log(RECORD)).any() else n_idle + 1
        records = np.maximum(records, log_weights)
    escaped = np.concatenate(trail)[np.concatenate(heights) > math.log(ESCAPED)]
    normals, log_masses = [guides.normals_at(escaped)] if len(escaped) else [], []
    evaluator.n_left = evaluator.n_allowed = n_further
    for start, step in guides.ridge_ends(draws.values - log_z):
        for top, log_mass in (yield from followed(start, step, guides.metric, log_z, evaluator)):
            log_factor = folding.log_factors(point := top.z[:, None])[0] - log_z
            if top.value + log_factor - log_proposal(point)[0] > FAR:
                laplace = laplace_at((yield from measured(top, 0, evaluator)), transform)
                normal = NormalMixture(np.ones(1), laplace.centres, laplace.scales)
                normals.append(Part(transform.cube, normal, 0.2))
                log_masses.append(min(log_mass + log_factor, 0))
    return Trail(merged(normals), float(np.exp(log_masses).sum())) if normals else None


class Guides:
    """Points in the mass, whose neighbours show its local shape. Points are rows."""

    def __init__(self, z: Floats, evaluator: Evaluator) -> None:
        self._transform, self._rng, self._z = evaluator.transform, evaluator.rng, z
        self._points = self._transform.to_coordinates(z)[0]
        offsets = self._transform.wrapped(self._points - self._points[0])
        offsets -= offsets.mean(axis=0)
        self._whitening = np.linalg.inv(triangular(offsets.T[None] / math.sqrt(len(z)))[0]).T
        self._whitened = offsets @ self._whitening

    def add(self, z: Floats) -> None:
        self._points = np.vstack([self._points, self._transform.to_coordinates(z)[0]])

    def outermost(self, log_weights: Floats, n: int) -> Indices:
        """The heaviest, and the furthest in some directions."""
        directions = self._rng.standard_normal((self._whitened.shape[1], n // 2))
        heaviest = np.resize(np.argsort(-log_weights, kind="stable"), n - n // 2)
        return np.append(heaviest, (self._whitened @ directions).argmax(axis=0))

    def around(self, z: Floats, n_first: int | None = None) -> Floats:
        """`(n, k, D)`: the steps from each point to its nearest guides."""
        offsets = self._transform.wrapped(
            self._points[:n_first] - self._transform.to_coordinates(z)[0][:, None]
        )
        whitened, k = offsets @ self._whitening, min(3 * z.shape[1] + 6, offsets.shape[1] - 1)
        nearest = np.argpartition(np.einsum("nki,nki->nk", whitened, whitened), k, axis=1)[:, :k]
        return np.take_along_axis(offsets, nearest[:, :, None], axis=1)

    @property
    def metric(self) -> Floats:
        return np.asarray(self._whitening @ self._whitening.T)

    def ridge_ends(self, log_ratios: Floats) -> Iterator[tuple[Optimum, Floats]]:
        """Outermost draws and steps away from the rest, if the mass is far thinner than a normal.

        The ratios are those of the posterior to the prior.
        """
        z, whitened, n_dim = self._z, self._whitened, self._z.shape[1]
        log_densities = log_ratios + self._transform.log_prior_density(z)
        normal_entropy = n_dim * (0.5 + LOG_ROOT_2PI) - np.linalg.slogdet(self._whitening)[1]
        if normal_entropy + np.median(log_densities) < THIN:
            return
        # Beyond a tail the density is low. Where a fit leaves a ridge, it is as high as within.
        is_high = log_densities > np.median(log_densities) - math.sqrt(2 * n_dim)
        gaps = np.square(whitened).sum(axis=1) * is_high
        for _ in range(N_ENDS):
            offsets = self.around(z[[row := gaps.argmax()]], len(z))[0]
            gaps = np.minimum(gaps, np.square(whitened - whitened[row]).sum(axis=1))
            step = -offsets.mean(axis=0)
            scales = triangular((offsets + step).T[None] / math.sqrt(len(offsets)))[0]
            length = math.sqrt(step @ self.metric @ step) + 1e-300
            yield Optimum(z[row], log_ratios[row], scales), step * FIRST_STEP / length

    def normals_at(self, z: Floats) -> Part:
        """Spread over these points, each with the shape of its neighbours."""
        points, rows, gaps = self._transform.to_coordinates(z)[0], [len(z) - 1], np.inf
        while len(rows) < min(MOST_NORMALS, len(z) // 3):
            offsets = (points - points[rows[-1]]) @ self._whitening
            rows.append(int((gaps := np.minimum(gaps, np.square(offsets).sum(axis=1))).argmax()))
        offsets = self.around(z[rows])
        scales = triangular(offsets.mT * (WIDENING / math.sqrt(offsets.shape[1])))
        return Part(
            self._transform.cube,
            NormalMixture(np.full(len(rows), 1 / len(rows)), points[rows], scales),
        )
