"""A prior that is a product of independent entries."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._basics.box import Names, axis_label
from ..._basics.checks import as_floats, as_points
from ..._basics.typing import Flags, Floats
from .base import Earlier, Entry, Layout, Prior
from .earlier import FromDensity
from .entries import Fixed
from .joint import OrderStatistics
from .laws import Scalars
from .naming import periodic_indices
from .pseudo import FlatInterval, FlatLines
from .uniform import Uniforms, box_log_density, interior


class Placed(NamedTuple):
    entry: Entry
    axes: NDArray[np.intp]
    columns: NDArray[np.intp]


class ProductPrior(Prior):
    def __init__(
        self,
        entries: list[Entry],
        names: Names,
        layout: Layout | None,
        periodic: Any,
        copies: Mapping[int, int],
    ) -> None:
        """`copies` gives, for each column that repeats another, that other column."""
        self.names, self.layout, self._copies = names, layout, dict(copies)
        self._entries, self._placed = entries, list[Placed]()
        self.n_dim = n_columns = 0
        for entry in entries:
            axes, columns = np.arange(entry.n_dim), np.arange(len(entry.support))
            if entry.n_dim:
                self._placed.append(Placed(entry, self.n_dim + axes, n_columns + columns))
            self.n_dim, n_columns = self.n_dim + len(axes), n_columns + len(columns)
        if not self.n_dim:
            raise ValueError("every parameter of the prior is fixed; at least one must be free")
        self._groups = grouped(self._placed)
        self._fitted = [each for each in self._groups if hasattr(each.entry, "log_correction")]
        self.is_box = not copies and all(isinstance(each, Uniforms | Fixed) for each in entries)

        self.support = np.vstack([entry.support for entry in entries])
        self.discrete_columns = np.concatenate([entry.discrete_columns for entry in entries])
        self.furthest_scores = np.hstack([entry.furthest for entry in entries])
        self._free_columns = np.concatenate([each.columns for each in self._placed])
        # The column that each axis is named after.
        leading = [int(k) for entry, _, columns in self._placed for k in columns[entry.leading]]
        self.free_names = names and tuple(names[column] for column in leading)
        self.is_unbounded = np.concatenate([each.entry.is_unbounded for each in self._placed])
        self.earlier = tuple(
            Earlier(columns.astype(np.int64), entry.model)
            for entry, _, columns in self._placed
            if isinstance(entry, FromDensity)
        )
        self.ordered_columns = np.zeros(n_columns, bool)
        self.has_flat = any(isinstance(each, FlatInterval | FlatLines) for each in entries)
        places = np.full((n_columns, 2), math.nan)
        for entry, _, columns in self._placed:
            self.ordered_columns[columns[1:]] = isinstance(entry, OrderStatistics)
            if isinstance(entry, FlatLines):
                places[columns], self.flat_places = entry.places, places
        # A density wraps its own angles, which are then no axes of the cube.
        wrapped, self.periodic_columns = np.zeros((2, n_columns), bool)
        for columns, model in self.earlier:
            wrapped[columns] = [
                model.parameters.domains[k].is_periodic for k in model.parameters.own
            ]
        self._periodic = periodic_indices(periodic, names, layout, n_columns, leading)
        for column in self._periodic:
            if not wrapped[column := self._copies.get(column, column)]:
                self._check_periodic(column)
                self.periodic_columns[column] = True
        self.is_periodic = self.periodic_columns[leading]
        self.periodic_columns |= wrapped
        for array in (self.support, self.discrete_columns, self.periodic_columns):
            array[list(copies)] = array[list(copies.values())]
        limits = np.where(self.discrete_columns[:, None], self.support, interior(self.support))
        self._lowest, self._highest = limits.T[:, :, None]

    def _check_periodic(self, column: int) -> None:
        entry = next((each.entry for each in self._placed if column in each.columns), None)
        if entry is None:
            fault = "is fixed"
        elif entry.is_discrete:
            fault = "is discrete"
        elif not isinstance(entry, Uniforms | Scalars | FlatInterval | FlatLines):
            fault = "is part of a joint entry"
        elif np.isinf(entry.support).any():
            fault = "is unbounded; give it a prior over one period, such as (0, 2 * np.pi)"
        else:
            return
        raise ValueError(f"{axis_label(self.names, column)} cannot be periodic: its prior {fault}")

    def parameters(self, z: Floats) -> Floats:
        if z.shape[1] == 0:
            return np.empty((0, len(self.support)))
        values = np.repeat(self.support[:, :1], z.shape[1], axis=1)
        with np.errstate(all="ignore"):
            for entry, axes, columns in self._groups:
                values[columns] = entry.from_z(z[axes])
        if self._copies:
            values[list(self._copies)] = values[list(self._copies.values())]
        values[np.isinf(values)] = np.nan
        return np.ascontiguousarray(values.clip(self._lowest, self._highest, out=values).T)

    def is_usable(self, points: Floats) -> Flags:
        is_finite = np.isfinite(points)
        is_usable = np.ones(len(points), bool)
        if not is_finite.all():  # seldom, and far slower to find by row
            is_usable &= is_finite.all(axis=1)
        with np.errstate(all="ignore"):
            for entry, _, columns in self._fitted:
                is_usable &= np.asarray(entry.log_density(points.T[columns])) > -math.inf
        return is_usable

    def log_density(self, points: Floats) -> Floats | None:
        if self.is_box:
            return np.full(len(points), box_log_density(self.support))
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for entry, _, columns in self._groups:
                if (term := entry.log_density(points.T[columns])) is None:
                    return None
                total += term
        return total

    def log_correction(self, z: Floats, points: Floats) -> Floats | None:
        if not self._fitted:
            return None
        total = np.zeros(len(points))
        with np.errstate(all="ignore"):
            for entry, axes, columns in self._fitted:
                total += entry.log_correction(z[axes], points.T[columns])  # type: ignore[attr-defined]
        return total

    def around(self, values: Floats, is_sample: bool) -> "ProductPrior":
        """The same prior, with its flat lines centred on values `(P, n)`, NaN where unknown."""
        return self._with_lines(lambda line, column: line.around(values[column], is_sample))

    def placed_at(self, places: Floats) -> "ProductPrior":
        """The same prior, with these `flat_places`."""
        return self._with_lines(lambda line, column: FlatLines(line.support, places[column]))

    def _with_lines(self, new: Callable[[FlatLines, int], FlatLines]) -> "ProductPrior":
        lines: dict[Entry, Entry] = {
            entry: new(entry, columns[0])
            for entry, _, columns in self._placed
            if isinstance(entry, FlatLines)
        }
        entries = [lines.get(entry, entry) for entry in self._entries]
        return ProductPrior(entries, self.names, self.layout, self._periodic, self._copies)

    def hinted_values(self, hints: ArrayLike) -> Floats:
        """`(P, n)`. A hint lists every parameter, or only those that are not fixed."""
        free = self._free_columns
        has_all = as_floats("hints", hints).shape[-1:] not in ((len(free),), ())
        has_all &= len(free) < len(self.support)
        points, _ = as_points("hints", hints, len(self.support) if has_all else len(free))
        values = np.zeros((len(self.support), len(points)))
        values[free] = points.T[free] if has_all else points.T
        for column in free:
            if not (is_inside := self._is_inside(values, [column])).all():
                low, high = self.support[column]
                raise ValueError(
                    f"hints must lie within the prior, but {values[column, ~is_inside][0]} is "
                    f"outside [{low}, {high}] on {axis_label(self.names, column)}"
                )
        return values

    def unit_hints(self, hints: ArrayLike) -> Floats:
        unit = self._to_unit(values := self.hinted_values(hints), self._placed)
        if (is_outside := np.isnan(unit).any(axis=1)).any():
            raise ValueError(
                "hints must lie within the prior, but it is zero at "
                f"{values[self._free_columns][:, is_outside][:, 0].tolist()}"
            )
        return unit

    def matched_values(self, points: Floats, names: Names) -> Floats:
        """`(P, n)`, from the draws of an earlier model. A parameter that it lacks is NaN."""
        if names and self.names:
            sources = {k: names.index(name) for k, name in enumerate(self.names) if name in names}
        elif points.shape[1] == len(self._free_columns):  # as from a box without the fixed ones
            sources = {int(column): k for k, column in enumerate(self._free_columns)}
        else:
            sources = {k: k for k in range(min(points.shape[1], len(self.support)))}
        values = np.full((len(self.support), len(points)), math.nan)
        values[list(sources)] = points.T[list(sources.values())]
        return values

    def unit_points(self, points: Floats, names: Names) -> Floats:
        is_lacking = np.isnan(values := self.matched_values(points, names))
        known = [each for each in self._placed if not is_lacking[each.columns].all(axis=1).any()]
        if not known:
            return np.empty((0, self.n_dim))
        is_inside = self._is_inside(values, [k for each in known for k in each.columns])
        unit = self._to_unit(values[:, is_inside], known)
        return unit[~np.isnan(unit).any(axis=1)]

    def _is_inside(self, values: Floats, columns: list[Any]) -> Flags:
        rows, (low, high) = values[columns], self.support[columns].T[:, :, None]
        return np.asarray(((rows >= low) & (rows <= high) & np.isfinite(rows)).all(axis=0))

    def _to_unit(self, values: Floats, known: list[Placed]) -> Floats:
        unit = np.full((self.n_dim, values.shape[1]), 0.5)
        with np.errstate(all="ignore"):
            for entry, axes, columns in grouped(known) if values.size else ():
                unit[axes] = entry.to_unit(values[columns])
        return np.ascontiguousarray(unit.T.clip(0, 1))


def grouped(placed: list[Placed]) -> list[Placed]:
    """The same entries, with those that share a law merged, since each call has its overhead."""
    groups: dict[Hashable, list[Placed]] = {}
    for k, each in enumerate(placed):
        is_one_kind = isinstance(each.entry, Uniforms | FlatLines)
        key = type(each.entry) if is_one_kind else getattr(each.entry, "law", k)
        groups.setdefault(key, []).append(each)
    merged = []
    for members in groups.values():
        entries, axes, columns = zip(*members, strict=True)
        if isinstance(entry := entries[0], Uniforms):
            entry = Uniforms([each.support for each in entries])
        elif isinstance(entry, FlatLines):
            entry = FlatLines([e.support for e in entries], [e.places for e in entries])
        elif isinstance(entry, Scalars):
            entry = Scalars(entry.law, [e.loc for e in entries], [e.scale for e in entries])
        merged.append(Placed(entry, np.concatenate(axes), np.concatenate(columns)))
    return merged
