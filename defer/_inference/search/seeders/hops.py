"""Hops from the heavy modes, for others that lie near them but have little of the prior."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._basics.weights import normalised
from ...._files.stored import Stored
from ...run.requests import Asking
from ..seeds import Seeds, View

LENGTHS = 15, 60  # in the mode's standard deviations, along each axis that moves
N_HOPS, SHARES = 4, (0.2, 25)
ENOUGH = 3000  # evaluations a dimension and a heavy mode, after which its share falls off


@dataclass(frozen=True, eq=False)
class Hops(Stored):
    def share(self, view: View) -> float:
        """The more light modes there are, the closer they lie."""
        has_room = len(view.modes.laplace) > 0 and view.evaluator.n_left >= 40 * N_HOPS
        n_heavy = int(view.modes.is_alike.sum())
        n_enough = ENOUGH * view.evaluator.n_dim * min(n_heavy, 2)
        share = 2 * (len(view.known) - n_heavy - 2) / (1 if view.n_spent < n_enough else 8)
        return has_room * float(np.clip(share, *SHARES))

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, known, rng = view.evaluator, view.known, view.evaluator.rng
        masses, n = (
            view.modes.laplace.log_masses,
            max(N_HOPS, evaluator.batch_size // evaluator.n_dim),
        )
        n = min(n, evaluator.n_left)
        mode = rng.choice(len(masses), p=normalised(masses / 2))
        steps = rng.standard_normal((n, evaluator.n_dim)) @ known.scales[mode].T
        # Some move along a few axes only, which leaves the fit of the other parameters as it is.
        steps *= rng.random(steps.shape) < rng.choice([1, 2 / evaluator.n_dim], (n, 1))
        steps *= np.exp(rng.uniform(np.log(LENGTHS[0]), np.log(LENGTHS[1]), (n, 1)))
        z = evaluator.transform.moved(known.z[[mode]], steps[None, steps.any(axis=1)])[0][0]
        seeds = Seeds.best_of(z, (yield from evaluator.values(z)), known.scales[mode])
        return self, replace(seeds, is_hasty=True)
