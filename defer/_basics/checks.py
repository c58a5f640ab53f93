"""Checks of plain arguments. An error names the argument, the rule and the value received."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core.grid import CELL_LIMIT
from .typing import Floats

MAX_NAME_LENGTH = 1000
MAX_HINT_NUMBERS = 100_000_000
MAX_NESTING = 64  # of lists, as NumPy reads them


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


def as_number_above(
    name: str, value: object, limit: float, *, least: float = 0, most: float = math.inf
) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(f"{name} must be finite, but is beyond the range of floats") from None
    if not limit < number < math.inf:
        raise ValueError(f"{name} must be finite and above {limit:g}, but got {value!r}")
    if number < least:
        raise ValueError(f"{name} must be at least {least:g}, but got {value!r}")
    if number > most:
        raise ValueError(f"{name} must be at most {most:g}, but got {value!r}")
    return number


def check_name(name: object) -> None:
    """Of a parameter or a blob, as the user gives it. Each block of a checkpoint may repeat it."""
    if isinstance(name, str) and len(name) > MAX_NAME_LENGTH:
        raise ValueError(
            f"a name may have at most {MAX_NAME_LENGTH:,} characters, but {name[:20]!r}... has "
            f"{len(name):,}"
        )


def check_n_hints(hints: object) -> None:
    """Without reading them: a range or a broadcast array can stand for more than memory holds."""
    n_numbers, first = 1, hints
    for _ in range(MAX_NESTING):
        if isinstance(first, list | tuple | range) and first:
            n_numbers, first = n_numbers * len(first), first[0]
    if isinstance(first, np.ndarray):
        n_numbers *= first.size
    if n_numbers > MAX_HINT_NUMBERS:
        raise ValueError(
            f"hints may hold at most {MAX_HINT_NUMBERS:,} numbers, but hold {n_numbers:,}"
        )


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
