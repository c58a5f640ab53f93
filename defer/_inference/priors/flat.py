"""`defer.flat`. It only records its arguments, so importing it costs nothing."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._basics.checks import as_floats
from ..._basics.typing import Floats


@dataclass(frozen=True, eq=False)
class Flat:
    bounds: Floats  # (2,), or (k, 2) for a vector


def flat(low: ArrayLike = -math.inf, high: ArrayLike = math.inf) -> Flat:
    """An entry of a prior whose density is 1, for a function that holds its own prior.

    `log_z` is then the plain integral of the function over this range: the evidence, if the
    function is a log likelihood plus a normalised log prior. One that does not integrate is
    flagged. A chain as `hints` tells the run where the mass lies, and how wide it is.

    Args:
        low: The lower end, or one for each value of a vector.
        high: The upper end, likewise.
    """
    ends = as_floats("low", low), as_floats("high", high)
    if len({end.shape for end in ends} - {()}) > 1 or any(e.ndim > 1 or not e.size for e in ends):
        raise ValueError(
            "low and high must be numbers, or vectors of one length, but have the shapes "
            f"{ends[0].shape} and {ends[1].shape}"
        )
    if not (ends[0] < ends[1]).all():
        raise ValueError(f"low must be below high, but got {low!r:.200} and {high!r:.200}")
    return Flat(np.stack(np.broadcast_arrays(*ends), axis=-1))
