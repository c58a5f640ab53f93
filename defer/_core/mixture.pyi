from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

def mixture_sums(
    points: Floats, means: Floats, whitening: Floats, heights: Floats, dof: int
) -> tuple[Floats, Floats]: ...
def square_distances(points: Floats, means: Floats, whitening: Floats) -> Floats: ...
def nearest_components(points: Floats, means: Floats, whitening: Floats) -> NDArray[np.intp]: ...
def residual_sums(
    points: Floats,
    means: Floats,
    whitening: Floats,
    heights: Floats,
    volumes: Floats,
    target: Floats,
    background: Floats,
) -> tuple[Floats, Floats, Floats, Floats, Floats]: ...
def log_mixture(
    points: Floats, means: Floats, whitening: Floats, log_heights: Floats, with_shares: bool = False
) -> tuple[Floats, Any]: ...
def whitened_moments(
    points: Floats,
    means: Floats,
    whitening: Floats,
    shares: Floats,
    weights: Floats,
    least_share: float,
) -> Floats: ...
