"""Joint distributions with an exact map from standard normal coordinates z."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln, log_ndtr, ndtr, ndtri, ndtri_exp, stdtr, xlogy

from ..._basics.typing import Floats
from .base import Entry, full_reach
from .laws import Scalars


class Elliptical(Entry):
    """A multivariate normal or, with finite `df`, Student's t. A singular one has fewer axes."""

    def __init__(
        self,
        law: Any,
        centre: Floats,
        shape: Floats,
        df: float,
        student: Callable[[float], Scalars],
    ) -> None:
        self._law, self._centre, self._df = law, centre[:, None], df
        self._factor, self._inverse = square_root(shape)
        n_dim = self._factor.shape[1]
        # Given the axes before it, each axis of a t is a t with one more degree of freedom.
        self._students = [student(df + k) for k in range(n_dim)] if math.isfinite(df) else []
        furthest = np.hstack([each.furthest for each in self._students] or [full_reach(n_dim)])
        super().__init__([(-math.inf, math.inf)] * len(centre), furthest)

    def from_z(self, z: Floats) -> Floats:
        standard, squares = z.copy(), self._df
        for k, student in enumerate(self._students):
            standard[k] = student.from_z(z[k : k + 1]) * np.sqrt(squares / (self._df + k))
            squares = squares + standard[k] ** 2
        return np.asarray(self._centre + self._factor @ standard)

    def to_unit(self, values: Floats) -> Floats:
        standard = self._inverse @ (values - self._centre)
        if not self._students:
            return np.asarray(ndtr(standard))
        squares = self._df + np.cumsum(np.pad(standard[:-1], ((1, 0), (0, 0))) ** 2, axis=0)
        dfs = self._df + np.arange(self.n_dim)[:, None]
        return np.asarray(stdtr(dfs, standard * np.sqrt(dfs / squares)))

    def log_density(self, values: Floats) -> Floats:
        return np.reshape(self._law.logpdf(values.T), -1)


def square_root(shape: Floats) -> tuple[Floats, Floats]:
    """A factor `(p, rank)` and its left inverse. Unlike eigenvectors, it is the same everywhere."""
    factor = np.zeros_like(shape)
    for k in range(len(shape)):
        rest = shape[k:, k] - factor[k:, :k] @ factor[k, :k]
        if rest[0] > 1e-13 * shape[k, k]:
            factor[k:, k] = rest / math.sqrt(rest[0])
    is_free = np.diag(factor) > 0
    inverse = np.zeros((np.count_nonzero(is_free), len(shape)))
    inverse[:, is_free] = np.linalg.inv(factor[is_free][:, is_free])
    return factor[:, is_free], inverse


class Dirichlet(Entry):
    """Each axis breaks its share off what is left of a stick."""

    def __init__(self, alpha: Floats, beta: Callable[[float, float], Scalars]) -> None:
        self._alpha = alpha
        rests = np.cumsum(alpha[::-1])[::-1][1:]
        self._shares = [beta(a, rest) for a, rest in zip(alpha, rests, strict=False)]
        # One minus a share, which subtraction would round to zero.
        self._rests = [beta(rest, a) for a, rest in zip(alpha, rests, strict=False)]
        furthest = np.minimum(
            np.hstack([each.furthest for each in self._shares]),
            np.hstack([each.furthest for each in self._rests])[::-1],
        )
        super().__init__([(0, 1)] * len(alpha), furthest)

    def from_z(self, z: Floats) -> Floats:
        values = np.ones((len(self._alpha), z.shape[1]))
        for k, row in enumerate(z[:, None]):
            share = self._shares[k].from_z(row)[0]
            rest = 1 - share
            if (is_large := share > 0.5).any():
                rest[is_large] = self._rests[k].from_z(-row[:, is_large])[0]
            values[k + 1] = values[k] * rest
            values[k] *= share
        return values

    def to_unit(self, values: Floats) -> Floats:
        shares = np.nan_to_num(values / np.cumsum(values[::-1], axis=0)[::-1])
        return np.vstack([each.to_unit(shares[k : k + 1]) for k, each in enumerate(self._shares)])

    def log_density(self, values: Floats) -> Floats:
        log_norm = gammaln(self._alpha.sum()) - gammaln(self._alpha).sum()
        return np.asarray(log_norm + xlogy(self._alpha[:, None] - 1, values).sum(axis=0))


class OrderStatistics(Entry):
    """Sorted draws. Each is the least of those left, given that they lie above the one before."""

    def __init__(self, one: Entry, count: int) -> None:
        self._one, self.is_discrete = one, one.is_discrete
        self._n_left = np.arange(count, 0, -1.0)[:, None]
        super().__init__(np.repeat(one.support, count, 0), np.repeat(one.furthest, count, 1))

    def from_z(self, z: Floats) -> Floats:
        log_above = np.cumsum(log_ndtr(-z) / self._n_left, axis=0)
        values = self._one.from_z(-ndtri_exp(log_above).reshape(1, -1))
        # Rounding must not undo the order.
        return np.maximum.accumulate(values.reshape(z.shape), axis=0)

    def to_unit(self, values: Floats) -> Floats:
        unit = self._one.to_unit(np.sort(values, axis=0).reshape(1, -1)).reshape(values.shape)
        log_above = log_ndtr(-ndtri(unit.clip(0, 1 - 1e-16)))
        return np.asarray(-np.expm1(np.diff(log_above, axis=0, prepend=0) * self._n_left))

    def log_density(self, values: Floats) -> Floats | None:
        if (terms := self._one.log_density(values.reshape(1, -1))) is None:
            return None
        total = terms.reshape(values.shape).sum(axis=0) + gammaln(self.n_dim + 1)
        total[(values[1:] < values[:-1]).any(axis=0)] = -math.inf
        if self.is_discrete:
            # Swapping equal values gives no new order.
            run = np.ones(values.shape[1])
            for is_tie in values[1:] == values[:-1]:
                run = np.where(is_tie, run + 1, 1)
                total -= np.log(run)
        return np.asarray(total)
