from typing import Any, Self, final

import numpy as np
from numpy.typing import NDArray

from .._criteria import Criteria
from .._typing import Floats
from .calling import Function
from .tree import Tree

@final
class Loop:
    def __new__(
        cls,
        lower: Floats,
        upper: Floats,
        criteria: Criteria,
        batch_size: int,
        bit_generator: np.random.BitGenerator,
        scouting: bool = False,
    ) -> Self: ...
    @property
    def n_evals(self) -> int: ...
    @property
    def log_z(self) -> float: ...
    @property
    def is_between_steps(self) -> bool: ...
    @property
    def is_finished(self) -> bool: ...
    @property
    def n_abscissas(self) -> int: ...
    def ask(self, max_points: int) -> Floats: ...
    def tell(self, values: Floats) -> None: ...
    def advance(self, function: Function, max_evals: int, pause_at: int) -> None: ...
    def hint(self, unit_points: Floats) -> None: ...
    def snapshot(self) -> tuple[Tree, Floats]: ...
    def state(self) -> dict[str, NDArray[Any]]: ...
    def restore(
        self,
        values: Floats,
        divided: NDArray[np.int32],
        chosen: NDArray[np.int32],
        hints: Floats,
        counters: NDArray[np.int64],
    ) -> None: ...
