from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

_Real = TypeVar("_Real", np.float32, np.float64)

KNOTS: Floats

def apply_splines(
    points: NDArray[_Real], slopes: Floats, heights: Floats
) -> tuple[NDArray[_Real], NDArray[_Real]]: ...
def invert_splines(images: Floats, slopes: Floats, heights: Floats) -> Floats: ...
def pull_back_splines(
    points: NDArray[np.float32],
    slopes: Floats,
    scores: NDArray[np.float32],
    weights: NDArray[np.float32],
) -> tuple[NDArray[np.float32], Floats, Floats]: ...
