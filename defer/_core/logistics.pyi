import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

_Singles = NDArray[np.float32]
N_LOGISTICS: int

def log_odds(
    points: Floats, shares: Floats, centres: Floats, widths: Floats
) -> tuple[Floats, Floats]: ...
def quantiles(targets: Floats, shares: Floats, centres: Floats, widths: Floats) -> Floats: ...
def scored(
    points: _Singles, outputs: _Singles, gradients: _Singles, log_widths: tuple[float, float]
) -> _Singles: ...
