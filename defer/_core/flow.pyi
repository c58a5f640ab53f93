from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

_Real = TypeVar("_Real", np.float32, np.float64)

KNOTS: Floats

def fill_units(inputs: NDArray[_Real], reaches: NDArray[_Real], values: NDArray[_Real]) -> None: ...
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
    stack: NDArray[np.float32],
    slopes: Floats,
    scores: NDArray[np.float32],
    weights: NDArray[np.float32],
) -> tuple[NDArray[np.float32], Floats, Floats]: ...
