"""A density's parameters: which are free, and how the others follow from those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._basics.box import Names, as_names
from .._basics.typing import Floats
from .._families.base import MAX_DIMENSIONS, finite_array
from .._files.container import Record
from .choosing_axes import Domain

# A column is tied to others if a linear function of them leaves this share of its spread.
TIED = 1e-11
# Values that are not whole numbers are discrete if there are this few, each seen this often.
FEW_VALUES, MANY_REPEATS = 40, 20
LARGEST_COUNT = 2.0**40  # larger floats are whole by their own coarseness


@dataclass(frozen=True, eq=False)
class Parameters:
    """Of P columns, D are free. Those that are tied, or fixed, are linear functions of these.

    The rest are derived by code that a density does not have, so are known only by some draws.
    """

    names: Names
    domains: tuple[Domain, ...]
    free: NDArray[np.int64]  # (D,), the discrete ones first
    tied: NDArray[np.int64]  # (T,)
    ties: Floats  # (T, 1 + D): an offset, and a coefficient for each free column
    in_vector: NDArray[np.bool_]  # (P,): part of an entry that was given as a vector

    @cached_property
    def own(self) -> list[int]:
        """The columns that a draw of the density has."""
        return sorted([*self.free.tolist(), *self.tied.tolist()])

    @cached_property
    def derived(self) -> list[int]:
        return sorted(set(range(len(self.domains))) - set(self.own))

    @cached_property
    def bounds(self) -> Floats:
        return np.array([domain[:2] for domain in self.domains], float)

    def names_of(self, columns: Sequence[int]) -> Names:
        return self.names and tuple(self.names[column] for column in columns)

    def completed(self, free: Floats) -> Floats:
        """Rows of the own columns, for free values `(D, n)`."""
        rows = np.empty((free.shape[1], len(self.own)))
        rows[:, self._places[0]] = free.T
        if len(self.tied):
            rows[:, self._places[1]] = self._tied_at(free).clip(*self._tied_limits).T
        return rows

    def free_in(self, rows: Floats) -> tuple[Floats, NDArray[np.bool_] | bool]:
        """From rows of the free, the own or all columns: the free values, and if the ties hold."""
        if rows.shape[1] == len(self.free):
            return rows.T[self.free.argsort().argsort()], True
        places = self._places if rows.shape[1] == len(self.own) else (self.free, self.tied)
        free, tied = rows.T[places[0]], rows.T[places[1]]
        sizes = abs(self.ties[:, :1]) + abs(self.ties[:, 1:]) @ abs(free)
        low, high = self.bounds[self.tied].T[:, :, None]
        holds = (abs(tied - self._tied_at(free)) <= 1e-6 * sizes) & (tied >= low) & (tied <= high)
        return free, holds.all(axis=0)

    def closed_subset(self, columns: Sequence[int], values: Floats | None = None) -> Self | None:
        """These columns alone, in this order, if those that are tied need no other free one.

        With `values`, by free axis, the free columns that are left out are fixed at those.
        """
        is_kept, is_tied = np.isin(self.free, columns), np.isin(self.tied, columns)
        offsets, slopes = self.ties[is_tied, 0], self.ties[is_tied, 1:]
        if values is not None:
            offsets = offsets + slopes[:, ~is_kept] @ values[~is_kept]
        elif slopes[:, ~is_kept].any() or not set(columns) <= set(self.own):
            return None
        free, tied = (
            np.array([columns.index(column) for column in each.tolist()], np.int64)
            for each in (self.free[is_kept], self.tied[is_tied])
        )
        domains = tuple(self.domains[column] for column in columns)
        ties = np.column_stack([offsets, slopes[:, is_kept]])
        return type(self)(
            self.names_of(columns), domains, free, tied, ties, self.in_vector[columns]
        )

    def simplices(self, points: Floats) -> list[list[int]]:
        """The groups of free axes that, with a tied column, are positive and sum to 1."""
        groups = []
        for column, (offset, *slopes) in zip(self.tied, self.ties.tolist(), strict=True):
            axes = np.flatnonzero(slopes)
            members = [column, *self.free[axes]]
            is_plain = not any(any(self.domains[member][2:]) for member in members)
            sums_to_one = np.allclose([offset, *-np.take(slopes, axes)], 1, 0, 1e-6)
            if len(axes) and is_plain and sums_to_one and (points[:, members] >= 0).all():
                groups.append(axes.tolist())
        return groups

    def to_record(self) -> Record:
        flags = [(*d[2:], flag) for d, flag in zip(self.domains, self.in_vector, strict=True)]
        arrays: dict[str, Any] = {
            "bounds": self.bounds,
            "flags": np.array(flags, np.int8),
            "ties": self.ties,
        }
        return Record(
            "parameters", {"names": self.names}, arrays | {"free": self.free, "tied": self.tied}
        )

    @classmethod
    def from_record(cls, record: Record) -> Self:
        n = len(bounds := record.array("bounds", np.float64, None, 2))
        flags = record.array("flags", np.int8, n, 3).astype(bool)
        free, tied = (record.array(name, np.int64, None) for name in ("free", "tied"))
        own = [*free.tolist(), *tied.tolist()]
        if not 1 <= len(free) <= MAX_DIMENSIONS or len(set(own) & set(range(n))) < len(own):
            raise ValueError("its free and tied parameters are malformed")
        domains = [
            Domain(*b, *f) for b, f in zip(bounds.tolist(), flags[:, :2].tolist(), strict=True)
        ]
        if not all(
            d.low <= d.high and (not d.is_periodic or 0 < d.high - d.low < math.inf)
            for d in domains
        ):
            raise ValueError("its bounds are malformed")
        if not isinstance(names := record.fields["names"], list | None):
            raise ValueError("its names are not a list")
        ties = finite_array(record, "ties", len(tied), 1 + len(free))
        return cls(as_names(names, n), tuple(domains), free, tied, ties, flags[:, 2])

    def _tied_at(self, free: Floats) -> Floats:
        return self.ties[:, :1] + self.ties[:, 1:] @ free

    @cached_property
    def _tied_limits(self) -> Floats:
        ends = self.bounds[self.tied].T[:, :, None]
        is_discrete = np.array([self.domains[column].is_discrete for column in self.tied])
        return np.where(is_discrete[:, None], ends, np.nextafter(ends, ends[::-1]))

    @cached_property
    def _places(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Of the free and of the tied columns, among the own."""
        return np.searchsorted(self.own, self.free), np.searchsorted(self.own, self.tied)


def parameters_of(
    points: Floats,
    names: Names,
    domains: Sequence[Domain],
    in_vector: NDArray[np.bool_],
    is_derived: NDArray[np.bool_],
    most_free: int,
) -> Parameters:
    """Each column is free unless it is tied to earlier ones, derived, or beyond `most_free`."""
    origin = points[0]
    basis = np.full((len(points), 1), len(points) ** -0.5)
    free, tied = list[int](), list[int]()
    for column in np.argsort(is_derived, kind="stable").tolist():
        if not np.isfinite(offsets := points[:, column] - origin[column]).all():
            continue
        rest = offsets / (scale := abs(offsets).max() or 1.0)
        for _ in range(2):
            rest = rest - basis @ (basis.T @ rest)
        rounding = 4 * math.ulp(origin[column]) / scale
        if abs(rest).max() <= max(TIED, rounding * bool(free)):
            tied.append(column)
        elif len(free) < most_free and not is_derived[column]:
            free.append(column)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    domains = [
        domain._replace(is_discrete=True) if looks_discrete(points[:, column]) else domain
        for column, domain in enumerate(domains)
    ]
    free.sort(key=lambda column: not domains[column].is_discrete)
    ties = ties_of(points, free, tied)
    return Parameters(
        names, tuple(domains), np.array(free, np.int64), np.array(tied, np.int64), ties, in_vector
    )


def ties_of(points: Floats, free: list[int], tied: list[int]) -> Floats:
    if not tied:
        return np.empty((0, 1 + len(free)))
    inputs, outputs = (points[:, each] - points[0, each] for each in (free, tied))
    scales = abs(inputs).max(axis=0)
    slopes = np.linalg.lstsq(inputs / scales, outputs)[0]
    slopes[abs(slopes) <= 1e-8 * abs(outputs).max(axis=0)] = 0
    slopes = (slopes / scales[:, None]).T
    # So that a copy is a copy, and shares sum to 1, to the last digit.
    slopes = np.where(abs(abs(slopes) - 1) < 1e-9, np.sign(slopes), slopes)
    return np.column_stack([points[0, tied] - slopes @ points[0, free], slopes])


def looks_discrete(values: Floats) -> bool:
    """A prior transform, or a chain, cannot declare that it rounds."""
    values = values[np.isfinite(values)]
    if (values % 1 == 0).all():
        return bool(abs(values).max(initial=0) < LARGEST_COUNT and len(values) and np.ptp(values))
    n_distinct = len(np.unique(values[:20_000]))
    return 1 < n_distinct <= min(FEW_VALUES, len(values) / MANY_REPEATS)
