"""Whole climbs from draws of the prior, chosen blindly.

They assume nothing of the likelihood: n of them vouch for basins of 3 / n.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._files.stored import Stored
from ...run.requests import Asking
from ..seeds import Seeds, View

# Cheaper seeders see more for their evaluations once there have been so many climbs a known mode,
# and the search is worth so many in all.
PER_MODE, ENOUGH, SHARES = 6, 40, (4, 0.4)


@dataclass(frozen=True, eq=False)
class Restarts(Stored):
    n_vouching: float = 0.0  # with those that are yet to be climbed

    def share(self, view: View) -> float:
        n_modes = len(view.modes.laplace)
        has_enough = self.n_vouching >= PER_MODE * n_modes and view.n_vouching > ENOUGH
        return (n_modes > 0) * SHARES[has_enough]

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, n_vouching = view.evaluator, self.n_vouching
        n = max(1 + int(n_vouching) // 3, evaluator.batch_size // evaluator.n_dim)
        z = evaluator.rng.standard_normal((min(n, evaluator.n_left), evaluator.n_dim))
        values = yield from evaluator.values(z)
        rows = np.flatnonzero((values > -np.inf) & (values != view.modes.floor))
        # Modes tend to share their shape, and with it a climb takes a step or two.
        scales = np.tile(view.known.scales[view.modes.laplace.values.argmax()], (len(rows), 1, 1))
        return type(self)(n_vouching + len(z)), Seeds(z[rows], values[rows], scales, is_blind=True)
