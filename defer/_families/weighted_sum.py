"""A weighted sum of densities of any families, as for separate modes that each need a flow."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from .._basics.typing import Flags, Floats
from .._files.container import Record
from .base import Family, log_normal, pick, stored_weights


@dataclass(frozen=True, eq=False)
class WeightedSum(Family):
    """The first z is cut into an interval for each part. Where parts overlap, it is many to one."""

    kind = "sum"

    weights: Floats
    parts: tuple[Family, ...]

    @property
    def n_dim(self) -> int:
        return self.parts[0].n_dim

    def log_density(self, points: Floats) -> Floats:
        return np.asarray(np.logaddexp.reduce(self._log_terms(points)))

    def forward(self, points: Floats) -> tuple[Floats, Floats]:
        """By the part that is densest at the point."""
        from scipy.special import ndtr, ndtri

        log_terms, z = self._log_terms(points), np.empty(points.shape)
        owners = log_terms.argmax(axis=0)
        for number, part in enumerate(self.parts):
            rows = np.flatnonzero(owners == number)
            z[:, rows] = part.forward(points[:, rows])[0]
        shares = np.cumsum(self.weights)[owners] - self.weights[owners] * ndtr(-z[0])
        z[0] = ndtri(shares.clip(2**-53, 1 - 2**-53))
        return z, log_normal(z) - np.logaddexp.reduce(log_terms)

    def inverse(self, z: Floats) -> Floats:
        from scipy.special import ndtr, ndtri

        owners, within = pick(self.weights, ndtr(z[0]))
        z, points = np.vstack([ndtri(within), z[1:]]), np.empty(z.shape)
        for number in np.unique(owners):
            rows = np.flatnonzero(owners == number)
            points[:, rows] = self.parts[number].inverse(z[:, rows])
        return points

    def log_densities(self, points: Floats) -> tuple[Floats, Floats]:
        each = np.fmax([part.log_densities(points) for part in self.parts], -np.inf)
        own, wide = np.logaddexp.reduce(each + np.log(self.weights)[:, None, None])
        return own, wide

    def draw_both(self, z: Floats, choices: Floats, is_wide: Flags, rng: Generator) -> Floats:
        (owners, spare), points = pick(self.weights, choices), np.empty(z.shape)
        for number in np.unique(owners):
            rows = np.flatnonzero(owners == number)
            points[:, rows] = self.parts[number].draw_both(
                z[:, rows], spare[rows], is_wide[rows], rng
            )
        return points

    def to_record(self) -> Record:
        record = Record(self.kind, {}, {"weights": self.weights})
        for number, part in enumerate(self.parts):
            record = record.with_part(str(number), part.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        weights = stored_weights(record)
        records = [record.part(str(number)) for number in range(len(weights))]
        if any(each.kind == cls.kind for each in records):
            raise ValueError("its sum holds another sum")
        parts = tuple(map(Family.read, records))
        if len({part.n_dim for part in parts}) != 1:
            raise ValueError("the parts of its sum differ in dimension")
        return cls(weights, parts)

    def _log_terms(self, points: Floats) -> Floats:
        # A flow may overflow far from its own mode.
        log_densities = np.fmax([part.log_density(points) for part in self.parts], -np.inf)
        return np.asarray(log_densities + np.log(self.weights)[:, None])
