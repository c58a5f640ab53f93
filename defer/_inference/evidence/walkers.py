"""Metropolis walkers, which set out from the outermost draws.

Their density is p² / q, whose mass lies where the weights' variance does. If the proposal is sound
they stay among its draws. If not they leave, down a funnel, over a step or a periodic boundary.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._basics.typing import Floats
from ..fit.folding import Folding
from ..run.requests import Asking
from ..search.evaluator import Evaluator
from .guides import Guides

N_WALKERS = 8, 16
# Steps between two choices of neighbours, and their first length in the neighbours' spread.
LEG, FIRST_LENGTH = 5, 0.7
FAR_SHARE = 0.2  # of the steps
# The walk ends after so many legs in which no weight has set a record, by this factor.
PATIENCE, RECORD = 3, 1.5


def walked(
    guides: Guides, log_proposal: Callable[[Floats], Floats], folding: Folding, evaluator: Evaluator
) -> Asking[tuple[Floats, Floats]]:
    """The points that they came to, and the log weights there. The proposal integrates to Z."""
    transform, rng, n_dim = evaluator.transform, evaluator.rng, evaluator.n_dim
    n = max(int(np.clip(evaluator.n_left // (4 * LEG), *N_WALKERS)), evaluator.batch_size)
    log_weights = guides.values - log_proposal(guides.z.T)
    rows = guides.outermost(log_weights, n)
    z, values, log_weights = guides.z[rows], guides.values[rows], log_weights[rows]
    records, n_idle, trail, heights = log_weights.clip(1), 0, [z[:0]], [values[:0]]
    lengths = np.full((n, 1), FIRST_LENGTH)
    while n_idle < PATIENCE and evaluator.n_left >= n * LEG:
        offsets, starts = guides.around(z), z
        for _ in range(LEG):
            # Away from the neighbours, and so on along a ridge; or at random among them.
            outwards = transform.offsets(starts, z) - offsets.mean(axis=1)
            among = np.einsum(
                "nk,nki->ni",
                rng.standard_normal(offsets.shape[:2]),
                offsets - offsets.mean(axis=1, keepdims=True),
            )
            steps = lengths * (
                outwards * rng.random((n, 1))
                + among * rng.random((n, 1)) / math.sqrt(offsets.shape[1] * n_dim)
            )
            moved = transform.moved(z, steps[:, None])[0][:, 0]
            # Or over steps and valleys: along one axis to anywhere, or to the mirror image.
            axes = rng.integers(int((n_dim + 1) / FAR_SHARE), size=(n, 1))
            redrawn = np.where(axes == np.arange(n_dim), normals := rng.standard_normal(z.shape), z)
            mirrored = 1e-9 * normals - z  # or two mirrorings would evaluate a point again
            is_far = axes[:, 0] <= n_dim
            moved[is_far] = np.where(axes == n_dim, mirrored, redrawn)[is_far]
            found = (yield from evaluator.values(moved)) + folding.log_factors(moved.T)
            new = found - log_proposal(moved.T)
            priors = transform.log_prior_density(moved) - transform.log_prior_density(z)
            is_taken = found - values + priors * ~is_far + new - log_weights > np.log(rng.random(n))
            z = np.where(is_taken[:, None], moved, z)
            values, log_weights = np.where(is_taken, [found, new], [values, log_weights])
            lengths = np.minimum(
                lengths * np.where(is_taken, 1.5, 0.7)[:, None] ** ~is_far[:, None], 2
            )
            trail.append(moved[is_taken])
            heights.append(new[is_taken])
        guides.add(np.concatenate(trail[-LEG:]))
        n_idle = 0 if (log_weights > records + math.log(RECORD)).any() else n_idle + 1
        records = np.maximum(records, log_weights)
    return np.concatenate(trail), np.concatenate(heights)
