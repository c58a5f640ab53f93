"""Learns a product of one-axis densities for steps, cusps and grids of peaks."""

from dataclasses import replace

import numpy as np

from ...._basics.weights import capped
from ...._core.cube import PRIOR_SCALE
from ...._families.factorised import Factorised
from ...._learning.backfitting import backfitted
from ...run.ledger import Rows
from ..parts import Fit, Part
from ..training import SPREAD_SHARE, Appetite, Progress, level_of, regression_weights

STRIDE = 2.5
DRAWS_PER_DIM, MEMORY = 80, 8


def start(fit: Fit, rng: np.random.Generator) -> Fit:
    return fit


def appetite(fit: Fit, progress: Progress) -> Appetite:
    return Appetite(int(DRAWS_PER_DIM * (fit[0].family.n_dim + 2)), MEMORY)


def update(part: Part, draws: Rows, progress: Progress, rng: np.random.Generator) -> Part:
    old = part.family if isinstance(part.family, Factorised) else None
    # On open axes the prior has no edges to learn.
    transform = replace(part.transform, is_open=np.ones(len(draws.z), bool))
    size = SPREAD_SHARE * len(draws.values)
    weights = regression_weights(part, draws, masses := capped(draws.log_weights, size / 4), size)
    coordinates, log_prior = transform.forward(draws.z)
    factors = backfitted(old, coordinates, draws.values + log_prior, weights, masses)
    new = Part(transform, Factorised(factors, PRIOR_SCALE), part.weight, part.age + 1)
    # Where the posterior is no such product, a regression can undo a fair fit.
    choices = (new,) if old is None else (new, part)
    return max(choices, key=lambda each: level_of(each.log_density(draws.z), draws))
