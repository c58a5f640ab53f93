"""A prior that is a function from the unit cube to the parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..._basics.box import axis_label
from ..._basics.checks import as_points
from ..._basics.typing import Flags, Floats
from .base import FURTHEST_Z, Prior, check_size
from .cube_function import CubeFunction
from .faces import derived_columns, edges_of, gradients_at
from .naming import as_list, check_same_names, given_names, laid_out, periodic_indices

# Beyond this z, the cube's coordinate rounds to 1.
FURTHEST_Z_FROM_ONE = 8.1
# A NaN nearer than this may be a hole in the prior, with more of the prior beyond it.
TAIL_Z = 6.0
# Enough to meet, nine times in ten, a region of 1% in which a value is undefined.
N_PROBES = 256


class TransformPrior(Prior):
    is_box = False

    def __init__(
        self,
        transform: Callable[[Floats], Any],
        n_dim: int,
        vectorized: bool | None,
        names: Any,
        periodic: Any,
    ) -> None:
        check_size(n_dim)
        self.n_dim = n_dim
        self._function = CubeFunction(transform, n_dim, may_batch=vectorized is not False)
        probes = np.random.default_rng(1).random((N_PROBES, n_dim))
        points = self._function(probes)
        n_columns = points.shape[1]
        check_size(n_dim, n_columns)
        if (sizes := self._function.sizes) is None:
            self.names, self.layout = given_names(names, [None] * n_columns)
        else:
            self.names, self.layout = laid_out(list(sizes), list(sizes.values()))
            check_same_names(names, self.names, self.layout)
        self.free_names = self.names if n_columns == n_dim else None
        # Which values are derived is not declared. Those needed are taken to be the first D,
        # passing over any that are undefined more often. Should the likelihood need one of the
        # rest, it meets the NaN and the run says so, which is safer than to drop the point.
        self._needed = np.argsort((~np.isfinite(points)).sum(axis=0), kind="stable")[:n_dim]
        self._check_defined(probes, points)
        self.support = np.tile([-math.inf, math.inf], (n_columns, 1))
        self.is_unbounded, self.is_periodic = np.zeros((2, n_dim), bool)
        self.discrete_columns = np.zeros(n_columns, bool)
        self.periodic_columns = np.zeros(n_columns, bool)
        usable = probes[self.is_usable(points)]
        central = usable[np.argsort(np.abs(usable - 0.5).max(axis=1))[:2]]
        with np.errstate(all="ignore"):
            self.furthest_scores = np.array(
                [[self._furthest(central, k, side) for k in range(n_dim)] for side in (-1, 1)]
            )
            self._set_periodic(periodic, central)
            gradients = gradients_at(self._tried, central)
            self.derived_columns = derived_columns(gradients, points)
            self.edges = edges_of(
                self._tried, central[0], gradients[0], self.furthest_scores, points
            )

    def _check_defined(self, probes: Floats, points: Floats) -> None:
        is_usable, is_nan = self.is_usable(points), np.isnan(points[:, self._needed]).any(axis=1)
        if is_usable.mean() < 0.1:
            raise ValueError(
                f"the prior transform gave {points[~is_usable][0].tolist()!s:.300} at "
                f"{probes[~is_usable][0].tolist()}, and is not finite on nearly all of the cube"
            )
        if is_nan.any():
            warnings.warn(
                f"the prior transform gave NaN at {is_nan.sum()} of {N_PROBES} random points, such "
                f"as {probes[is_nan][0].tolist()}. Such points count as zero likelihood, and the "
                "rest of the prior is not renormalised.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _along(self, bases: Floats, axis: int, coordinate: float) -> Floats:
        """The parameters with one coordinate moved. They are NaN if the transform raises."""
        unit = bases.copy()
        unit[:, axis] = coordinate
        return self._tried(unit)

    def _tried(self, unit: Floats) -> Floats:
        try:
            return self._function(unit)
        except Exception:
            return np.full((len(unit), len(self.support)), np.nan)

    def _furthest(self, bases: Floats, axis: int, side: int) -> float:
        def holds(distance: float) -> bool:
            points = self._along(bases, axis, float(ndtr(side * distance)))[:, self._needed]
            has_failed = np.isinf(points) if distance <= TAIL_Z else ~np.isfinite(points)
            return not has_failed.any(axis=1).all()

        good, bad = 0.0, FURTHEST_Z if side < 0 else FURTHEST_Z_FROM_ONE
        if holds(bad):
            return bad
        while bad - good > 0.1:
            middle = (good + bad) / 2
            good, bad = (middle, bad) if holds(middle) else (good, middle)
        return good

    def _set_periodic(self, periodic: Any, bases: Floats) -> None:
        """An index is an axis of the cube, and a name is a column, so pair them up by trial."""
        if periodic is None:
            return
        items = as_list("periodic", periodic)
        names = [item for item in items if isinstance(item, str)]
        others = [item for item in items if not isinstance(item, str)]
        axes = periodic_indices(others, None, None, self.n_dim, range(self.n_dim))
        columns = periodic_indices(names, self.names, self.layout, len(self.support), ())
        self.is_periodic[axes] = True
        for axis in range(self.n_dim) if columns else axes:
            coordinates = 0, 0.3, 0.6, 1
            values = np.array([self._along(bases, axis, each) for each in coordinates])
            rises = np.diff(values[:, 0], axis=0)
            is_angle = (rises > 0).all(axis=0) | (rises < 0).all(axis=0)
            is_angle &= np.isfinite(values[:, 0]).all(axis=0)
            is_angle &= np.isclose(values[:, 0], values[:, 1], 1e-12, 0).all(axis=0)
            angles = np.flatnonzero(is_angle).tolist()
            chosen = [column for column in angles if column in columns]
            if not chosen and axis in axes:
                chosen = [axis] if axis in angles else angles[:1]
            for column in chosen:
                self.is_periodic[axis] = self.periodic_columns[column] = True
                self.support[column] = np.sort(values[[0, -1], 0, column])
        for column in columns:
            if not self.periodic_columns[column]:
                raise ValueError(
                    f"{axis_label(self.names, column)} cannot be periodic by name: it is not a "
                    "bounded, monotone function of one axis of the cube. Give that axis's index."
                )

    def parameters(self, z: Floats) -> Floats:
        if z.shape[1] == 0:
            return np.empty((0, len(self.support)))
        return self._function(np.ascontiguousarray(ndtr(z.T)))

    def is_usable(self, points: Floats) -> Flags:
        return np.asarray(np.isfinite(points[:, self._needed]).all(axis=1))

    def unit_hints(self, hints: ArrayLike) -> Floats:
        points, _ = as_points("hints", hints, self.n_dim)
        if not ((points >= 0) & (points <= 1)).all():
            raise ValueError(
                "a prior transform cannot be inverted, so its hints must be points of the unit "
                f"cube, but got {hints!r:.200}"
            )
        return points
