from collections.abc import Iterable
from typing import Any, Self, final

from numpy.random import Generator
from numpy.typing import NDArray

from .._basics.typing import Flags, Floats

LEAST_UNIT: float
JITTER_POINTS: tuple[float, ...]

@final
class Iteration:
    fields: tuple[NDArray[Any], ...]
    newton: Floats
    def __new__(
        cls,
        fields: Iterable[NDArray[Any]],
        log_priors: Floats,
        widths: Floats,
        has_hessian: Flags,
        floor: float,
    ) -> Self: ...
    def stencil(self, factors: Floats) -> tuple[Floats, Floats]: ...
    def aim(self, values: Floats, log_priors: Floats) -> None: ...
    def line(self, n: int, shifts: Floats, factors: Floats) -> Floats: ...
    def move(
        self,
        points: Floats,
        is_bent: Flags,
        values: Floats,
        log_priors: Floats,
        least_gain: float,
        can_afford_hessian: bool,
        rng: Generator,
    ) -> None: ...
