"""The problems of the studies and tests, with their answers. A file holds one kind."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
LogDensity = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Problem:
    """Run as `infer(p.log_likelihood, p.prior, n_dim=p.n_dim, vectorized=True)`.

    Its prior is uniform on the unit cube, unless one is given. An unknown `log_z` is NaN.
    """

    n_dim: int
    log_likelihood: LogDensity
    log_z: float
    mean: Array | None = None
    std: Array | None = None
    entropy: float | None = None
    prior: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.prior is None:
            object.__setattr__(self, "prior", [(0.0, 1.0)] * self.n_dim)
