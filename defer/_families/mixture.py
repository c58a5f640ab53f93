"""A mixture of normals. It has exact marginals and conditionals, and can hold discrete axes."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._basics.typing import Flags, Floats
from .._basics.weights import log_sum
from .._core.mixture import log_mixture
from .._core.rosenblatt import points_at, tails_at
from .._files.container import Record
from .._files.stored import Stored
from .base import LOG_ROOT_2PI, Family, finite_array, log_normal, pick, stored_weights, triangular
from .tails import log_wide, widened

LEAST_TAIL = 1e-300


@dataclass(frozen=True, eq=False)
class NormalMixture(Stored, Family):
    kind = "mixture"

    weights: Floats  # (K,), summing to 1
    means: Floats  # (K, D)
    scales: Floats  # (K, D, D), lower Cholesky factors of the covariances
    # The least and greatest value of each leading axis that is a whole number: see `rosenblatt`.
    limits: Floats = field(default_factory=lambda: np.empty((0, 2)))

    @property
    def n_dim(self) -> int:
        return int(self.means.shape[1])

    @cached_property
    def whitening(self) -> Floats:
        return np.ascontiguousarray(np.tril(np.linalg.inv(self.scales)))

    @cached_property
    def log_heights(self) -> Floats:
        """Of each weighted component at its mean."""
        log_determinants = np.log(np.diagonal(self.scales, axis1=1, axis2=2)).sum(axis=1)
        return np.asarray(np.log(self.weights) - log_determinants - self.n_dim * LOG_ROOT_2PI)

    def log_density(self, points: Floats) -> Floats:
        points = np.ascontiguousarray(points)
        if len(self.limits):
            return tails_at(points, *self._components)[2]
        return log_mixture(points, self.means, self.whitening, self.log_heights)[0]

    def responsibilities(self, points: Floats) -> tuple[Floats, Floats]:
        """The log density with no axis rounded, and each component's share of it, `(K, n)`."""
        points = np.ascontiguousarray(points)
        return log_mixture(points, self.means, self.whitening, self.log_heights, True)

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        from scipy.special import ndtri

        below, above, log_density = tails_at(np.ascontiguousarray(points), *self._components)
        z = np.copysign(ndtri(np.maximum(np.minimum(below, above), LEAST_TAIL)), below - above)
        return z, log_normal(z) - log_density

    def inverse(self, z: Floats) -> Floats:
        return points_at(np.ascontiguousarray(z), *self._components)

    def draw(self, z: Floats, choices: Floats) -> Floats:
        if len(self.limits):
            return self.inverse(z)
        return self._placed(z, pick(self.weights, choices)[0])

    def log_densities(self, points: Floats) -> tuple[Floats, Floats]:
        log_heights = self.log_heights + np.log(self._wide_weights / self.weights)
        return self.log_density(points), log_wide(points, self.means, self.whitening, log_heights)

    def draw_both(self, z: Floats, choices: Floats, is_wide: Flags, rng: Generator) -> Floats:
        z, components = z.copy(), pick(self.weights, choices)[0]
        components[is_wide], spare = pick(self._wide_weights, choices[is_wide])
        z[:, is_wide] = widened(z[:, is_wide], spare, rng)
        return self._placed(z, components)

    def take(self, components: Flags | NDArray[np.intp]) -> Self:
        weights, means, scales = (each[components] for each in self._arrays)
        return replace(self, weights=weights / weights.sum(), means=means, scales=scales)

    @property
    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.weights, self.means, self.scales

    @cached_property
    def _wide_weights(self) -> Floats:
        """Generous to the light components, whose weights may be far too low."""
        return np.asarray(np.sqrt(self.weights) / np.sqrt(self.weights).sum())

    def _placed(self, z: Floats, components: NDArray[np.intp]) -> Floats:
        points = np.empty(z.shape)
        for k in np.unique(components):
            rows = np.flatnonzero(components == k)
            points[:, rows] = self.means[k, :, None] + self.scales[k] @ z[:, rows]
        return points

    def marginal(self, axes: Sequence[int]) -> Self | None:
        # What follows a rounded axis depends on the rounding, so that axis cannot be left out.
        n_rounded = min(len(self.limits), max(axes) + 1)
        if list(axes[:n_rounded]) != list(range(n_rounded)):
            return None
        means, scales = self.means.take(axes, axis=1), triangular(self.scales.take(axes, axis=1))
        return replace(self, means=means, scales=scales, limits=self.limits[:n_rounded])

    def conditional(self, axes: Sequence[int], values: Floats) -> tuple[Self, float] | None:
        n, n_rounded = len(axes), len(self.limits)
        is_leading = list(axes[:n_rounded]) == list(range(min(n, n_rounded)))
        if not is_leading or (given := self.marginal(axes)) is None:
            return None
        free = [axis for axis in range(self.n_dim) if axis not in axes]
        scales = triangular(self.scales.take([*axes, *free], axis=1))
        whitened = given.whitening @ (values - given.means)[:, :, None]
        log_weights = given.log_heights - 0.5 * np.square(whitened).sum(axis=(1, 2))
        weights = np.maximum(np.exp(log_weights - log_sum(log_weights)), LEAST_TAIL)
        means = np.ascontiguousarray(self.means[:, free] + (scales[:, n:, :n] @ whitened)[:, :, 0])
        rest = type(self)(weights, means, scales[:, n:, n:].copy(), self.limits[n:])
        return rest, float(given.log_density(values[:, None])[0])

    def to_record(self) -> Record:
        rows, columns = np.tril_indices(self.n_dim)
        arrays = {"weights": self.weights, "means": self.means, "limits": self.limits}
        return Record(self.kind, {}, arrays | {"scales": self.scales[:, rows, columns]})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        weights = stored_weights(record)
        n_dim = (means := finite_array(record, "means", len(weights), None)).shape[1]
        entries = finite_array(record, "scales", len(weights), n_dim * (n_dim + 1) // 2)
        scales = np.zeros((len(weights), n_dim, n_dim))
        scales[:, *np.tril_indices(n_dim)] = entries
        return cls(weights, means, scales, record.array("limits", np.float64, None, 2))

    @cached_property
    def _components(self) -> tuple[Floats, Floats, Floats, Floats]:
        return np.log(self.weights), self.means, self.scales, self.limits
