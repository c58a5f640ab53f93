"""The user's bounds, and the names of their axes."""

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.grid import DIMENSION_LIMIT, finest_level
from .checks import as_floats, as_points, check_name
from .typing import BoundsLike, Floats

Names: TypeAlias = tuple[str, ...] | None

MOST_PAIRS_READ = 10_000


@dataclass(frozen=True, eq=False)
class Box:
    lower: Floats
    upper: Floats
    names: Names

    @property
    def n_dim(self) -> int:
        return len(self.lower)

    def to_unit(self, name: str, points: ArrayLike) -> Floats:
        """Rows of the unit cube, for points that must lie in the box."""
        rows, _ = as_points(name, points, self.n_dim)
        outside = ~((rows >= self.lower) & (rows <= self.upper))
        if outside.any():
            row, axis = np.argwhere(outside)[0]
            raise ValueError(
                f"{name} must lie in the box, but {rows[row].tolist()} is outside "
                f"[{self.lower[axis]}, {self.upper[axis]}] on {axis_label(self.names, axis)}"
            )
        with np.errstate(under="ignore"):
            return (rows - self.lower) / (self.upper - self.lower)


def axis_label(names: Names, axis: int) -> str:
    return f"axis {axis}" if names is None else f"axis {names[axis]!r}"


def as_names(names: Iterable[object] | None, n_dim: int) -> Names:
    if names is None:
        return None
    checked = []
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"the name of an axis must be a string, but got {name!r}")
        checked.append(str(name))
    if not len(checked) == len(set(checked)) == n_dim:
        raise ValueError(f"{n_dim} axes need {n_dim} different names, but got {checked}")
    return tuple(checked)


def check_n_dim(n_dim: int) -> None:
    if not 1 <= n_dim <= DIMENSION_LIMIT:
        raise ValueError(f"defer takes 1 to {DIMENSION_LIMIT} dimensions, but got {n_dim}")


def as_pair(label: str, value: object) -> Floats:
    """The bounds of the axis with this label, their values not yet checked."""
    name = f"the bounds of {label}"
    if (pair := as_floats(name, value)).shape != (2,):
        raise ValueError(f"{name} must be (low, high), not {value!r:.200}")
    return pair


def as_pairs(bounds: object) -> Floats:
    """Bounds in any accepted form as a (D, 2) array, their values not yet checked."""
    if isinstance(bounds, Mapping):
        for name in bounds:
            check_name(name)
        bounds = [as_pair(f"axis {name!r}", pair) for name, pair in bounds.items()]
    elif hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # scipy.optimize.Bounds, recognised without the cost of importing it.
        bounds = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1)
    elif isinstance(bounds, Iterable) and not isinstance(bounds, np.ndarray | str):
        # An endless iterator must not fill memory.
        bounds = list(itertools.islice(bounds, MOST_PAIRS_READ))
        if len(bounds) == MOST_PAIRS_READ:
            raise ValueError(
                f"defer takes 1 to {DIMENSION_LIMIT} dimensions, but got {len(bounds):,} or more"
            )
    pairs = as_floats("bounds", bounds)
    if pairs.shape == (2,):
        pairs = pairs[None]
    if pairs.size == 0:
        check_n_dim(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(
            f"bounds must be one (low, high) pair an axis, (D, 2), but got shape {pairs.shape}"
        )
    return pairs


def as_box(bounds: BoundsLike) -> Box:
    pairs = as_pairs(bounds)
    return checked_box(pairs, bounds.keys() if isinstance(bounds, Mapping) else None)


def checked_box(pairs: Floats, names: Iterable[object] | None) -> Box:
    check_n_dim(len(pairs))
    box = Box(pairs[:, 0].copy(), pairs[:, 1].copy(), as_names(names, len(pairs)))
    for axis, (low, high) in enumerate(pairs.tolist()):
        if fault := interval_fault(low, high):
            raise ValueError(f"the bounds ({low}, {high}) of {axis_label(box.names, axis)} {fault}")
    return box


def interval_fault(low: float, high: float) -> str | None:
    if math.isnan(low) or math.isnan(high):
        return "hold a NaN"
    if math.isinf(low) or math.isinf(high):
        return (
            "are infinite; for an unbounded parameter use defer.infer with a prior, "
            "such as scipy.stats.norm"
        )
    if low > high:
        return "are reversed; give (low, high)"
    if low == high:
        return (
            "are equal; for a fixed parameter give defer.infer a number as its prior, "
            "or fix it inside the function"
        )
    if math.isinf(high - low):
        return "are further apart than the largest float; rescale the axis"
    if finest_level(low, high) < 1:
        return "are too close for floats to divide; shift or rescale the axis"
    return None
