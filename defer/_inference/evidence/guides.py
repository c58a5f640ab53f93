"""Draws in the mass, whose neighbours show its local shape to those who explore beyond it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._basics.typing import Floats, Indices
from ..._basics.weights import capped, evenly_picked
from ..._families.base import LOG_ROOT_2PI, triangular
from ..._families.mixture import NormalMixture
from ..fit.cube import CubeTransform
from ..fit.parts import Part
from ..run.ledger import Rows
from ..search.evaluator import Evaluator
from ..search.widths import Optimum

N_GUIDES, MOST_NORMALS, WIDENING = 1000, 12, 1.5
N_ENDS, FIRST_STEP = 3, 0.7  # of a ridge; along it, in the draws' standard deviations


def typical(draws: Rows) -> Rows:
    """Distinct draws that stand for the posterior, or for something a little wider."""
    draws = draws.take(draws.log_weights >= draws.log_weights.max() - 15)
    masses = capped(draws.log_weights, 0.3 * len(draws.values))
    return draws.take(np.unique(evenly_picked(np.log(masses + 1e-300), N_GUIDES)))


def n_neighbours(n_points: int, n_dim: int) -> int:
    return min(3 * n_dim + 6, n_points - 1)


class Guides:
    """Points are rows."""

    def __init__(self, draws: Rows, evaluator: Evaluator) -> None:
        self._transform, self._rng = evaluator.transform, evaluator.rng
        self.z = z = draws.z.T
        self.values = draws.values
        self._log_densities = self.values + self._transform.log_prior_density(z)
        self._points = self._transform.to_coordinates(z)[0]
        offsets = self._transform.wrapped(self._points - self._points[0])
        offsets -= offsets.mean(axis=0)
        self.whitening = np.linalg.inv(triangular(offsets.T[None] / math.sqrt(len(z)))[0]).T
        self._whitened = offsets @ self.whitening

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
        whitened, k = offsets @ self.whitening, n_neighbours(*offsets.shape[1:])
        nearest = np.argpartition(np.einsum("nki,nki->nk", whitened, whitened), k, axis=1)[:, :k]
        return np.take_along_axis(offsets, nearest[:, :, None], axis=1)

    def thinness(self, log_z: float, transform: CubeTransform) -> float:
        """The entropy of a normal with the same covariance, over that of the mass.

        That is in the search's coordinates or in these, whichever give less.
        """
        points, log_priors = transform.forward(self.z.T)
        offsets = (points - points.mean(axis=1, keepdims=True)) / math.sqrt(len(self.z))
        log_volume = np.linalg.slogdet(triangular(offsets[None])[0])[1]
        own = np.median(self.values + log_priors) + log_volume
        plain = np.median(self._log_densities) - np.linalg.slogdet(self.whitening)[1]
        return float(len(points) * (0.5 + LOG_ROOT_2PI) + min(plain, own) - log_z)

    def ridge_ends(self) -> Iterator[tuple[Optimum, Floats]]:
        """Outermost draws, and steps away from their neighbours."""
        z, whitened, log_densities = self.z, self._whitened, self._log_densities
        gaps, k = np.square(whitened).sum(axis=1), n_neighbours(*z.shape)
        nearest = np.argpartition(gaps - 2 * whitened @ whitened.T, k, axis=1)[:, :k]
        # A tail is lower than its neighbours. Where a fit leaves a ridge, the density is not.
        gaps *= log_densities >= log_densities[nearest].mean(axis=1)
        for _ in range(N_ENDS):
            offsets = self.around(z[[row := gaps.argmax()]], len(z))[0]
            gaps = np.minimum(gaps, np.square(whitened - whitened[row]).sum(axis=1))
            step = -offsets.mean(axis=0)
            scales = triangular((offsets + step).T[None] / math.sqrt(len(offsets)))[0]
            length = np.linalg.norm(step @ self.whitening) + 1e-300
            yield Optimum(z[row], self.values[row], scales), step * FIRST_STEP / length

    def normals_at(self, z: Floats) -> Part:
        """Spread over these points, each with the shape of its neighbours."""
        points, rows, gaps = self._transform.to_coordinates(z)[0], [len(z) - 1], np.inf
        while len(rows) < min(MOST_NORMALS, len(z) // 3):
            offsets = (points - points[rows[-1]]) @ self.whitening
            rows.append(int((gaps := np.minimum(gaps, np.square(offsets).sum(axis=1))).argmax()))
        offsets = self.around(z[rows])
        scales = triangular(offsets.mT * (WIDENING / math.sqrt(offsets.shape[1])))
        # With the periodic boundaries as far as can be from the last point.
        turns = np.where(self._transform.is_periodic, -points[-1], 0)
        means = self._transform.wrapped(points[rows] + turns)
        cube = replace(self._transform.cube, offsets=np.where(turns, turns, np.nan))
        return Part(cube, NormalMixture(np.full(len(rows), 1 / len(rows)), means, scales))
