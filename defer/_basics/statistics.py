"""The queries that any weighted draws can answer."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .axes import as_probabilities, as_sub_box
from .box import Names
from .checks import call_vectorised
from .columns import Column, covariance
from .typing import BoundsLike, Floats


class DrawStatistics:
    if TYPE_CHECKING:

        @property
        def names(self) -> Names: ...
        @property
        def n_dim(self) -> int: ...
        @property
        def _rows(self) -> Floats: ...
        @property
        def _weights(self) -> Floats: ...
        @property
        def _columns(self) -> list[Column]: ...

    def mean(self) -> Floats:
        """The mean, `(D,)`."""
        return np.array([column.mean for column in self._columns])

    def cov(self) -> Floats:
        """The covariance, `(D, D)`."""
        return covariance(self._columns)

    def var(self) -> Floats:
        """The variance of each parameter, `(D,)`."""
        with np.errstate(under="ignore", over="ignore"):
            return np.square(self.std())

    def std(self) -> Floats:
        """The standard deviation of each parameter, `(D,)`."""
        return np.array([column.std for column in self._columns])

    def quantile(self, q: ArrayLike) -> Floats:
        """Quantiles of each parameter: `(D,)` for one level, `(len(q), D)` for several.

        They rise with `q`, so those of a periodic parameter may pass an end of its range.
        """
        levels = as_probabilities(q)
        return np.stack([column.quantile(levels) for column in self._columns], axis=-1)

    def expect(self, g: Callable[[Floats], Any]) -> Any:
        """The mean of `g`, which maps points `(n, D)` to `(n,)` or `(n, ...)`."""
        has_weight = self._weights > 0
        values = call_vectorised("g", g, self._rows[has_weight])
        with np.errstate(all="ignore"):
            return np.tensordot(self._weights[has_weight], values, axes=1)[()]

    def probability(self, bounds: "BoundsLike | Mapping[Any, ArrayLike]") -> float:
        """The probability of a box. A mapping may name only some parameters."""
        limits = as_sub_box(bounds, self.names, self.n_dim)
        is_limited = (limits != (-math.inf, math.inf)).any(axis=1)
        points, (lower, upper) = self._rows[:, is_limited], limits[is_limited].T
        is_inside = ((points >= lower) & (points <= upper)).all(axis=1)
        return min(float(self._weights[is_inside].sum()), 1.0)
