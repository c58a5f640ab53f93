"""Random moves that leave a fit's own density as it is, so that only p / q need judge them.

Each component is taken as a Student's t, which is a normal with a random scale. A move draws a
component and a scale given the point, and then takes a Crank-Nicolson step in that normal.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from .fitted import Fitted
from .space import Points
from .symmetry import images


class LatentMoves:
    """A label stands for a symmetry, a part and a component. Points are columns of scores."""

    def __init__(self, fit: Fitted) -> None:
        self.parts, self.n_dim = fit.parts, fit.parts[0].n_dim
        self.group = np.arange(self.n_dim)[None] if fit.group is None else fit.group
        # In many dimensions, fewer would put most draws far inside or outside the normal's shell.
        self.dof = 4 + self.n_dim
        self.components = [(part, k) for part in fit.parts for k in range(len(part))]
        weights = np.tile(np.concatenate([part.weights for part in fit.parts]), len(self.group))
        self.weights = weights / weights.sum()

    def log_density(self, scores: Floats) -> Floats:
        """Relative to the prior."""
        total = np.full(scores.shape[1], -np.inf)
        for log_term, _ in self._terms(scores):
            total = np.logaddexp(total, log_term)
        return total

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        scales = np.sqrt(self.dof / rng.chisquare(self.dof, n))
        labels = rng.choice(len(self.weights), n, p=self.weights)
        return self._placed(scales * rng.standard_normal((self.n_dim, n)), labels)

    def moved(self, scores: Floats, strides: Floats, rng: np.random.Generator) -> Floats:
        """Strides are from 0, which stays put, to 1, which forgets all but the label and scale."""
        n = scores.shape[1]
        best, labels, latent = np.full(n, -np.inf), np.zeros(n, np.int64), np.zeros(scores.shape)
        for label, (log_term, own) in enumerate(self._terms(scores)):
            wins = (bids := log_term + rng.gumbel(size=n)) > best
            best[wins], labels[wins], latent[:, wins] = bids[wins], label, own[:, wins]
        squares = self.dof + np.square(latent).sum(axis=0)
        scales = np.sqrt(squares / rng.chisquare(self.dof + self.n_dim, n))
        steps = strides * scales * rng.standard_normal(scores.shape)
        return self._placed(np.sqrt(1 - strides**2) * latent + steps, labels)

    def _terms(self, scores: Floats) -> Iterator[tuple[Floats, Floats]]:
        """By label, the weighted log density and the whitened points."""
        half_dof, half_dim = self.dof / 2, self.n_dim / 2
        log_height = math.lgamma(half_dof + half_dim) - math.lgamma(half_dof)
        log_height -= half_dim * math.log(half_dof)
        log_weights = iter(np.log(self.weights) + log_height)
        for symmetry in self.group:
            points = Points(images(scores, symmetry[None]))
            for part, k in self.components:
                coordinates, log_prior = points.warped(part.warp)
                latent = part.whitening[k] @ (coordinates - part.means[k, :, None])
                fall = (half_dof + half_dim) * np.log1p(np.square(latent).sum(axis=0) / self.dof)
                log_term = next(log_weights) - part.log_volumes[k] - fall - log_prior
                yield np.fmax(log_term, -np.inf), latent

    def _placed(self, latent: Floats, labels: NDArray[np.int64]) -> Floats:
        copies, components = np.divmod(labels, len(self.components))
        placed = np.empty(latent.shape)
        for component in np.unique(components):
            (part, k), is_own = self.components[component], components == component
            coordinates = part.means[k, :, None] + part.scales[k] @ latent[:, is_own]
            placed[:, is_own] = Points.from_warped(coordinates, part.warp).scores
        is_negated, axes = np.divmod(self.group[copies].T, self.n_dim)
        scores = np.empty(latent.shape)
        np.put_along_axis(scores, axes, np.where(is_negated, -placed, placed), axis=0)
        return scores
