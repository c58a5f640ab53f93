"""Names for the types that the public functions take and return."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import scipy.optimize

Floats: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Axis: TypeAlias = int | np.integer[Any] | str
Axes: TypeAlias = Axis | Sequence[Axis] | NDArray[np.integer[Any]]
Count: TypeAlias = int | float | np.integer[Any]
BoundsLike: TypeAlias = "ArrayLike | Mapping[str, ArrayLike] | scipy.optimize.Bounds[Any, Any]"
LogDensity: TypeAlias = "Callable[[Any], Any] | scipy.LowLevelCallable[Any, Any]"
OnNan: TypeAlias = Literal["raise", "zero"]
PathLike: TypeAlias = str | os.PathLike[str]
RngLike: TypeAlias = (
    int
    | np.integer[Any]
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)
