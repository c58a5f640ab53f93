"""From the partition's peaks to modes, by Newton steps on finite differences.

Peaks are taken in waves. Each is first screened: if the density only rises on the way to a known
mode, it is a slope of that mode. The others climb, along with a few random restarts, in turns of a
stencil, which gives a quadratic, and a search among steps towards its top. The stencil follows the
curvature found, so it ends a fraction of a standard deviation wide, where rounding matters little.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._files.stored import Stored
from .faces import Ladders
from .proposals.mixture import triangular
from .proposals.modes import Sites, laplace_mixture, within_prior
from .proposals.space import Points, Warp

SCREEN_FRACTIONS = np.array([0.02, 0.1, 0.3, 0.6])
# The steps tried: fractions of Newton's, each cut off at a radius along every principal axis.
STEP_FRACTIONS = np.array([0.1, 0.4, 1, 1, 1, 1, 0.4, 1, 2.5])
TRUST_RADII = np.array([0.1, 0.4, 0.4, 1, 2.5, 7, np.inf, np.inf, np.inf])
# One turn changes a scale by no more than these factors.
SCALE_STEPS = 0.1, 4
STENCIL_WIDTH = 0.2
USUAL_TURNS, MAX_TURNS = 6, 20
MAX_WAVE_SIZE = 64
LOG_MASS_THAT_MATTERS = -5  # relative to the heaviest mode
N_RESTARTS, SCATTERED_PER_RESTART, RESTART_SCALE = 12, 3, 0.05
SCATTER, SCREEN, STENCIL, SEARCH, LADDER = "scatter", "screen", "stencil", "search", "ladder"


def stencil(n_dim: int) -> Floats:
    """Both ways along each axis, then one corner for each pair of axes."""
    axes = np.eye(n_dim)
    first, second = np.triu_indices(n_dim, 1)
    return np.asarray(STENCIL_WIDTH * np.vstack([axes, -axes, axes[first] + axes[second]]))


@dataclass(frozen=True, eq=False)
class Climb(Stored):
    warp: Warp
    phase: str
    waiting: Sites  # peaks of the partition
    restarts: Sites
    climbers: Sites
    steps: Floats  # by climber, the steps to try
    is_settled: NDArray[np.bool_]  # by climber, whether its last stencil matched the curvature
    wave_size: int
    turn: int
    modes: Sites
    ends: Floats  # where each climb ended, at a new mode or a known one
    n_fruitless: int  # climbs since the last that found a mode that matters
    first_best: float | None = None  # once resumed, the highest value of the first search
    n_laddered: int = 0  # modes whose widths at the faces are known

    @classmethod
    def start(
        cls, warp: Warp, peaks: Sites, modes: Sites, batch_size: int, rng: np.random.Generator
    ) -> Self:
        none, no_flags = peaks.take(slice(0)), np.empty(0, bool)
        wave_size = max(batch_size // (2 * len(stencil(len(warp)))), 1)
        wave = none, np.empty(0), no_flags, wave_size, 0
        climb = cls(warp, SCATTER, peaks, scattered(warp, rng), *wave, modes, modes.centres, 0)
        return replace(climb, n_laddered=len(modes))

    def resumed(self, sites: Sites) -> Self:
        """Go on from these places and from where climbs were cut short, with no more restarts."""
        none = sites.take(slice(0))
        waiting = sites.joined(self.climbers)
        waiting = waiting.take(np.argsort(-waiting.values, kind="stable"))
        best = (
            self.all_modes().values.max(initial=-np.inf)
            if self.first_best is None
            else self.first_best
        )
        climb = replace(self, waiting=waiting, restarts=none, climbers=none, first_best=float(best))
        return replace(climb, wave_size=2)._between_waves(0)

    @property
    def is_finished(self) -> bool:
        n_left = len(self.waiting) + len(self.restarts) + len(self.climbers)
        return not n_left and self.phase != LADDER

    @property
    def is_discovering(self) -> bool:
        """Whether recent climbs have still found modes that matter."""
        return len(self.modes) > 1 and self.n_fruitless < N_RESTARTS

    def points(self) -> Points:
        climbers = self.climbers
        if self.phase == SCATTER:
            rows = self.restarts.centres
        elif self.phase == SCREEN:
            screened = self._screened()
            paths = self._nearest_modes(screened).centres - screened.centres
            rows = screened.centres[:, None] + SCREEN_FRACTIONS[:, None] * paths[:, None]
        elif self.phase == STENCIL:
            rows = climbers.centres[:, None] + stencil(len(self.warp)) @ climbers.scales.mT
        elif self.phase == LADDER:
            rows = self._ladders().rungs()
        else:
            rows = climbers.centres[:, None] + self.steps
        return Points.from_warped(rows.reshape(-1, len(self.warp)).T, self.warp)

    def absorb(
        self, points: Points, log_likelihoods: Floats, n_left: int, rng: np.random.Generator
    ) -> Self:
        """Take the values at `points()`. `n_left` evaluations remain for climbing."""
        coordinates, log_prior = points.warped(self.warp)
        values = log_likelihoods + log_prior
        if self.phase == SCATTER:
            return self._after_scatter(values, n_left)
        if self.phase == SCREEN:
            return self._after_screen(values.reshape(-1, len(SCREEN_FRACTIONS)), n_left)
        if self.phase == LADDER:
            modes = self._ladders().widened_modes(values)
            climb = replace(self, phase=STENCIL, modes=modes, n_laddered=len(modes))
            return climb._next(n_left, rng)
        values = values.reshape(len(self.climbers), -1)
        if self.phase == STENCIL:
            return self._after_stencil(values)
        climb = self._after_search(coordinates.T.reshape(*values.shape, -1), values)
        return replace(climb, phase=LADDER) if len(climb._ladders()) else climb._next(n_left, rng)

    def all_modes(self) -> Sites:
        """The modes, and the climbers that the budget stopped on their way."""
        return self.modes.joined(self.climbers)

    def _next(self, n_left: int, rng: np.random.Generator) -> Self:
        """Another turn, more restarts or another wave."""
        if len(self.climbers):
            return self
        if self.first_best is None and self.is_discovering and not len(self.restarts):
            return replace(self, phase=SCATTER, restarts=scattered(self.warp, rng))
        return self._between_waves(n_left)

    def _ladders(self) -> Ladders:
        return Ladders(self.modes, self.n_laddered, self.warp)

    def _screened(self) -> Sites:
        return self.waiting.take(slice(4 * self.wave_size))

    def _nearest_modes(self, sites: Sites) -> Sites:
        return self.modes.take(self.modes.square_distances(sites.centres).argmin(axis=0))

    def _after_scatter(self, values: Floats, n_left: int) -> Self:
        best = np.argsort(-values, kind="stable")[: min(N_RESTARTS, np.isfinite(values).sum())]
        restarts = replace(self.restarts, values=values).take(best)
        return replace(self, restarts=restarts)._between_waves(n_left)

    def _between_waves(self, n_left: int) -> Self:
        if len(self.waiting) and len(self.modes):
            return replace(self, phase=SCREEN)
        return self._with_wave(len(self.waiting), n_left)

    def _after_screen(self, values: Floats, n_left: int) -> Self:
        screened = self._screened()
        paths = np.column_stack([screened.values, values, self._nearest_modes(screened).values])
        has_dip = (paths[:, 1:] < np.maximum.accumulate(paths, axis=1)[:, :-1] - 1e-3).any(axis=1)
        survivors = screened.take(np.flatnonzero(has_dip))
        waiting = survivors.joined(self.waiting.take(slice(len(screened), None)))
        return replace(self, waiting=waiting)._with_wave(len(survivors), n_left)

    def _with_wave(self, n_ready: int, n_left: int) -> Self:
        """Set off some of the first `n_ready` peaks, and some restarts, as the budget allows."""
        n_affordable = n_left // (USUAL_TURNS * (len(stencil(len(self.warp))) + len(TRUST_RADII)))
        n_peaks = min(n_ready, self.wave_size, max((2 * n_affordable + 1) // 3, 1))
        n_restarts = min(self.wave_size, max(n_affordable - n_peaks, int(n_peaks == 0)))
        climbers = self.waiting.take(slice(n_peaks)).joined(self.restarts.take(slice(n_restarts)))
        return replace(
            self,
            waiting=self.waiting.take(slice(n_peaks, None)),
            restarts=self.restarts.take(slice(n_restarts, None)),
            climbers=climbers,
            phase=STENCIL if len(climbers) else SCREEN,
            wave_size=max(min(2 * self.wave_size, MAX_WAVE_SIZE), self.wave_size),
            turn=0,
        )

    def _after_stencil(self, values: Floats) -> Self:
        climbers, n_dim = self.climbers, len(self.warp)
        rises = values - climbers.values[:, None]
        # Zero density is taken as a fall, which draws the stencil in and away from it.
        is_zero = rises == -np.inf
        rises[is_zero] = -10 * STENCIL_WIDTH**2
        ahead, behind, corners = np.split(rises, [n_dim, 2 * n_dim], axis=1)
        first, second = np.triu_indices(n_dim, 1)
        bends = np.zeros((len(climbers), n_dim, n_dim))
        is_blind = is_zero[:, first] | is_zero[:, second] | is_zero[:, 2 * n_dim :]
        bends[:, first, second] = ~is_blind * (ahead[:, first] + ahead[:, second] - corners)
        bends += bends.transpose(0, 2, 1) - (ahead + behind)[:, :, None] * np.eye(n_dim)
        curvatures, directions = np.linalg.eigh(np.clip(bends, -1e100, 1e100) / STENCIL_WIDTH**2)

        # Where the density curves upwards, the size of the curvature still sets the scale.
        sizes = np.maximum(np.abs(curvatures), 1e-4)
        slopes = np.einsum("kji,kj->ki", directions, ahead - behind) / (2 * STENCIL_WIDTH)
        axes = climbers.scales @ directions
        limits = TRUST_RADII[:, None]
        # A saddle has no slope to follow, and the partition's symmetric centres land on saddles.
        least = np.where(curvatures < -0.1, sizes**-0.5, 0)
        newton = np.copysign(np.maximum(np.abs(slopes / sizes), least), slopes)
        moves = np.clip(STEP_FRACTIONS[:, None] * newton[:, None], -limits, limits)
        steps = moves @ axes.mT
        steps /= np.maximum(np.linalg.norm(steps, axis=2, keepdims=True), 1)
        scales = within_prior(axes * np.clip(sizes**-0.5, *SCALE_STEPS)[:, None, :])
        changes = np.linalg.svdvals(np.linalg.solve(triangular(climbers.scales), scales))
        return replace(
            self,
            climbers=replace(climbers, scales=scales),
            steps=steps,
            is_settled=(np.abs(np.log(changes)) < np.log(2)).all(axis=1),
            phase=SEARCH,
        )

    def _after_search(self, tried: Floats, values: Floats) -> Self:
        climbers, rows, best = self.climbers, np.arange(len(values)), values.argmax(axis=1)
        gains = values[rows, best] - climbers.values
        climbers = Sites(
            np.where((gains > 0)[:, None], tried[rows, best], climbers.centres),
            np.maximum(values[rows, best], climbers.values),
            climbers.scales,
        )
        is_done = (gains < 0.1) & (self.is_settled | (self.turn >= 5)) | (self.turn >= MAX_TURNS)

        # A climber is the twin of a higher one within a standard deviation, by both measures.
        rivals = self.modes.joined(climbers)
        is_close = rivals.square_distances(climbers.centres) < 1
        is_close &= climbers.square_distances(rivals.centres).T < 1
        ranks = np.argsort(np.argsort(-rivals.values, kind="stable"))
        is_twin = (is_close & (ranks[:, None] < ranks[len(self.modes) :])).any(axis=0)

        has_ended, is_new = is_done | is_twin, is_done & ~is_twin
        modes = self.modes.joined(climbers.take(is_new))
        n_fruitless = self.n_fruitless + int(has_ended.sum())
        if is_new.any():
            _, log_masses = laplace_mixture(modes, self.warp, 1)
            if log_masses[len(self.modes) :].max() > log_masses.max() + LOG_MASS_THAT_MATTERS:
                n_fruitless = 0
        return replace(
            self,
            phase=STENCIL,
            climbers=climbers.take(~has_ended),
            turn=self.turn + 1,
            modes=modes,
            ends=np.concatenate([self.ends, climbers.centres[has_ended]]),
            n_fruitless=n_fruitless,
        )


def scattered(warp: Warp, rng: np.random.Generator) -> Sites:
    """Random places, not yet evaluated. The highest of them become restarts."""
    n_dim, n = len(warp), SCATTERED_PER_RESTART * N_RESTARTS
    centres, _ = Points.from_unit(rng.uniform(0.01, 0.99, (n_dim, n))).warped(warp)
    return Sites(centres.T, np.zeros(n), np.tile(RESTART_SCALE * np.eye(n_dim), (n, 1, 1)))
