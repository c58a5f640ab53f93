"""From the partition's peaks to modes, by Newton steps on finite differences.

Peaks are taken in waves. Each is first screened: if the density only rises on the way to a known
mode, it is a slope of that mode. The others climb, in turns of a stencil, which gives a quadratic,
and a search along its Newton step. The stencil follows the curvature found, so it ends about a
standard deviation wide, where noise and kinks matter little.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._typing import Floats
from .mixture import triangular
from .modes import Sites, within_prior
from .space import Points, Warp
from .stored import Stored

SCREEN_FRACTIONS = np.array([0.02, 0.1, 0.3, 0.6])
STEP_FRACTIONS = np.array([0.02, 0.1, 0.3, 0.6, 1.0, 1.8, 4.0])
STENCIL_WIDTH = 0.4
MAX_TURNS = 20
SCREEN, STENCIL, SEARCH = "screen", "stencil", "search"


@cache
def stencil(n_dim: int) -> Floats:
    """Both ways along each axis, then one corner for each pair of axes."""
    axes = np.eye(n_dim)
    first, second = np.triu_indices(n_dim, 1)
    return np.asarray(STENCIL_WIDTH * np.vstack([axes, -axes, axes[first] + axes[second]]))


@dataclass(frozen=True, eq=False)
class Climb(Stored):
    warp: Warp
    waiting: Sites
    climbers: Sites
    steps: Floats  # by climber, the Newton step to search along
    is_settled: NDArray[np.bool_]  # by climber, whether its last stencil matched the curvature
    modes: Sites
    phase: str
    wave_size: int
    turn: int

    @classmethod
    def start(cls, warp: Warp, peaks: Sites, modes: Sites, batch_size: int) -> Self:
        """With no mode known, there is nothing to screen the first wave against."""
        wave_size = max(batch_size // len(stencil(len(warp))), 1)
        n_first = 0 if len(modes) else wave_size
        first, rest = peaks.take(slice(n_first)), peaks.take(slice(n_first, None))
        steps, is_settled = np.zeros_like(first.centres), np.zeros(len(first), bool)
        phase = STENCIL if len(first) else SCREEN
        return cls(warp, rest, first, steps, is_settled, modes, phase, 2 * wave_size, 0)

    @property
    def is_finished(self) -> bool:
        return not (len(self.waiting) or len(self.climbers))

    def points(self) -> Points:
        climbers = self.climbers
        if self.phase == SCREEN:
            screened = self._screened()
            paths = self._nearest_modes(screened).centres - screened.centres
            rows = screened.centres[:, None] + SCREEN_FRACTIONS[:, None] * paths[:, None]
        elif self.phase == STENCIL:
            offsets = stencil(len(self.warp)) @ climbers.scales.transpose(0, 2, 1)
            rows = climbers.centres[:, None] + offsets
        else:
            rows = climbers.centres[:, None] + STEP_FRACTIONS[:, None] * self.steps[:, None]
        return Points.from_warped(rows.reshape(-1, len(self.warp)).T, self.warp)

    def absorb(self, points: Points, log_likelihoods: Floats, n_left: int) -> Self:
        """Take the values at `points()`. `n_left` evaluations remain for climbing."""
        coordinates, log_prior = points.warped(self.warp)
        values = log_likelihoods + log_prior
        if self.phase == SCREEN:
            return self._after_screen(values.reshape(-1, len(SCREEN_FRACTIONS)), n_left)
        values = values.reshape(len(self.climbers), -1)
        if self.phase == STENCIL:
            return self._after_stencil(values)
        return self._after_search(coordinates.T.reshape(*values.shape, -1), values)

    def all_modes(self) -> Sites:
        """The modes, and the climbers that the budget stopped on their way."""
        return self.modes.joined(self.climbers)

    def _screened(self) -> Sites:
        return self.waiting.take(slice(4 * self.wave_size))

    def _nearest_modes(self, sites: Sites) -> Sites:
        return self.modes.take(self.modes.square_distances(sites.centres).argmin(axis=0))

    def _after_screen(self, values: Floats, n_left: int) -> Self:
        screened = self._screened()
        paths = np.column_stack([screened.values, values, self._nearest_modes(screened).values])
        has_dip = (paths[:, 1:] < np.maximum.accumulate(paths, axis=1)[:, :-1] - 1e-3).any(axis=1)
        survivors = screened.take(np.flatnonzero(has_dip))
        cost = 6 * (len(stencil(len(self.warp))) + len(STEP_FRACTIONS))
        n_climbers = max(min(self.wave_size, n_left // cost), 1)
        climbers = survivors.take(slice(n_climbers))
        untouched = self.waiting.take(slice(len(screened), None))
        return replace(
            self,
            waiting=survivors.take(slice(n_climbers, None)).joined(untouched),
            climbers=climbers,
            phase=STENCIL if len(climbers) else SCREEN,
            wave_size=max(min(2 * self.wave_size, 64), self.wave_size),
            turn=0,
        )

    def _after_stencil(self, values: Floats) -> Self:
        climbers, n_dim = self.climbers, len(self.warp)
        rises = values - climbers.values[:, None]
        # Zero density is taken as a steep fall, which draws the stencil in and away from it.
        rises[rises == -np.inf] = -2.0
        ahead, behind, corners = np.split(rises, [n_dim, 2 * n_dim], axis=1)
        first, second = np.triu_indices(n_dim, 1)
        bends = np.zeros((len(climbers), n_dim, n_dim))
        bends[:, first, second] = ahead[:, first] + ahead[:, second] - corners
        bends += bends.transpose(0, 2, 1) - (ahead + behind)[:, :, None] * np.eye(n_dim)
        curvatures, directions = np.linalg.eigh(np.clip(bends, -1e100, 1e100) / STENCIL_WIDTH**2)

        # Where the density curves upwards, the size of the curvature still sets the scale.
        sizes = np.maximum(np.abs(curvatures), 0.01)
        slopes = np.einsum("kji,kj->ki", directions, ahead - behind) / (2 * STENCIL_WIDTH)
        axes = climbers.scales @ directions
        steps = np.einsum("kij,kj->ki", axes, slopes / sizes)
        steps /= np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1)
        scales = within_prior(axes / np.sqrt(np.minimum(sizes, 1e4))[:, None, :])
        changes = np.linalg.svd(
            np.linalg.solve(triangular(climbers.scales), scales), compute_uv=False
        )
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

        going_on = climbers.take(~is_done & ~is_twin)
        return replace(
            self,
            climbers=going_on,
            modes=self.modes.joined(climbers.take(is_done & ~is_twin)),
            phase=STENCIL if len(going_on) else SCREEN,
            turn=self.turn + 1,
        )
