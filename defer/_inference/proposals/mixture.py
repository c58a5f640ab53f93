"""A mixture of full-covariance normals, each with a Student's t twin for the tails."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaincinv, ndtri

from ..._basics.typing import Floats
from ..._core.mixture import mixture_sums, nearest_components
from ..._families.autoregressive import Autoregressive
from ..._families.base import pick, triangular
from ..._files.stored import Stored
from .space import PRIOR_SCALE, Points, Warp

# Two components touch if their means are this close, by the sum of their covariances.
TOUCHING_GAP = 3.5


@dataclass(frozen=True, eq=False)
class Mixture(Stored):
    warp: Warp
    weights: Floats  # (K,)
    means: Floats  # (K, D), in the warp's coordinates
    scales: Floats  # (K, D, D), lower Cholesky factors of the covariances

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def n_dim(self) -> int:
        return len(self.warp)

    @property
    def tail_dof(self) -> int:
        # A whole power makes the t's density a few multiplications.
        return 4 - self.n_dim % 2

    @cached_property
    def whitening(self) -> Floats:
        return np.ascontiguousarray(np.tril(np.linalg.inv(self.scales)))

    @cached_property
    def log_volumes(self) -> Floats:
        """By component, its mass over the density at its mean."""
        log_determinants = np.log(np.diagonal(self.scales, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(log_determinants + 0.5 * self.n_dim * math.log(2 * math.pi))

    def heights(self) -> tuple[Floats, float]:
        """The components' peak densities over the highest, and the log of the highest."""
        log_heights = np.log(self.weights) - self.log_volumes
        top = float(log_heights.max())
        return np.exp(log_heights - top), top

    def log_densities(self, points: Points) -> tuple[Floats, Floats]:
        """Of the normals and of their twins, relative to the prior."""
        coordinates, log_prior = points.warped(self.warp)
        heights, log_unit = self.heights()
        dof, half_dim = self.tail_dof, self.n_dim / 2
        normals, tails = mixture_sums(coordinates, self.means, self.whitening, heights, dof)
        log_tail_height = (
            math.lgamma(dof / 2 + half_dim) - math.lgamma(dof / 2) - half_dim * math.log(dof / 2)
        )
        offset = log_unit - log_prior
        return np.log(normals) + offset, np.log(tails) + (offset + log_tail_height)

    def draw(self, choices: Floats, uniforms: Floats, from_tails: bool) -> Points:
        """Turn uniform numbers, `(n,)` and `(n, D)`, into draws."""
        components, spare = pick(self.weights, choices)
        normals = ndtri(uniforms)
        if from_tails:
            half_dof = self.tail_dof / 2
            normals *= np.sqrt(half_dof / gammaincinv(half_dof, spare))[:, None]
        coordinates = self.means.take(components, axis=0)
        if self.n_dim**2 < len(self):  # a scale for each draw is then quicker than a loop
            coordinates += np.einsum("nij,nj->ni", self.scales.take(components, axis=0), normals)
        else:
            for component in np.unique(components):
                rows = np.flatnonzero(components == component)
                coordinates[rows] += normals[rows] @ self.scales[component].T
        return Points.from_warped(coordinates.T, self.warp)

    def nearest(self, points: Points) -> NDArray[np.intp]:
        """By point, the component at the least whitened distance."""
        return nearest_components(points.warped(self.warp)[0], self.means, self.whitening)

    def islands(self) -> NDArray[np.intp]:
        """By component, a label shared with all that it touches, however indirectly."""
        from scipy.sparse.csgraph import connected_components

        covariances = self.scales @ self.scales.mT
        sums = covariances + covariances[:, None]
        sums += 1e-12 * sums * np.eye(self.n_dim)
        offsets = (self.means - self.means[:, None])[..., None]
        touches = (offsets * np.linalg.solve(sums, offsets)).sum(axis=(2, 3)) < TOUCHING_GAP**2
        return np.asarray(connected_components(touches, directed=False)[1], np.intp)

    def take(self, components: NDArray[np.intp] | NDArray[np.bool_]) -> "Mixture":
        return Mixture(
            self.warp, self.weights[components], self.means[components], self.scales[components]
        )

    def joined(self, other: "Mixture") -> "Mixture":
        other = other.rewarped(self.warp)
        return Mixture(
            self.warp,
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.means, other.means]),
            np.concatenate([self.scales, other.scales]),
        )

    def reweighted(self, weights: Floats) -> "Mixture":
        return replace(self, weights=weights / weights.sum())

    def flattened(self, power: float) -> "Mixture":
        """With weights that sum to 1, and that a power below 1 brings closer together."""
        return self.reweighted(self.weights**power)

    def widened(self, factor: float) -> "Mixture":
        """With its covariances multiplied by the factor."""
        return replace(self, scales=self.scales * math.sqrt(factor))

    def core(self, share: float) -> "Mixture":
        """Its densest components, up to a share of the weight. The others may bridge islands."""
        order = np.argsort(-self.heights()[0], kind="stable")
        before = np.cumsum(self.weights[order]) - self.weights[order]
        return self.take(order[before < share * self.weights.sum()])

    def hubs(self, n: int) -> "Mixture":
        """For each of the `n` heaviest islands, one normal with its mass, mean and covariance."""
        islands, means, scales = self.islands(), [], []
        masses = np.bincount(islands, self.weights).astype(float)
        heaviest = np.argsort(-masses, kind="stable")[:n]
        for island in heaviest:
            group = self.take(islands == island)
            shares = group.weights / masses[island]
            means.append(shares @ group.means)
            factors = np.concatenate([group.scales, (group.means - means[-1])[..., None]], axis=2)
            scales.append(triangular(np.hstack(np.sqrt(shares)[:, None, None] * factors)[None])[0])
        return Mixture(self.warp, masses[heaviest], np.array(means), np.array(scales))

    def spokes(self, stretch: float) -> "Mixture":
        """For each component and axis, a copy that is longer along that axis alone.

        They cover a long tail in one parameter. In many dimensions round tails fall too fast.
        """
        n_dim = self.n_dim
        lengths = stretch * np.linalg.norm(self.scales, axis=2).reshape(-1, 1)
        columns = lengths * np.tile(np.eye(n_dim), (len(self), 1))
        copies = self.take(np.arange(len(self)).repeat(n_dim))
        scales = triangular(np.concatenate([copies.scales, columns[:, :, None]], axis=2))
        return replace(copies, weights=copies.weights / n_dim, scales=scales)

    def rewarped(self, warp: Warp) -> "Mixture":
        """Much the same mixture in other coordinates, matched a standard deviation out."""
        if warp.equals(self.warp) or not len(self):
            return replace(self, warp=warp)
        sides = self.means[:, :, None] + np.concatenate([self.scales, -self.scales], axis=2)
        columns = sides.transpose(1, 0, 2).reshape(self.n_dim, -1)
        moved, _ = Points.from_warped(columns, self.warp).warped(warp)
        sides = moved.reshape(self.n_dim, len(self), -1).transpose(1, 0, 2)
        means = sides.mean(axis=2)
        return Mixture(
            warp, self.weights, means, triangular((sides - means[:, :, None]) / math.sqrt(2))
        )


def standard_normal(warp: Warp) -> Mixture:
    """The density that the warp's bend has learnt."""
    return Mixture(warp, np.ones(1), np.zeros((1, len(warp))), np.eye(len(warp))[None])


def prior_normal(n_dim: int, weight: float, turns: Floats | None = None) -> Mixture:
    """The prior, which is one normal where every axis is open."""
    warp, scales = Warp(np.ones(n_dim, bool), turns=turns), PRIOR_SCALE * np.eye(n_dim)[None]
    return Mixture(warp, np.array([weight]), np.zeros((1, n_dim)), scales)


def part_of(network: Autoregressive) -> Mixture:
    return standard_normal(Warp(np.ones(network.n_dim, bool), network))
