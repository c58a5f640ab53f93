"""What a seeder is, what it sees, and what it proposes."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats, Indices
from ..._files.stored import Stored
from ..fit.folding import Folding
from ..run.requests import Asking, Context
from .evaluator import Evaluator
from .modes import ModeIndex, Modes


@dataclass(frozen=True, eq=False)
class Seeds(Stored):
    """Points with mass to climb from, the most promising first."""

    z: Floats  # (n, D)
    values: Floats  # log likelihoods
    scales: Floats | None = None  # (n, D, D): a guess at the posterior's shape there
    # Random points, which may be anywhere in a basin, come with the modes that they may belong to.
    # Others are taken to be near a top, where only a valley is the sign of a new mode.
    targets: NDArray[np.int64] | None = None
    are_modes: bool = False  # with known shapes, and no top of their own to climb to
    is_blind: bool = False  # draws of the prior, which are all climbed
    is_hasty: bool = False  # all are climbed, but given up once they slow down far below the modes

    @classmethod
    def none(cls) -> Self:
        return cls(np.empty((0, 0)), np.empty(0))

    @classmethod
    def best_of(cls, z: Floats, values: Floats, scales: Floats | None = None) -> Self:
        """Those with mass, highest first, all with the same scales."""
        rows = np.argsort(-values, kind="stable")[: np.count_nonzero(values > -np.inf)]
        each = None if scales is None else np.tile(scales, (len(rows), 1, 1))
        return cls(z[rows], values[rows], each)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | NDArray[np.bool_] | Indices) -> Self:
        taken: dict[str, Any] = {name: array[rows] for name, array in self._arrays.items()}
        return replace(self, **taken)

    def joined(self, other: Self) -> Self:
        """With others from the same proposal."""
        theirs = other._arrays
        both: dict[str, Any] = {k: np.concatenate([v, theirs[k]]) for k, v in self._arrays.items()}
        return replace(self, **both)

    @property
    def _arrays(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}


class View(NamedTuple):
    """The run, for a seeder to read."""

    context: Context
    evaluator: Evaluator
    modes: Modes
    known: ModeIndex  # of those, then the minor ones
    folding: Folding
    n_spent: int  # by this seeder, and on climbs from its seeds
    n_vouching: float  # of all the seeders

    @property
    def portion(self) -> int:
        """Evaluations for one proposal. They double, so that early finds can spare later work."""
        n = max(self.n_spent // 2, 12 * (self.evaluator.n_dim + 1), self.evaluator.batch_size)
        return min(n, self.evaluator.n_left)


class Seeder(Protocol):
    """A frozen `Stored` dataclass in `seeders`, whose fields are its state and have defaults.

    One with an `n_vouching` has as good as climbed so many draws of the prior.
    """

    def share(self, view: View) -> float:
        """Its claim on the search's evaluations, where 1 is usual; 0 if it has nothing to do."""

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        """Within `view.evaluator.n_left`. Its last seeds have all been climbed."""
