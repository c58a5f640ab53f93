"""`defer.ordered`. It only records its arguments, so importing it costs nothing."""

from dataclasses import dataclass
from typing import Any

from ..._basics.checks import as_count
from ..._basics.typing import Count


@dataclass(frozen=True)
class Ordered:
    distribution: Any
    count: int


def ordered(distribution: Any, count: Count) -> Ordered:
    """An entry of a prior: `count` independent draws from `distribution`, in increasing order.

    It gives the components of a mixture one labelling in place of `count!`. The prior stays
    normalised, so a likelihood that treats the components alike keeps its evidence.

    Args:
        distribution: A distribution of one variable, or a `(low, high)` pair.
        count: The number of values.
    """
    return Ordered(distribution, as_count("count", count))
