"""Trains a network q on the values of a density p, at draws from any proposals.

Each draw pulls log q towards log p, in proportion to the mass that either puts there. The steps
are natural gradients, as a flow's are.
"""

import math
from dataclasses import replace

import numpy as np

from .._basics.typing import Floats
from .._basics.weights import clipped, evenly_picked, log_sum
from .._core.logistics import N_LOGISTICS, scored
from .._core.training import Matrix
from .._families.autoregressive import LOG_WIDTHS, Autoregressive, input_ranks
from .flow_training import Metric, Singles, is_refreshing, length_at

STEP_LENGTH = 0.04
# Residuals count up to these sizes. Too little density is the worse fault: it loses modes.
RESIDUALS = -1, 3
# In mean weights: the most that a draw counts for under p and under q, and its least chance.
HEAVIEST, HEAVIEST_OWN, LEAST_CHANCE = 16, 3, 0.7


class Trainer:
    """A copy of a network, with room for its passage over so many points."""

    def __init__(self, network: Autoregressive, n: int) -> None:
        self._start, self._n_dim = network, len(network.origin)
        *hidden, output = *network.hidden, network.output.reshape(-1, network.output.shape[-1])
        rows = [network.degrees] * len(hidden) + [np.arange(self._n_dim).repeat(3 * N_LOGISTICS)]
        self.metrics = list(map(Metric, rows, input_ranks(self._n_dim, network.degrees)))
        self.matrices = [
            Matrix(layer, metric.mask, n)
            for layer, metric in zip((*hidden, output), self.metrics, strict=True)
        ]
        for matrix in self.matrices:
            matrix.inputs[0] = 1

    def look(self, axes: Singles) -> Singles:
        """The log density at standardised points. The matrices' scores become its gradients."""
        *hidden, output = self.matrices
        slopes, known, units = [], slice(1, 1 + self._n_dim), slice(1 + self._n_dim, None)
        for matrix in self.matrices:
            matrix.inputs[known] = axes
        for matrix, above in zip(hidden, self.matrices[1:], strict=True):
            matrix.apply()
            sums = matrix.product
            factors = 1 / np.sqrt(1 + sums * sums)
            np.multiply(sums, factors, out=above.inputs[units])
            slopes.append(factors * factors * factors)
        output.apply()
        densities = scored(output.inputs[known], output.product, output.scores, LOG_WIDTHS)
        for layer in reversed(range(len(hidden))):
            (above := self.matrices[layer + 1]).pull_back()
            np.multiply(above.at_inputs[units], slopes[layer], out=hidden[layer].scores)
        return np.asarray(np.log(densities).sum(axis=0))

    def move(self, pulls: Floats, length: float) -> None:
        """Along the natural gradient of `pulls @ log q`, if that is finite."""
        for matrix in self.matrices:
            matrix.scores[:] *= np.float32(pulls)
            matrix.set_gradient()
        if 0 < (square := sum(matrix.whiten() for matrix in self.matrices)) < math.inf:
            for matrix in self.matrices:
                matrix.move(length / math.sqrt(square))

    def network(self) -> Autoregressive:
        *hidden, output = (matrix.entries.astype(float) for matrix in self.matrices)
        output = output.reshape(self._start.output.shape)
        return replace(self._start, hidden=tuple(hidden), output=output)


def trained(
    network: Autoregressive,
    coordinates: Floats,
    values: Floats,
    log_proposals: Floats,
    shape: tuple[int, int],
    rng: np.random.Generator,
    *,
    by_likelihood: bool = False,
) -> Autoregressive:
    """For `(steps, points in each)`. Both log densities are in the coordinates, and p has mass.

    With `by_likelihood`, only their difference is known.
    """
    log_weights = values - log_proposals
    log_weights -= log_sum(clipped(log_weights, 20)) - math.log(len(values))
    weights = np.exp(np.minimum(log_weights, math.log(HEAVIEST)))
    chances = weights + LEAST_CHANCE
    rows = rng.permutation(evenly_picked(np.log(chances), math.prod(shape)))
    picked, weights, chances = coordinates.take(rows, axis=1), weights[rows], chances[rows]
    # Some of the proposals' spread stays in, or a few heavy draws would set the scales.
    masses = weights / chances + 0.01
    masses /= masses.sum()
    origin = picked @ masses
    spreads = np.sqrt(np.square(picked - origin[:, None]) @ masses)
    network = network.recentred(origin, np.maximum(spreads, 1e-12))
    axes = network.standardised(picked).astype(np.float32)
    log_proposals = log_proposals[rows] + np.log(network.spreads).sum()
    log_weights = log_weights[rows]

    trainer, (n_steps, size) = Trainer(network, shape[1]), shape
    for step in range(n_steps):
        batch = slice(step * size, (step + 1) * size)
        log_own = trainer.look(axes[:, batch]) - log_proposals[batch]
        if is_refreshing(step):
            for matrix, metric in zip(trainer.matrices, trainer.metrics, strict=True):
                metric.refresh(matrix, np.ones(size, np.float32))
        own = np.exp(np.clip(log_own, -30, math.log(HEAVIEST)))
        residuals = np.clip(log_weights[batch] - log_own, *RESIDUALS)
        residuals -= np.average(residuals, weights=own / chances[batch])
        pulls = (np.minimum(own, HEAVIEST_OWN) + weights[batch]) / chances[batch] * residuals
        pulls = weights[batch] / chances[batch] if by_likelihood else pulls
        trainer.move(pulls, length_at(step, n_steps, STEP_LENGTH))
    return trainer.network()
