"""A heavy mode with a stretch of its parameters taken from another.

In a sum of signals, or any model of loosely coupled parts, a poor mode may have one part right.
The parameters of a part tend to stand next to one another.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._basics.weights import normalised
from ...._files.stored import Stored
from ...run.requests import Asking
from ..seeds import Seeds, View

N_DRAWS, N_SEEDS, SHARE = (100, 600), 4, 10
# The known modes must grow by this factor for another turn: after one with no seeds, and with some.
GROWTH = 3, 1.1
SLACK = 8  # a seed has fallen by less than its square distance from any mode over this


@dataclass(frozen=True, eq=False)
class Crossovers(Stored):
    n_due: float = 1.0  # known modes, beyond which it has a turn

    def share(self, view: View) -> float:
        has_room = view.evaluator.n_left >= 2 * N_DRAWS[0] and view.evaluator.n_dim > 1
        return has_room * SHARE * (len(view.known) > self.n_due)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, known, rng = view.evaluator, view.known, view.evaluator.rng
        masses, n = view.modes.laplace.log_masses, int(np.clip(view.portion, *N_DRAWS))
        firsts = rng.choice(len(masses), n, p=normalised(masses / 2))
        others = view.folding.unfolded(known.z[rng.integers(len(known), size=n)].T, rng).T
        ends = np.sort(rng.integers(evaluator.n_dim, size=(2, n, 1)), axis=0)
        axes = np.arange(evaluator.n_dim)
        z = np.where((ends[0] <= axes) & (axes <= ends[1]), others, known.z[firsts])
        z, rows = np.unique(view.folding.folded(z.T).T, axis=0, return_index=True)
        squares = known.square_distances(z)
        is_far = squares.min(axis=0) > 4 * SLACK
        z, firsts, squares = z[is_far], firsts[rows][is_far], squares[:, is_far]
        values = yield from evaluator.values(z)
        is_new = (known.log_likelihoods[:, None] - values < squares / SLACK).all(axis=0)
        rows = np.flatnonzero(is_new)[np.argsort(-values[is_new])[:N_SEEDS]]
        seeds = Seeds(z[rows], values[rows], known.scales[firsts[rows]])
        return type(self)(GROWTH[len(seeds) > 0] * float(len(known))), seeds
