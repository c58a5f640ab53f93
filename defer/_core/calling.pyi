from collections.abc import Callable
from typing import Any, final

from numpy.typing import NDArray
from scipy import LowLevelCallable
from typing_extensions import disjoint_base

from .._basics.typing import Floats

ZERO_DENSITY_LIMIT: float

def plain_array(result: object) -> NDArray[Any]: ...

@disjoint_base
class Function:
    n_invalid: int
    def __init__(self, nan_is_zero: bool) -> None: ...
    @property
    def releases_gil(self) -> bool: ...
    @property
    def nan_is_zero(self) -> bool: ...
    def fill(self, points: Floats, values: Floats) -> None: ...

@disjoint_base
class CheckedFunction(Function):
    def __init__(self, nan_is_zero: bool, keeps_slopes: bool = False) -> None: ...
    def checked(self, points: Floats, result: object) -> Floats: ...

@final
class PythonFunction(CheckedFunction):
    def __init__(
        self,
        function: Callable[[Any], object],
        vectorized: bool,
        nan_is_zero: bool,
        keeps_slopes: bool = False,
        *,
        layout: dict[str, int | slice] | None = None,
        max_batch: int = 0,
        fixed_batch: bool = False,
    ) -> None: ...

@final
class CompiledFunction(CheckedFunction):
    def __init__(
        self,
        low_level_callable: LowLevelCallable[Any, Any],
        nan_is_zero: bool,
        keeps_slopes: bool = False,
    ) -> None: ...
