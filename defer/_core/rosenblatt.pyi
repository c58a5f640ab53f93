from typing import Self, final

from .._basics.typing import Floats

@final
class Sweep:
    def __new__(
        cls, points: Floats, log_weights: Floats, means: Floats, scales: Floats, limits: Floats
    ) -> Self: ...

def tails_at(
    points: Floats, log_weights: Floats, means: Floats, scales: Floats, limits: Floats
) -> tuple[Floats, Floats, Floats]: ...
def points_at(
    z: Floats, log_weights: Floats, means: Floats, scales: Floats, limits: Floats
) -> Floats: ...
