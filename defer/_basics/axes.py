"""Axes given by index or by name, and parts of a box given in terms of them."""

import math
import numbers
import sys
from collections.abc import Iterable, Mapping

import numpy as np

from .box import Names, as_pair, as_pairs, axis_label
from .checks import as_floats
from .typing import Floats


def as_axis(dim: object, names: Names, n_dim: int) -> int:
    """An index from 0. Negative indices count from the end."""
    if isinstance(dim, str):
        if names is None:
            raise ValueError(
                f"unknown axis {dim!r}: these axes have no names, so use an index from 0 to "
                f"{n_dim - 1}"
            )
        if dim not in names:
            raise ValueError(f"unknown axis {dim!r}: the axes are {', '.join(map(repr, names))}")
        return names.index(dim)
    if isinstance(dim, bool) or not isinstance(dim, numbers.Integral):
        raise TypeError(f"an axis must be an index or a name, but got {dim!r:.200}")
    if not -n_dim <= int(dim) < n_dim:
        raise ValueError(f"unknown axis {dim}: the axes are 0 to {n_dim - 1}")
    return int(dim) % n_dim


def as_axes(dims: object, names: Names, n_dim: int) -> list[int]:
    """One axis, or one or more different axes in the order given."""
    if isinstance(dims, np.ndarray):
        dims = dims.tolist()
    if isinstance(dims, set | frozenset):
        raise TypeError(f"axes need an order: give a list, not the set {dims!r:.200}")
    several = isinstance(dims, Iterable) and not isinstance(dims, str | bytes)
    axes = [as_axis(dim, names, n_dim) for dim in (dims if several else [dims])]  # type: ignore[attr-defined]
    if not axes:
        raise ValueError("at least one axis is needed, but got none")
    for axis in axes:
        if axes.count(axis) > 1:
            raise ValueError(f"{axis_label(names, axis)} is given more than once")
    return axes


def as_sub_box(bounds: object, names: Names, n_dim: int) -> Floats:
    """Limits `(D, 2)` with low <= high. They are infinite on the axes that a mapping leaves out."""
    if isinstance(bounds, Mapping):
        limits = np.tile([-math.inf, math.inf], (n_dim, 1))
        axes = as_axes(list(bounds), names, n_dim) if bounds else []
        for axis, pair in zip(axes, bounds.values(), strict=True):
            limits[axis] = as_pair(axis_label(names, axis), pair)
    else:
        limits = as_pairs(bounds).copy()
        if len(limits) != n_dim:
            raise ValueError(
                f"bounds must have a pair for each of the {n_dim} axes, but got {len(limits)}; "
                "to limit only some axes, give a mapping such as {0: (low, high)}"
            )
    for axis, (low, high) in enumerate(limits.tolist()):
        if not low <= high:
            fault = "are reversed; give (low, high)" if low > high else "hold a NaN"
            raise ValueError(f"the bounds ({low}, {high}) of {axis_label(names, axis)} {fault}")
    return limits


def overlap_with_box(bounds: object, names: Names, box: Floats) -> Floats:
    """The part `(D, 2)` of a box that lies within a sub-box. It must have a volume."""
    limits = as_sub_box(bounds, names, len(box))
    overlap = np.clip(limits, box[:, :1], box[:, 1:])
    for axis, (low, high) in enumerate(overlap.tolist()):
        if high - low < sys.float_info.min:
            asked = tuple(limits[axis].tolist())
            advice = "; to fix an axis at a value, use conditional" * (asked[0] == asked[1])
            raise ValueError(
                f"the bounds {asked} of {axis_label(names, axis)} leave nothing of its range "
                f"{tuple(box[axis].tolist())}{advice}"
            )
    return overlap


def as_slice(values: object, names: Names, box: Floats) -> tuple[Floats, list[int]]:
    """A box `(D, 2)` narrowed to a single value on some axes, and the axes that stay free."""
    if not isinstance(values, Mapping):
        raise TypeError(
            f"values must map axes to numbers, as {{0: 1.5}} does, but got {values!r:.200}"
        )
    fixed = as_axes(list(values), names, len(box)) if values else []
    if len(fixed) == len(box):
        raise ValueError("a conditional must leave an axis free; for one point, use log_density")
    limits = box.copy()
    for axis, given in zip(fixed, values.values(), strict=True):
        name = f"the value of {axis_label(names, axis)}"
        if (value := as_floats(name, given)).shape != ():
            raise ValueError(
                f"{name} must be one number, but got {given!r:.200}; for a range, use restrict"
            )
        low, high = box[axis].tolist()
        if not low <= value <= high:
            raise ValueError(f"{name}, {value}, lies outside its bounds ({low}, {high})")
        limits[axis] = value
    return limits, [axis for axis in range(len(box)) if axis not in fixed]


def check_separate(a: list[int], b: list[int], names: Names) -> None:
    if shared := set(a) & set(b):
        raise ValueError(
            f"{axis_label(names, min(shared))} is in both groups, which makes their "
            "mutual information infinite"
        )


def matching_axes(names: Names, n_dim: int, other_names: Names, other_n_dim: int) -> list[int]:
    """For each axis, that of the other function: by name, if both have names."""
    if other_n_dim != n_dim:
        raise ValueError(
            f"a divergence needs the same axes on both sides, but got {n_dim} and "
            f"{other_n_dim} axes; take a marginal first"
        )
    if not (names and other_names):
        return list(range(n_dim))
    if set(names) != set(other_names):
        raise ValueError(
            f"a divergence needs the same axes on both sides, but got {names} and {other_names}"
        )
    return [other_names.index(name) for name in names]


def as_probabilities(q: object) -> Floats:
    """The levels of quantiles, in the shape given."""
    levels = as_floats("q", q)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must lie between 0 and 1, but got {q!r:.200}")
    return levels


def as_level(name: str, value: object) -> float:
    """The probability of an interval."""
    level = as_floats(name, value)
    if level.shape != () or not 0 < level < 1:
        raise ValueError(
            f"{name} must lie above 0 and below 1, as 0.95 does, but got {value!r:.200}"
        )
    return float(level)


def display_names(names: Names, n_dim: int) -> tuple[str, ...]:
    """What tables and plots call the axes."""
    return names or tuple(f"x{axis}" for axis in range(n_dim))
