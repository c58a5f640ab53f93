"""Draws within the heavy modes, for a spike whose basin is next to none of the prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._basics.weights import normalised
from ...._files.stored import Stored
from ...run.requests import Asking
from ..profiles import excesses
from ..seeds import Seeds, View

# Of the draws, over the mode's own. In many dimensions, the posterior's never come near its centre.
SPREADS = 0.3, 1.3
N_DRAWS, N_SEEDS = (300, 5000), 3


@dataclass(frozen=True, eq=False)
class Inside(Stored):
    def share(self, view: View) -> float:
        return 0.4 * (len(view.modes.laplace) > 0 and view.evaluator.n_left >= 2 * N_DRAWS[0])

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, known, rng = view.evaluator, view.known, view.evaluator.rng
        mode = rng.choice(len(view.modes.laplace), p=normalised(view.modes.laplace.log_masses))
        n = int(np.clip(view.portion, *N_DRAWS))
        normals = rng.standard_normal((n, evaluator.n_dim)) * rng.uniform(*SPREADS, (n, 1))
        z = evaluator.transform.moved(known.z[[mode]], normals[None] @ known.scales[mode].T)[0][0]
        values = yield from evaluator.values(z)
        excess, targets = excesses(known, z, values, view.modes.floor)
        rows = np.flatnonzero((values > -np.inf) & (values != view.modes.floor))
        rows = rows[np.argsort(-excess[rows])[:N_SEEDS]]
        scales = np.tile(known.scales[mode] / 3, (len(rows), 1, 1))
        return self, Seeds(z[rows], values[rows], scales, targets[rows].astype(np.int64))
