from typing import Self, final

from .heaps import DepthHeaps

@final
class Step:
    def __new__(cls, heaps: DepthHeaps) -> Self: ...
