from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from .._partition.criteria import Criteria
from .step import Step

HIGH_CELL_LIMIT: int

@final
class Chooser:
    def __new__(
        cls,
        step: Step,
        criteria: Criteria,
        batch_size: int,
        bit_generator: np.random.BitGenerator,
        scouting: bool,
    ) -> Self: ...
    @property
    def bit_generator(self) -> np.random.BitGenerator: ...
    def counters(self) -> NDArray[np.int64]: ...
    def restore_counters(self, counters: NDArray[np.int64], n_points: int) -> None: ...
