from typing import Any

from .._basics.typing import Floats

AXIS_DOF: int
AXIS_SCALE: float

def wide_sums(
    points: Floats,
    means: Floats,
    whitening: Floats,
    heights: Floats,
    variance: float,
    dof: int,
    chance: float,
) -> Floats: ...
def square_distances(points: Floats, means: Floats, whitening: Floats) -> Floats: ...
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
