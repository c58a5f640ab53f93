"""Looks from the other side for mass that a proposal does not reach.

Importance weights cannot show mass where nothing is drawn. So Metropolis walkers set out from the
outermost draws, on the density p² / q, whose mass lies where the weights' variance does. If the
proposal is sound they stay among its draws. If not they leave, along the end of a ridge, down a
funnel or over a periodic boundary, and normals around their trails join the proposal.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._basics.typing import Floats, Indices
from ..._basics.weights import capped, evenly_picked
from ..._families.base import triangular
from ..._families.mixture import NormalMixture
from ..fit.folding import Folding
from ..fit.parts import Part
from ..run.ledger import Rows
from ..run.requests import Asking
from ..search.evaluator import Evaluator

N_WALKERS, N_GUIDES = (8, 16), 1000
# Steps between two choices of neighbours, and their first length in the neighbours' spread.
LEG, FIRST_LENGTH = 5, 0.7
# The walk ends after so many legs in which no weight has set a record, by this factor.
PATIENCE, RECORD = 3, 1.5
# A walker has left the draws once its weight is this many times the mean.
ESCAPED = 8
MOST_NORMALS, WIDENING = 12, 1.5


def trail_normals(
    draws: Rows,
    log_z: float,
    log_proposal: Callable[[Floats], Floats],
    folding: Folding,
    evaluator: Evaluator,
) -> Asking[Part | None]:
    """The draws are of the folded posterior. None if no walker escapes."""
    transform, rng, n_dim = evaluator.transform, evaluator.rng, evaluator.n_dim
    n = max(int(np.clip(evaluator.n_left // (4 * LEG), *N_WALKERS)), evaluator.batch_size)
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
            found = (yield from evaluator.values(moved)) + folding.log_factors(moved.T)
            new = found - log_z - log_proposal(moved.T)
            priors = transform.log_prior_density(moved) - transform.log_prior_density(z)
            is_taken = found - values + priors + new - log_weights > np.log(rng.random(n))
            z = np.where(is_taken[:, None], moved, z)
            values, log_weights = np.where(is_taken, [found, new], [values, log_weights])
            lengths = np.minimum(lengths * np.where(is_taken, 1.5, 0.7)[:, None], 2)
            trail.append(moved[is_taken])
            heights.append(new[is_taken])
        guides.add(np.concatenate(trail[-LEG:]))
        n_idle = 0 if (log_weights > records + math.log(RECORD)).any() else n_idle + 1
        records = np.maximum(records, log_weights)
    escaped = np.concatenate(trail)[np.concatenate(heights) > math.log(ESCAPED)]
    return guides.normals_at(escaped) if len(escaped) else None


class Guides:
    """Points in the mass, whose neighbours show its local shape. Points are rows."""

    def __init__(self, z: Floats, evaluator: Evaluator) -> None:
        self._transform, self._rng = evaluator.transform, evaluator.rng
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

    def around(self, z: Floats) -> Floats:
        """`(n, k, D)`: the steps from each point to its nearest guides."""
        offsets = self._transform.wrapped(
            self._points - self._transform.to_coordinates(z)[0][:, None]
        )
        whitened, k = offsets @ self._whitening, min(3 * z.shape[1] + 6, len(self._points) - 1)
        nearest = np.argpartition(np.einsum("nki,nki->nk", whitened, whitened), k, axis=1)[:, :k]
        return np.take_along_axis(offsets, nearest[:, :, None], axis=1)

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
