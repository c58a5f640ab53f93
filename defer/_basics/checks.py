"""Checks of plain arguments. An error names the argument, the rule and the value received."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.grid import CELL_LIMIT
from .typing import Floats


def as_count(name: str, value: object, *, least: int = 1, most: int = CELL_LIMIT) -> int:
    """Accept any whole number, 1e5 included."""
    if type(value) is int and least <= value <= most:
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, but got {value!r}")
    if value > most:  # type: ignore[operator]
        raise ValueError(f"{name} must be at most {most:,}, but got {value!r}")
    if value < least or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}")
    return int(float(value))


def as_number_above(name: str, value: object, limit: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}")
    if not limit < float(value) < math.inf:
        raise ValueError(f"{name} must be finite and above {limit:g}, but got {value!r}")
    return float(value)


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}")
    return bool(value)


def as_floats(name: str, value: object) -> Floats:
    try:
        array = np.asarray(value)
        if array.dtype.kind in "fiub" or (array.dtype.kind == "O" and None not in array):
            return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        pass
    raise TypeError(f"{name} must be an array of real numbers, but got {value!r:.200}")


def as_numbers(name: str, value: object) -> NDArray[Any]:
    """As `as_floats`, but whole numbers and booleans keep their type, and a masked value is NaN."""
    floats = as_floats(name, value)
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), math.nan, floats)  # type: ignore[call-overload]
    return array if (array := np.asarray(value)).dtype.kind in "biu" else floats


def as_points(name: str, value: ArrayLike, n_dim: int) -> tuple[Floats, tuple[int, ...]]:
    """The points as contiguous rows, and the shape that one result a point should take."""
    points = as_floats(name, value)
    if n_dim == 1 and points.ndim <= 1:
        points = points[..., None]
    if points.ndim == 0 or points.shape[-1] != n_dim:
        raise ValueError(
            f"{name} must have shape ({n_dim},) or (..., {n_dim}), but got shape {points.shape}"
        )
    return np.require(points.reshape(-1, n_dim), requirements=["C", "A"]), points.shape[:-1]


def call_vectorised(name: str, function: Callable[[Floats], Any], points: Floats) -> NDArray[Any]:
    """The function's values, one row a point."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, but got {function!r:.200}")
    n = len(points)
    try:
        returned = function(points.copy())
    except (IndexError, TypeError, ValueError) as error:
        error.add_note(f"{name} must be vectorised: its argument had shape {points.shape}.")
        raise
    values = np.asarray(returned)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must return an array of numbers, but got {returned!r:.200}")
    if np.ma.is_masked(returned):
        values = np.where(np.ma.getmaskarray(returned), math.nan, values)
    if values.shape == () and n == 1:
        return values[None]  # SciPy's distributions squeeze a batch of one
    if values.shape[:1] != (n,):
        raise ValueError(
            f"{name} must be vectorised, and return one value or row a point: for points of shape "
            f"{points.shape} it returned shape {values.shape}"
        )
    return values
