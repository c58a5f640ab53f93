from typing import Self, final

import numpy as np

from .._basics.typing import Floats
from .tree import Tree

@final
class AliasTable:
    def __new__(cls, tree: Tree) -> Self: ...
    def probabilities(self) -> Floats: ...
    def sample(self, n: int, generator: np.random.Generator) -> Floats: ...
