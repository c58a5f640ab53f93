"""Learns a mixture of normals. It is the quickest learner, and enough for most models."""

import math
from dataclasses import replace

import numpy as np

from ...._basics.weights import capped
from ...._learning.draws import Draws
from ...._learning.mixture import Match, improved, split
from ...._learning.regression import regressed
from ...run.ledger import Rows
from ..choosing_axes import likeliest_axes
from ..cube import CubeTransform
from ..laplace import max_components
from ..parts import Fit, Part, merged
from ..training import Appetite, Progress, fewer, least_draws
from ..unwrapping import unwrapped

STRIDE = 1.5
DRAWS_PER_DIM, MEMORY, EM_STEPS = 25, 10, 6
# The most draws to train on, and the most for which a split is tried, by parameter of the mixture.
DRAWS_PER_PARAMETER = 40, 4
LEAST_MISFIT = 0.02  # in nats, for a split
PRICE = 4  # of a component, in units of the noise that it adds
FEW = 8  # components, with which every update tries a split, and each has draws to regress on
LEAST_WEIGHT = 1e-7
POOR_MISFIT = 0.15  # in nats, above which a regression follows EM


def start(fit: Fit, rng: np.random.Generator) -> Fit:
    return (merged(fit),)


def appetite(fit: Fit, progress: Progress) -> Appetite:
    n_components, n_dim = fit[0].normals.means.shape
    n = (DRAWS_PER_DIM + n_dim // 2 + n_components) * (n_dim + 1)
    return Appetite(n, MEMORY)


def update(part: Part, rows: Rows, progress: Progress, rng: np.random.Generator) -> Part:
    n_components, n_dim = part.normals.means.shape
    n_each = (n_dim + 1) * (n_dim + 2) / 2
    rows = fewer(rows, int(2000 + DRAWS_PER_PARAMETER[0] * n_components * n_each))
    match = Match(part.normals, draws := draws_in(part.transform, rows))
    if part.age & (part.age + 1) == 0:  # ever more rarely
        transform = likeliest_axes(part.transform, rows.z, draws, match.shares.argmax(axis=0))
        transform = unwrapped(transform, rows.z, draws.weights)
        if transform is not part.transform:
            part = part.converted(transform)
            match = Match(part.normals, draws := draws_in(transform, rows))

    def noise() -> float:
        """The divergence that each component's estimate adds, less for a close fit."""
        return float(min(0.05 + 2 * match.misfit, 1) * n_each / (2 * draws.n_eff))

    length = 1 / (1 + n_components * noise() / max(match.misfit, 1e-9))
    match = improved(match, draws, 1 + int(length**2 * EM_STEPS), length)
    room = min(max_components(n_dim), draws.n_eff / (DRAWS_PER_PARAMETER[1] * n_each))
    # A trial's cost grows as the square of the components, so a large mixture has fewer.
    is_due = match.misfit > LEAST_MISFIT and part.age % math.ceil(n_components / FEW) == 0
    if is_due and (n_more := min(int(room) - n_components, n_components)) > 0:
        larger = improved(Match(split(match.mixture, draws, n_more), draws), draws, 2 * EM_STEPS)
        price = PRICE * noise() * (len(larger.mixture.weights) - n_components)
        if larger.loss(match.control) + price < match.loss(match.control):
            match = larger
    normals = match.mixture.take(match.mixture.weights > LEAST_WEIGHT)
    if POOR_MISFIT < progress.misfit < math.inf and len(normals.weights) <= FEW:
        rows = rows.take(rows.values > -math.inf)
        points, log_prior = part.transform.forward(rows.z)
        weights = capped(rows.log_weights / 2, len(rows.values) / 2)  # half-way to the posterior
        normals = regressed(normals, points, rows.values + log_prior, weights)
    is_finite = np.isfinite(normals.means).all() and np.isfinite(normals.whitening).all()
    return replace(part, family=normals, age=part.age + 1) if is_finite else part


def draws_in(transform: CubeTransform, rows: Rows) -> Draws:
    """With the heaviest weights capped, so that a poor fit moves only a part of the way."""
    coordinates, log_prior = transform.forward(rows.z)
    size = max(least_draws(len(rows.z)), 2 * math.sqrt(len(rows.values)))
    log_weights = rows.log_weights - rows.log_weights.max()
    weights = capped(log_weights, size)
    least = log_weights[weights == weights.max()].min()
    excess = np.maximum(log_weights - least, 0)
    log_proposals = rows.log_proposals + excess + log_prior
    return Draws(coordinates, log_weights - excess, rows.values + log_prior, log_proposals)
