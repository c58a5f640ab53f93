"""Normals at the modes that climbing found, as parts of proposals and as starts for the fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import normalised
from .fitting import Fit
from .growing import max_components
from .mixture import Mixture
from .modes import Sites, laplace_mixture
from .space import Points, Warp

# Laplace's approximation can be far out, so a mode must be very light to be left out.
LOG_MASS_TO_DRAW, LOG_MASS_TO_FIT = -30, -12
# A mode is missing from a fit whose log density there is this much too low.
LOG_SHORTFALL = 3
N_SEAM_PLACES = 64


@dataclass(frozen=True, eq=False)
class Seeds:
    modes: Sites
    warp: Warp

    def turned(self, turns: Floats | None) -> "Seeds":
        """In coordinates whose periodic axes are turned by so much. These must be unturned."""
        if turns is None:
            return self
        centres = np.where(
            turns != 0, (self.modes.centres + turns + 0.5) % 1 - 0.5, self.modes.centres
        )
        return Seeds(replace(self.modes, centres=centres), replace(self.warp, turns=turns))

    def quiet_turns(self, is_periodic: NDArray[np.bool_]) -> Floats | None:
        """Those that put each periodic axis's seam furthest from the modes; None if none helps."""
        normals, turns = self.to_draw_from(1), np.zeros(len(is_periodic))
        assert normals is not None
        places = np.arange(N_SEAM_PLACES) / N_SEAM_PLACES
        for axis in np.flatnonzero(is_periodic & ~self.warp.is_open):
            gaps = abs((places[:, None] - normals.means[:, axis]) % 1 - 0.5)
            widths = np.linalg.norm(normals.scales[:, axis], axis=1) + 1 / N_SEAM_PLACES
            nearby = np.exp(-gaps / widths) @ normals.weights
            if nearby.min() < 0.5 * nearby[0]:
                turns[axis] = -places[nearby.argmin()]
        return turns if turns.any() else None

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
        mixture = fit.mixture.rewarped(self.warp) if takes_over else fit.mixture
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
