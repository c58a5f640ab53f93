from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

_Real = TypeVar("_Real", np.float32, np.float64)
_Reals = NDArray[np.floating[Any]]

KNOTS: Floats

def fill_units(inputs: _Reals, reaches: _Reals, values: _Reals) -> None: ...
def apply_maps(
    directions: NDArray[_Real],
    outputs: NDArray[_Real],
    slopes: Floats,
    heights: Floats,
    farthest: float,
) -> tuple[NDArray[_Real], NDArray[_Real]]: ...
def scales_of(outputs: Floats) -> Floats: ...
def invert_splines(images: Floats, slopes: Floats, heights: Floats) -> Floats: ...
def pull_back_maps(
    stack: _Reals, slopes: Floats, scores: _Reals, weights: _Reals
) -> tuple[_Reals, Floats, Floats]: ...
