from typing import Self, final

from .._basics.typing import Floats

DIMENSION_LIMIT: int
CELL_LIMIT: int

def finest_level(low: float, high: float) -> int: ...

@final
class Grid:
    def __new__(cls, lower: Floats, upper: Floats) -> Self: ...
    @property
    def n_dim(self) -> int: ...
    @property
    def max_depth(self) -> int: ...
    @property
    def lower(self) -> Floats: ...
    @property
    def upper(self) -> Floats: ...
