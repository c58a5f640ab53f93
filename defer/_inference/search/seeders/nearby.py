"""Draws within and among the known modes, for others whose basins are next to none of the prior.

Few draws of a prior come near its middle, in many dimensions, and yet most modes lie there.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._basics.typing import Floats
from ...._basics.weights import normalised
from ...._files.stored import Stored
from ...run.requests import Asking
from ..profiles import excesses
from ..seeds import Seeds, View

# Of the draws, over the mode's own. In many dimensions, the posterior's never come near its centre.
SPREADS = 0.3, 1.3
# The others lie about the line from the modes' mean, at 1, through the prior's middle, at 0: a
# narrow mode is likeliest to show where the known ones are far away. Spreads are over the prior's.
PLACES, SHRINKAGES = (-2, 1), (0.1, 0.8)
WIDEST = 0.05  # a standard deviation, over the prior's range, that leaves room for other modes
N_DRAWS, N_SEEDS = (100, 5000), 4


@dataclass(frozen=True, eq=False)
class Nearby(Stored):
    n_turns: int = 0

    def share(self, view: View) -> float:
        has_room = view.evaluator.n_left >= 2 * N_DRAWS[0]
        return has_room * min(0.8 * len(view.modes.laplace), 1.6)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, known, rng = view.evaluator, view.known, view.evaluator.rng
        masses = normalised(view.modes.laplace.log_masses)
        mode, n = rng.choice(len(masses), p=masses), int(np.clip(view.portion, *N_DRAWS))
        normals, scales = rng.standard_normal((n, evaluator.n_dim)), known.scales[mode]
        if self.n_turns % 3 == 1:
            steps = normals * rng.uniform(*SPREADS, (n, 1)) @ scales.T
            z, scales = evaluator.transform.moved(known.z[[mode]], steps[None])[0][0], scales / 3
        else:
            middles = known.z[: len(masses)].mean(axis=0) * rng.uniform(*PLACES, (n, 1))
            z = middles + normals * rng.uniform(*SHRINKAGES, (n, 1))
            steps = softened(evaluator.transform.offsets(known.z[[mode]], z), scales, rng)
            z = evaluator.transform.moved(known.z[[mode]], steps[None])[0][0]
        values = yield from evaluator.values(z)
        excess, targets = excesses(known, z := view.folding.folded(z.T).T, values, view.modes.floor)
        rows = np.flatnonzero((values > -np.inf) & (values != view.modes.floor))
        rows = rows[np.argsort(-excess[rows])[:N_SEEDS]]
        each = np.tile(scales, (len(rows), 1, 1))
        seeds = Seeds(z[rows], values[rows], each, targets[rows].astype(np.int64))
        return type(self)(self.n_turns + 1), seeds


def softened(steps: Floats, scales: Floats, rng: np.random.Generator) -> Floats:
    """Steps from a mode, each with little left of the directions that are stiffer than some one.

    Modes often agree in what is measured best, and the fall along that would hide their valleys.
    """
    directions, lengths, _ = np.linalg.svd(scales)
    ratios = lengths / rng.choice(lengths.clip(max=WIDEST), (len(steps), 1))
    return np.asarray(steps @ directions * ratios.clip(max=1) ** 2 @ directions.T)
