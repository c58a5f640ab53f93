"""Fresh draws of the prior, which find the modes that have slopes, and vouch for the search.

A basin that is a share b of the prior is hit 19 times in 20 by 3 / b draws. The work is in telling
the hit from the rest. Draws are ranked by their excess over what the known modes predict, then
proposed from the top, for as long as that pays better than more draws would.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ...._basics.typing import Floats
from ...._files.stored import Stored
from ...run.ledger import Kind
from ...run.requests import Asking, Request
from ..profiles import excesses
from ..screening import SCREENING_COST
from ..seeds import Seeds, View

MAX_NUMBERS = 200_000  # in a batch: draws, times their coordinates
# The chance that a draw in an unknown basin, once examined, leads to its mode. It is set low, by
# planting modes: see the study `search`.
EXAMINED_CHANCE = 0.6
# A basin is hardest to see where the known modes predict too much. This quantile stands for that.
HARD_PLACE = 0.1
# Several modes raise the question of more, so these draws come first until a few vouch.
FEW_VOUCHING, SHARES = 15, (3, 10)


@dataclass(frozen=True, eq=False)
class PriorDraws(Stored):
    # The latest batch, and which of its draws have not been proposed.
    z: Floats = field(default_factory=lambda: np.empty((0, 0)))
    values: Floats = field(default_factory=lambda: np.empty(0))
    is_left: NDArray[np.bool_] = field(default_factory=lambda: np.empty(0, bool))
    n_proposed: int = 0  # the last time; the seeder's spending and the count of modes were then:
    n_spent: int = 0
    n_modes: int = 0
    n_in_vain: int = 0  # draws of the batch that led to no mode
    cost: float = 4.0  # lately, of examining a draw in vain
    # Draws, each times the chance that it would have shown a new basin: before, and in, this batch.
    n_examined: float = 0.0
    n_vouched: float = 0.0
    ranking: tuple[Floats, NDArray[np.intp]] | None = None  # by `excesses`, as of the last time

    @property
    def n_vouching(self) -> float:
        return EXAMINED_CHANCE * (self.n_examined + self.n_vouched)

    def share(self, view: View) -> float:
        is_blind = len(view.modes.laplace) > 1 and view.n_vouching < FEW_VOUCHING
        return SHARES[is_blind]

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        if len(self.values):
            self, seeds = self._examined(view)
            if len(seeds) or not view.evaluator.n_left:
                return self, seeds
        evaluator = view.evaluator
        n = max(min(view.portion, MAX_NUMBERS // evaluator.n_dim, (evaluator.n_left + 1) // 2), 1)
        z = evaluator.rng.standard_normal((evaluator.n_dim, n))
        values = yield from evaluator.asked(Request(evaluator.step, z, Kind.LEARN, np.zeros(n)))
        fresh = type(self)(view.folding.folded(z).T, values, values > -np.inf, cost=self.cost)
        fresh = replace(fresh, n_examined=self.n_examined + self.n_vouched)
        return fresh._examined(view._replace(n_spent=view.n_spent + n))

    def _examined(self, view: View) -> tuple[Self, Seeds]:
        n, cost, n_in_vain = len(self.values), self.cost, self.n_in_vain
        if is_in_vain := self.n_proposed and len(view.known) == self.n_modes:
            cost += (view.n_spent - self.n_spent - cost * self.n_proposed) / (4 + self.n_proposed)
            n_in_vain += self.n_proposed
        ranking = self.ranking if is_in_vain else None
        excess, targets = ranking or excesses(view.known, self.z, self.values, view.modes.floor)
        order = np.lexsort([-self.values, -excess])
        order = order[(self.is_left & (self.values != view.modes.floor))[order]]
        # By the number still to be examined: the chance that a hit ranks among them.
        hard = np.quantile(excess, HARD_PLACE)
        chances = np.exp(np.minimum(hard - np.append(excess[order], -np.inf), 0))
        if not targets.shape[1]:
            chances[:-1] = 0
        spent = n + cost * (n_in_vain + np.arange(len(chances)))
        depth = int((chances / spent).argmax()) or int(not n_in_vain)
        n_most = max(
            4 * self.n_proposed if is_in_vain else self.n_proposed, 1 + 7 * bool(view.known)
        )
        n_most = max(n_most, view.evaluator.batch_size // SCREENING_COST)
        rows, is_left = order[: min(depth, n_most)], self.is_left.copy()
        is_left[rows] = False
        state = type(self)(
            *(self.z, self.values, is_left, len(rows), view.n_spent, len(view.known)),
            *(n_in_vain, cost, self.n_examined, n * float(chances[0]), (excess, targets)),
        )
        return state, Seeds(self.z[rows], self.values[rows], None, targets[rows].astype(np.int64))
