from typing import Self, final

from .partition import Partition

@final
class DepthHeaps:
    def __new__(cls, partition: Partition) -> Self: ...
