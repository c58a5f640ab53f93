"""The coordinates in which a family lives: each free parameter, mapped to the whole line."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._files.container import Record
from .axis_maps import KINDS, AxisMap, Truncated, Unmapped


class Axis(NamedTuple):
    kind: type[AxisMap]
    low: float
    high: float
    centre: float = 0.0
    width: float = 1.0
    cut: float = math.nan  # of a periodic axis: the values below it move up by one period
    listed: Floats | None = None  # of a discrete axis: its values. Without, all whole numbers.

    @property
    def is_discrete(self) -> bool:
        return self.kind is Unmapped

    @property
    def is_periodic(self) -> bool:
        return not math.isnan(self.cut)

    @property
    def interval(self) -> tuple[float, float]:
        """That the map is given."""
        if self.listed is not None:
            return 0, len(self.listed) - 1
        if self.is_periodic:
            return self.cut, self.cut + (self.high - self.low)
        return self.low, self.high


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Discrete axes come first. Points are columns."""

    axes: tuple[Axis, ...]

    @property
    def limits(self) -> Floats:
        """Of the discrete axes' images."""
        return np.array([a.interval for a in self.axes if a.is_discrete], float).reshape(-1, 2)

    @cached_property
    def edge_images(self) -> Floats:
        """`(2, D, 1)`. They are finite only on an axis whose mass leans on an edge."""
        images = np.tile([[[-math.inf]], [[math.inf]]], (1, len(self.axes), 1))
        for rows, own in self._maps:
            if isinstance(own, Truncated):
                ends = np.array([own.low, own.high])
                images[:, rows] = np.where(np.isinf(ends), ends, [own.forward(x)[0] for x in ends])
        return images

    def take(self, axes: Sequence[int]) -> Self:
        return type(self)(tuple(self.axes[axis] for axis in axes))

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        """The images, and the log of the Jacobian. That is -inf outside the support."""
        is_inside = ((x >= self._low) & (x <= self._high) & np.isfinite(x)).all(axis=0)
        y = x.copy()
        for row, axis in self._special:
            if axis.is_periodic:
                y[row] += np.where(x[row] < axis.cut, axis.high - axis.low, 0)
            elif axis.listed is None:
                is_inside &= x[row] % 1 == 0
            else:
                y[row] = places = np.searchsorted(axis.listed[:-1], x[row])
                is_inside &= axis.listed[places] == x[row]
        y = np.where(
            y <= self._starts, self._edges[0], np.where(y >= self._ends, self._edges[1], y)
        )
        log_slopes = np.zeros(x.shape[1])
        for rows, axis_map in self._maps:
            y[rows], own = axis_map.forward(y[rows])
            log_slopes += own.sum(axis=0)
        is_inside &= np.isfinite(log_slopes)
        if not is_inside.all():
            y[:, ~is_inside], log_slopes[~is_inside] = 0, -math.inf
        return y, log_slopes

    def inverse(self, y: Floats) -> Floats:
        x = np.empty(y.shape)
        for rows, axis_map in self._maps:
            x[rows] = axis_map.inverse(y[rows])
        for row, axis in self._special:
            if axis.is_periodic:
                x[row] -= np.where(x[row] >= axis.high, axis.high - axis.low, 0)
            elif axis.listed is not None:
                x[row] = axis.listed.take(np.nan_to_num(x[row]).astype(np.intp), mode="clip")
        return x.clip(*self._interior, out=x)

    def to_record(self) -> Record:
        arrays = {
            "kinds": np.array([KINDS.index(axis.kind) for axis in self.axes], np.int8),
            "numbers": np.array([axis[1:6] for axis in self.axes], float),
        }
        lists = {f"listed_{k}": a.listed for k, a in enumerate(self.axes) if a.listed is not None}
        return Record("coordinates", {}, arrays | lists)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        kinds, axes = record.array("kinds", np.int8, None).tolist(), []
        numbers = record.array("numbers", np.float64, len(kinds), 5).tolist()
        for k, (kind, (low, high, centre, width, cut)) in enumerate(
            zip(kinds, numbers, strict=True)
        ):
            name = f"listed_{k}"
            listed = record.array(name, np.float64, None) if name in record.arrays else None
            axes.append(axis := Axis(KINDS[kind], low, high, centre, width, cut, listed))
            is_sound = kind >= 0 and low <= high and math.isfinite(centre) and 0 < width < math.inf
            is_sound &= not axis.is_periodic or (low <= cut <= high and high - low < math.inf)
            if listed is not None:
                is_sound &= axis.is_discrete and not axis.is_periodic and len(listed) > 0
                is_sound &= bool(
                    (np.diff(listed) > 0).all() and low <= listed[0] <= listed[-1] <= high
                )
            if not is_sound or axis.is_discrete > axes[max(k - 1, 0)].is_discrete:
                raise ValueError(f"its axis {k} is malformed")
        return cls(tuple(axes))

    @cached_property
    def _maps(self) -> list[tuple[NDArray[np.intp], AxisMap]]:
        numbers = np.array([(*axis.interval, axis.centre, axis.width) for axis in self.axes], float)
        by_kind = [(k, np.flatnonzero([axis.kind is k for axis in self.axes])) for k in KINDS]
        return [(rows, kind(*numbers[rows].T[:, :, None])) for kind, rows in by_kind if len(rows)]

    @cached_property
    def _special(self) -> list[tuple[int, Axis]]:
        return [(k, a) for k, a in enumerate(self.axes) if a.is_periodic or a.is_discrete]

    @cached_property
    def _low(self) -> Floats:
        return np.array([[axis.low] for axis in self.axes], float)

    @cached_property
    def _high(self) -> Floats:
        return np.array([[axis.high] for axis in self.axes], float)

    @cached_property
    def _starts(self) -> Floats:
        return np.array([axis.interval[:1] for axis in self.axes], float)

    @cached_property
    def _ends(self) -> Floats:
        return np.array([axis.interval[1:] for axis in self.axes], float)

    @cached_property
    def _interior(self) -> Floats:
        """A likelihood may be undefined on an edge itself."""
        ends = np.array([self._low, self._high])
        is_discrete = np.array([[axis.is_discrete] for axis in self.axes])
        return np.where(is_discrete, ends, np.nextafter(ends, ends[::-1]))

    @cached_property
    def _edges(self) -> Floats:
        """What stands in for a value at the start or the end of its interval."""
        ends = np.array([self._starts, self._ends])
        takes_ends = np.array([[axis.kind in (Truncated, Unmapped)] for axis in self.axes])
        return np.where(takes_ends, ends, np.nextafter(ends, ends[::-1]))
