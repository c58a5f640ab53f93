"""Fitting a mixture to a density whose values are known at weighted points.

Plain weighted EM learns from where the points lie, and so is as noisy as their weights. Here each
EM sum has the mixture's own, exactly known moments as a control variate: a component moves by the
moments of target less model. The noise vanishes as the fit improves, so a near-normal mode is
matched from few points, and many components can be fitted without overfitting.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.mixture import residual_sums
from ..._families.base import triangular
from ..._files.stored import Stored
from .mixture import Mixture, prior_normal
from .space import Points
from .target import Target

LEAST_PRIOR_WEIGHT = 1e-6
# A component takes half a step if it rests on this many points a parameter.
DAMPING = 0.5
# One step changes a variance by no more than these factors.
VARIANCE_STEPS = 0.3, 10.0
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Fit(Stored):
    """A mixture, plus a multiple of the prior that stands for a flat background."""

    mixture: Mixture
    prior_weight: float

    @classmethod
    def first(cls, outline: Mixture, turns: Floats | None) -> Self:
        """Half the prior, and half a rough outline of the posterior."""
        prior = prior_normal(outline.n_dim, 0.45, turns)
        return cls(prior.joined(replace(outline, weights=0.45 * outline.weights)), 0.1)

    @property
    def mass(self) -> float:
        return float(self.mixture.weights.sum()) + self.prior_weight

    def normalised(self) -> Self:
        mixture = replace(self.mixture, weights=self.mixture.weights / self.mass)
        return type(self)(mixture, self.prior_weight / self.mass)

    def with_mixture(self, mixture: Mixture) -> Self:
        """Another mixture in place of this one, scaled to leave the background its share."""
        scale = max(1 - self.prior_weight, 0.01) / mixture.weights.sum()
        return type(self)(replace(mixture, weights=mixture.weights * scale), self.prior_weight)

    def log_density(self, points: Points) -> Floats:
        log_background = math.log(max(self.prior_weight, TINY))
        return np.logaddexp(self.mixture.log_densities(points)[0], log_background)


def n_parameters(n_dim: int) -> int:
    """Of one component."""
    return (n_dim + 1) * (n_dim + 2) // 2


class Sums(NamedTuple):
    """What `residual_sums` returns."""

    model: Floats
    moments: Floats
    mass: Floats
    square: Floats
    misfit: Floats


class Match:
    """A fit, held against a target."""

    def __init__(self, fit: Fit, target: Target) -> None:
        self.fit, self.target = fit, target

    @cached_property
    def sums(self) -> Sums:
        mixture, target = self.fit.mixture, self.target
        coordinates, log_prior = target.points.warped(mixture.warp)
        heights, log_unit = mixture.heights()
        volumes = np.exp(np.minimum(target.log_shares - log_prior + log_unit, 600))
        components = mixture.means, mixture.whitening, heights
        background = self.fit.prior_weight * target.shares
        return Sums(*residual_sums(coordinates, *components, volumes, target.masses, background))

    @cached_property
    def nearest(self) -> NDArray[np.intp]:
        """By point, its component."""
        return self.fit.mixture.nearest(self.target.points)

    @property
    def n_points(self) -> Floats:
        """By component, the effective number of points that it rests on."""
        return self.sums.mass**2 / np.maximum(self.sums.square, TINY)

    @cached_property
    def misfit(self) -> float:
        """From 0 to 1; for a close fit, a quarter of the variance of log(target / model)."""
        masses, model = self.target.masses, self.sums.model
        model = model * (masses.sum() / max(model.sum(), TINY))
        both = masses + model + TINY
        return float((np.square(masses - model) / both).sum() / both.sum())

    def stepped(self, n_steps: int) -> "Match":
        """It stops short of a step that overflows, as the densities in a funnel's neck can."""
        match = self
        for _ in range(n_steps):
            fit = Fit(mixture := match._next_mixture(), match._next_prior_weight())
            if not math.isfinite(fit.mass + mixture.means.sum() + mixture.scales.sum()):
                break
            match = Match(fit, self.target)
        return match

    def _next_mixture(self) -> Mixture:
        """One EM step, shortened for the components that rest on few points."""
        mixture, moments, n_points = self.fit.mixture, self.sums.moments, self.n_points
        rates = n_points / (n_points + DAMPING * n_parameters(mixture.n_dim))
        # A lone heavy point must not carry a component off, nor empty it.
        rates *= np.sqrt(np.minimum(4 * mixture.weights / np.maximum(self.sums.mass, TINY), 1))
        weights = np.maximum(mixture.weights + rates * moments[:, -1, -1], 0.2 * mixture.weights)
        gains = (rates / np.maximum(weights, 0.5 * mixture.weights))[:, None, None]

        whitening, identity = mixture.whitening, np.eye(mixture.n_dim)
        shifts = gains * (whitening @ moments[:, :-1, -1:])
        spreads = whitening @ moments[:, :-1, :-1] @ whitening.mT - moments[:, -1:, -1:] * identity
        variances, directions = np.linalg.eigh(identity + gains * spreads - shifts * shifts.mT)
        stretches = directions * np.sqrt(np.clip(variances, *VARIANCE_STEPS))[:, None, :]
        return Mixture(
            mixture.warp,
            np.maximum(weights, 1e-30),
            mixture.means + (mixture.scales @ shifts)[:, :, 0],
            triangular(mixture.scales @ stretches),
        )

    def _next_prior_weight(self) -> float:
        weight, model = self.fit.prior_weight, self.sums.model
        responsibilities = weight * self.target.shares / np.maximum(model, TINY)
        ratio = (responsibilities * self.target.masses).sum()
        ratio /= max((responsibilities * model).sum(), TINY)
        return float(np.clip(weight * np.clip(ratio, 0.2, 5), LEAST_PRIOR_WEIGHT, 10))
