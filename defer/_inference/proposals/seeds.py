"""Normals at the modes that climbing found, as parts of proposals and as starts for the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from ..._basics.typing import Floats
from ..weights import normalised
from .fitting import Fit
from .growing import max_components
from .mixture import Mixture
from .modes import Sites, laplace_mixture
from .space import Points, Warp

# Laplace's approximation can be far out, so a mode must be very light to be left out.
LOG_MASS_TO_DRAW, LOG_MASS_TO_FIT = -30, -12
# A mode is missing from a fit whose log density there is this much too low.
LOG_SHORTFALL = 3


@dataclass(frozen=True, eq=False)
class Seeds:
    modes: Sites
    warp: Warp

    def to_draw_from(self, beta: float) -> Mixture | None:
        """The light modes get more than their share."""
        return self._weighted(beta, LOG_MASS_TO_DRAW, 0.25)

    def to_start_from(self, beta: float) -> Mixture | None:
        return self._weighted(beta, LOG_MASS_TO_FIT, 1)

    def missed_by(
        self, log_fit: Callable[[Points], Floats], beta: float, log_mass: float
    ) -> Mixture:
        """A normal for each mode that a fit misses. `log_mass` is the target's so far."""
        normals, log_masses = self._normals(beta)
        log_masses = log_masses - max(log_mass, log_masses.max())
        centres = Points.from_warped(normals.means.T, self.warp)
        log_heights = log_masses - normals.log_volumes - centres.warped(self.warp)[1]
        is_missing = log_heights > log_fit(centres) + LOG_SHORTFALL
        is_missing &= log_masses > LOG_MASS_TO_FIT
        return replace(normals, weights=np.exp(log_masses)).take(is_missing)

    def added_to(self, fit: Fit, beta: float, log_mass: float) -> Fit:
        if not len(self.modes) or not len(
            missing := self.missed_by(fit.log_density, beta, log_mass)
        ):
            return fit
        # Whichever holds more of the mass keeps its coordinates.
        takes_over = missing.weights.sum() > 0.5
        mixture = fit.mixture
        if takes_over:
            mixture = mixture.rewarped(replace(self.warp, turns=mixture.warp.turns))
        return Fit(mixture.joined(missing), fit.prior_weight)

    @cached_property
    def _normals(self) -> Callable[[float], tuple[Mixture, Floats]]:
        return lru_cache(2)(partial(laplace_mixture, self.modes, self.warp))

    def _weighted(self, beta: float, least_log_mass: float, power: float) -> Mixture | None:
        if not len(self.modes):
            return None
        normals, log_masses = self._normals(beta)
        heaviest = np.argsort(-log_masses, kind="stable")[: max_components(len(self.warp))]
        heaviest = heaviest[log_masses[heaviest] >= log_masses.max() + least_log_mass]
        return normals.take(heaviest).reweighted(normalised(power * log_masses[heaviest]))
