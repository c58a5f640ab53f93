"""Learns an autoregressive mixture, for more modes than a search could list."""

from dataclasses import replace

import numpy as np

from ...._core.cube import PRIOR_SCALE
from ...._families.autoregressive import Autoregressive
from ...._learning.autoregressive_training import trained
from ...run.ledger import Rows
from ..parts import Fit, Part
from ..training import Appetite, Progress

STRIDE = 0.5
# Modes that it loses are slow to come back, so it remembers many batches.
LEAST_BATCH, MEMORY = 800, 30
# How often a draw is trained on. In more dimensions than these, less often, to keep own time.
N_PASSES, CHEAP_DIM = 25, 16


def start(fit: Fit, rng: np.random.Generator) -> Fit:
    """It begins only at the prior."""
    return (replace(fit[0], family=Autoregressive.broad(fit[0].family.n_dim, PRIOR_SCALE, rng)),)


def appetite(fit: Fit, progress: Progress) -> Appetite:
    # A step of training costs D³, and needs more draws to pay for it.
    return Appetite(int(LEAST_BATCH * max(fit[0].family.n_dim / CHEAP_DIM, 1) ** 3), MEMORY)


def update(part: Part, draws: Rows, progress: Progress, rng: np.random.Generator) -> Part:
    assert isinstance(part.family, Autoregressive)
    coordinates, log_prior = part.transform.forward(draws.z)
    n_seen = int(N_PASSES * min(CHEAP_DIM / len(draws.z), 1) ** 2 * min(progress.n_new, 12_000))
    size = 512 if n_seen > 30_000 else 256
    densities = draws.values + log_prior, draws.log_proposals + log_prior
    family = trained(part.family, coordinates, *densities, (max(n_seen // size, 20), size), rng)
    return replace(part, family=family)
