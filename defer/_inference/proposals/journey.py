"""How stiff flows travel to mass that lies far from every peak, as a hierarchical model's does.

The first way leads from the peaks. Once it has left them behind, no peak marks where the mass is,
and it may be heading for the wrong side. So a second way follows likelihood ** beta in from the
prior. The first is taken up again only if it might still end higher.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from .fitted import Fitted
from .flow_growing import LEAST_SHARE
from .mixture import prior_normal
from .space import Points

# A way goes on while its level rises by the first, and by the second a round.
LEAST_RISE, LEAST_RATE = 0.3, 0.1
LONG_WAY = 5  # a rise after which a pause is no arrival
ERRATIC_FALL, MOST_ERRATIC_ROUNDS = 3, 12
# A way is expected to go on rising as it has over the first so many rounds, for the second.
HINDSIGHT, FORESIGHT = 5, 10
# Each step in beta spreads the log weights by so much, but there are only so many.
STEP_LENGTH, MOST_STEPS = 2.0, 100
# A point is beyond a fit if it is this many standard deviations out along any of its axes.
BEYOND = 4


@dataclass(frozen=True, eq=False)
class Way(Stored):
    """A fit in training. A level is its log affinity on a round's fresh draws."""

    model: Fitted
    levels: Floats = field(default_factory=lambda: np.empty(0))
    efficiencies: Floats = field(default_factory=lambda: np.empty(0))

    def judged(self, level: float, efficiency: float) -> "Way":
        levels = np.append(self.levels, level)
        return replace(self, levels=levels, efficiencies=np.append(self.efficiencies, efficiency))

    def has_arrived(self, is_far: bool) -> bool:
        """A fit that starts near the mass has little way to go, unless it shows otherwise."""
        levels, rise = self.levels, self.levels[-1] - self.levels[0]
        if is_far and self.is_erratic and len(levels) < MOST_ERRATIC_ROUNDS:
            return False
        n = max(1 + (is_far or rise > 1) + (rise > LONG_WAY), len(levels) // 8)
        # One lucky draw can lift a round's level far above the next few.
        return len(levels) > 2 * n and not (
            np.median(levels[-n:])
            > np.median(levels[-2 * n : -n]) + max(LEAST_RISE, n * LEAST_RATE)
        )

    @property
    def is_erratic(self) -> bool:
        """Whether it has lately fallen far, as when single draws rule its levels."""
        falls = np.maximum.accumulate(self.levels) - self.levels
        return bool(falls[-4:].max() > ERRATIC_FALL)

    @property
    def prospect(self) -> float:
        if len(self.levels) <= HINDSIGHT:  # every width may still be far out
            return float(self.levels.max()) + self.model.parts[0].n_dim
        rise = self.levels[-1] - self.levels[-1 - HINDSIGHT]
        return float(self.levels[-1] + max(rise, 0) * FORESIGHT / HINDSIGHT)


@dataclass(frozen=True, eq=False)
class Journey(Stored):
    beta: float = 1.0
    n_rounds: int = 0  # since this way was taken, or taken up again
    other: Way | None = None

    def after(self, values: Floats) -> "Journey":
        """From the log likelihoods of a round. Their lower half may reach down to any depth."""
        finite, beta = values[values > -math.inf], 1.0
        if self.beta < 1 and self.n_rounds < MOST_STEPS and len(finite):
            spread = float(np.ptp(np.quantile(finite, [0.5, 0.84])))
            beta = min(self.beta + STEP_LENGTH / (spread + 1e-300), 1.0)
        return replace(self, beta=beta, n_rounds=self.n_rounds + 1)

    def is_led_by(self, level: float) -> bool:
        return self.other is None or bool(level > self.other.levels[-1])

    def should_go_back(self, way: Way) -> bool:
        if self.other is None or self.other.has_arrived(True):
            return False
        return bool(self.other.prospect > way.levels[-1] + math.log(LEAST_SHARE))

    def end(self, way: Way) -> Fitted:
        """The heavier way's fit, with the other's as further parts if that lies somewhere else."""
        if self.other is None:
            return way.model
        heavy, light = (way, self.other) if self.is_led_by(way.levels[-1]) else (self.other, way)
        ratio = float(np.exp(light.levels[-1] - heavy.levels[-1]))
        if not ratio > LEAST_SHARE or not is_beyond(heavy.model, centres(light.model)):
            return heavy.model
        parts = tuple(
            replace(part, weights=part.weights * share / (1 + ratio))
            for each, share in ((heavy, 1), (light, ratio))
            for part in each.model.parts
        )
        return replace(heavy.model, parts=parts)


def from_prior(fit: Fitted) -> Way:
    return Way(replace(fit, parts=(prior_normal(fit.parts[0].n_dim, 1.0),), prior_weight=0.0))


def centres(fit: Fitted) -> Points:
    return Points(np.hstack([Points.from_warped(p.means.T, p.warp).scores for p in fit.parts]))


def is_beyond(fit: Fitted, points: Points) -> bool:
    """Whether all the points lie outside all its heavy parts."""
    for part in fit.parts:
        offsets = points.warped(part.warp)[0] - part.means[:, :, None]
        is_within = (abs(part.whitening @ offsets) < BEYOND).all(axis=1)
        if part.weights.sum() > LEAST_SHARE and is_within.any():
            return False
    return True
