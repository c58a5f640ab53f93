from collections.abc import Sequence
from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats, Indices

_Singles = NDArray[np.float32]

def whitener(moments: _Singles, order: Indices, relative: float, absolute: float) -> _Singles: ...

@final
class Matrix:
    entries: _Singles
    inputs: _Singles
    product: _Singles
    scores: _Singles
    at_inputs: _Singles
    gradient: _Singles
    def __new__(cls, entries: Floats, mask: NDArray[np.bool_], n: int) -> Self: ...
    def set_whitening(self, left: _Singles, right: _Singles) -> None: ...
    def apply(self) -> None: ...
    def pull_back(self) -> None: ...
    def set_gradient(self) -> None: ...
    def whiten(self) -> float: ...
    def move(self, rate: float) -> None: ...

@final
class Learner:
    matrices: tuple[Matrix, Matrix, Matrix]
    log_slopes: Floats
    spline_gradient: Floats
    def __new__(
        cls,
        entries: Sequence[Floats],
        masks: Sequence[NDArray[np.bool_]],
        reaches: Floats,
        log_slopes: Floats,
        spline_metric: Floats,
        n: int,
    ) -> Self: ...

@final
class Trainer:
    residuals: Floats
    trust: _Singles
    pulls: _Singles
    def __new__(cls, learners: Sequence[Learner]) -> Self: ...
    def look(self, rows: _Singles, values: Floats, anchors: Floats, batch: Indices) -> float: ...
    def pull_back(self, weights: _Singles) -> None: ...
    def move(self, length: float, spline_gain: float) -> None: ...
