from .._basics.typing import Floats, Indices

def best_splits(
    firsts: Indices, x: Floats, y: Floats, weights: Floats, least_points: int
) -> tuple[Indices, Floats]: ...
