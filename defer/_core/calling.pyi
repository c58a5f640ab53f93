from collections.abc import Callable
from typing import Any, final

from scipy import LowLevelCallable
from typing_extensions import disjoint_base

from .._basics.typing import Floats

ZERO_DENSITY_LIMIT: float

@disjoint_base
class Function:
    n_invalid: int
    def __init__(self, nan_is_zero: bool) -> None: ...
    @property
    def releases_gil(self) -> bool: ...
    @property
    def nan_is_zero(self) -> bool: ...
    def fill(self, points: Floats, values: Floats) -> None: ...
    def checked(self, points: Floats, result: object) -> Floats: ...

@final
class PythonFunction(Function):
    def __init__(
        self, function: Callable[[Floats], object], vectorized: bool, nan_is_zero: bool
    ) -> None: ...

@final
class CompiledFunction(Function):
    def __init__(
        self, low_level_callable: LowLevelCallable[Any, Any], nan_is_zero: bool
    ) -> None: ...
