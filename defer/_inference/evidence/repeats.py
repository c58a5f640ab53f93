"""Repeats a few evaluations, to tell a noisy or failing function from a poor fit."""

import math
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import clipped, effective_size, evenly_picked, normalised
from ..fit.folding import Folding
from ..run.ledger import Rows
from ..run.requests import Asking
from ..search.evaluator import Evaluator

N_REPEATS = 8
# Points are moved this share of the way to another, so that no cache of the user's answers.
NUDGE = 1e-9
FAR_Z = 5  # further out, a zero may be the prior's
# Values are repeated if the draws are less efficient than this, and zeros if they are this share.
UNEVEN, LEAST_ZEROS = 0.6, 0.01
LEAST_NOISE = 0.1  # in log L, that is worth measuring


class Repeats(NamedTuple):
    """As in `Report`."""

    noise: float = 0.0
    failed_share: float = 0.0


def repeated(
    draws: Rows, log_fits: Floats, folding: Folding, evaluator: Evaluator
) -> Asking[Repeats]:
    """The draws are of the folded posterior, and the fit has these log densities at them."""

    def again(log_weights: Floats, n: int = N_REPEATS) -> Asking[tuple[Floats, Floats]]:
        rows = np.unique(evenly_picked(log_weights, min(n, evaluator.n_left)))
        z = draws.z[:, rows] + NUDGE * (draws.z[:, rows - 1] - draws.z[:, rows])
        return draws.values[rows], (yield from evaluator.values(z.T)) + folding.log_factors(z)

    is_near = abs(draws.z).max(axis=0) < FAR_Z
    if not (draws.values[is_near] > -math.inf).any():
        return Repeats()
    draws, log_fits = draws.take(is_near), log_fits[is_near]
    # A fit to noise may have spikes, which would hide how uneven the values are.
    log_masses = clipped(log_fits - draws.log_proposals, len(log_fits) // 10)
    is_zero = draws.values == -math.inf
    noise = failed_share = 0.0
    if (zeros := float(normalised(log_masses) @ is_zero)) > LEAST_ZEROS:
        _, second = yield from again(np.where(is_zero, log_masses, -math.inf))
        failed_share = zeros * float(np.mean(second > -math.inf))
    if effective_size(draws.log_weights) < UNEVEN * effective_size(log_masses):
        # A few show whether there is noise, but it takes more to say how much.
        for n in N_REPEATS, 4 * N_REPEATS:
            # Chosen without regard to their values, or the second would be the lower.
            first, second = yield from again(np.where(is_zero, -math.inf, log_masses), n)
            if len(changes := (second - first)[second > -math.inf]):
                noise = math.sqrt(np.square(changes).mean() / 2)
            if noise < LEAST_NOISE or evaluator.n_left < 8 * N_REPEATS:
                break
    return Repeats(noise, failed_share)
