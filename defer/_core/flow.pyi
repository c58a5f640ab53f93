from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

__pyx_capi__: dict[str, object]
KNOTS: Floats

@final
class Passage:
    def __new__(
        cls,
        linear: Floats,
        hidden: Floats,
        output: Floats,
        degrees: NDArray[np.int64],
        reaches: Floats,
        slopes: Floats,
    ) -> Self: ...
    def forward(self, points: Floats) -> tuple[Floats, Floats]: ...
    def directions(self, images: Floats) -> Floats: ...
