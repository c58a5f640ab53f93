"""Where an Approximation's cells came from, and so how far to trust them."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._basics.checks import as_flag
from .._basics.typing import Floats
from .._core.leaves import coarseness
from .._core.tree import Tree
from .._files.container import Record

MOST_COARSENESS = 0.125
# The cells that are looked at: a share of all, so that a short run stays short.
LEAST_PICKS, MOST_PICKS, CELLS_PER_PICK = 128, 2000, 8


@dataclass(frozen=True, eq=False)
class Origin:
    """By default, a run of the decision loop."""

    coarseness: float | None = None  # of the function that this one was derived from
    is_on_cube: bool = False  # its axes are those of a prior's unit cube
    n_draws: float = 0.0  # the effective draws that it was fitted to, if any
    fault: str = ""  # of the run that made them
    support: Floats | None = None  # (D, 2): where such draws could have been

    def added_to(self, record: Record) -> Record:
        fields = {name: value for name, value in vars(self).items() if name != "support"}
        if fields == {name: getattr(Origin, name) for name in fields}:
            return record
        arrays = {} if self.support is None else {"support": self.support}
        return record.with_part("origin", Record("origin", fields, arrays))

    @classmethod
    def of(cls, record: Record, n_dim: int) -> Self:
        if "origin" not in record.fields:
            return cls()
        part = record.part("origin")
        given, n_draws = part.fields["coarseness"], float(part.fields["n_draws"])
        if not (0 <= n_draws < math.inf and (given is None or 0 <= given <= math.inf)):
            raise ValueError("its origin is malformed")
        return cls(
            None if given is None else float(given),
            as_flag("is_on_cube", part.fields["is_on_cube"]),
            n_draws,
            str(part.fields["fault"]),
            part.array("support", np.float64, n_dim, 2) if "support" in part.arrays else None,
        )


def coarseness_of(tree: Tree) -> float:
    """Without mass nothing is resolved, which gives the most that it can be."""
    if tree.log_z == -math.inf:
        return float(tree.n_dim)
    return coarseness(tree, min(max(tree.n_cells // CELLS_PER_PICK, LEAST_PICKS), MOST_PICKS))
