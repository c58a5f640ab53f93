"""Scans along the axes, for peaks that have no slopes, as of a period, an epoch or a frequency.

The other parameters of the best modes are already about right. So each axis, and the diagonal, is
swept through them. An axis with many peaks is rough: it is redrawn from the prior again and again,
with the block of axes that goes with it. Each new best mode starts this afresh, so that one signal
is found on top of another.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ...._basics.weights import normalised
from ...._files.stored import Stored
from ...run.requests import Asking
from ..modes import LEAST_DIP, LOG_MASS_THAT_MATTERS
from ..redrawing import RoughAxis
from ..seeds import Seeds, View
from ..sweeps import N_POINTS, sweep

# A rough axis has this many peaks. They are low where the signal's amplitude is still near zero.
ROUGH_PEAKS, LEAST_RIPPLE = 5, 1e-4
# Along one, only redrawing finds much, and nothing shows that a peak has been missed.
ROUGH_SHARE = 30
LOG_MASS_OF_NEW_BEST = 2  # over the last mode that was swept along every axis
MAX_FRUITLESS = 4  # sweeps in a row through lesser modes
N_SEEDS = 4


def no_indices() -> NDArray[np.int64]:
    return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class AxisScans(Stored):
    swept: NDArray[np.int64] = field(default_factory=no_indices)  # modes
    due: NDArray[np.int64] = field(default_factory=no_indices)  # axes, for the latest of those
    peaked: NDArray[np.int64] = field(default_factory=no_indices)  # axes with other peaks
    log_mass: float = -np.inf  # of the last that was swept along every axis
    rough: tuple[RoughAxis, ...] = ()
    n_fruitless: int = 0
    n_modes: int = 0  # that mattered at the latest sweep

    def share(self, view: View) -> float:
        if not len(view.modes.laplace) or view.evaluator.n_left < N_POINTS:
            return 0
        if self.rough:
            return ROUGH_SHARE
        # In few dimensions a sweep is cheap, and passes near much of the prior.
        return (len(self._with_next_sweep(view).due) > 0) * max(8 - view.evaluator.n_dim / 2, 2)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        following = self._with_next_sweep(view)
        # Tidying up around lesser modes is wasted if a far better one exists.
        may_wait = following.n_fruitless and self.rough and view.evaluator.rng.random() < 0.5
        if len(following.due) and not may_wait:
            return (yield from following._sweep(view))
        return (yield from self._redraw(view))

    def _with_next_sweep(self, view: View) -> Self:
        """Through a new best mode along every axis; else through another, where there are peaks."""
        masses, n_dim = view.modes.laplace.log_masses, view.evaluator.n_dim
        if masses.max() > self.log_mass + LOG_MASS_OF_NEW_BEST:
            rough = tuple(RoughAxis.fresh(each.axis, each.n_peaks, n_dim) for each in self.rough)
            swept = np.append(self.swept, masses.argmax())
            return type(self)(
                swept, np.arange(n_dim + (n_dim > 1)), self.peaked, masses.max(), rough
            )
        matters = masses > masses.max() + LOG_MASS_THAT_MATTERS / 2
        n_fruitless = 1 if matters.sum() > self.n_modes else self.n_fruitless + 1
        is_due = matters & ~np.isin(np.arange(len(masses)), self.swept)
        if len(self.due) or n_fruitless > MAX_FRUITLESS or not is_due.any():
            return self
        swept = np.append(self.swept, np.where(is_due, masses, -np.inf).argmax())
        return replace(
            self, swept=swept, due=self.peaked, n_fruitless=n_fruitless, n_modes=matters.sum()
        )

    def _sweep(self, view: View) -> Asking[tuple[Self, Seeds]]:
        evaluator, top = view.evaluator, view.known.top(self.swept[-1])
        axes, n_dim = self.due[: max(view.portion // N_POINTS, 1)], evaluator.n_dim
        peaks = yield from sweep(top.z, top.value, axes, evaluator)
        prominences = peaks.prominences - 6 * view.modes.jitter
        counts = np.bincount(peaks.axes[prominences > LEAST_RIPPLE], minlength=n_dim)
        rough = {each.axis: each for each in self.rough}
        for axis in map(int, np.flatnonzero(counts[:n_dim] >= ROUGH_PEAKS)):
            rough.setdefault(axis, RoughAxis.fresh(axis, int(counts[axis]), n_dim))
        # The diagonal crosses the peaks of every rough axis, and at poor places.
        rows = np.flatnonzero((prominences > LEAST_DIP) & (peaks.axes < n_dim + (not rough)))
        peaked = np.union1d(self.peaked, peaks.axes[rows])
        # The two highest, and those others that might come near the mode.
        n_high = np.count_nonzero(peaks.values[rows] > top.value - 10 - n_dim)
        rows = rows[: np.clip(n_high, 2, 2 if rough and not self.n_fruitless else 2 * N_SEEDS)]
        state = replace(self, due=self.due[len(axes) :], peaked=peaked, rough=tuple(rough.values()))
        return state, Seeds.best_of(peaks.z[rows], peaks.values[rows], top.scales)

    def _redraw(self, view: View) -> Asking[tuple[Self, Seeds]]:
        """One of the roughest axes, through a heavy mode near a random place on it.

        The parameters that are not redrawn, such as an amplitude, may suit only their own stretch.
        """
        evaluator, known, masses = view.evaluator, view.known, view.modes.laplace.log_masses
        chances = normalised(2 * np.log([each.n_peaks for each in self.rough]))
        rough = self.rough[index := evaluator.rng.choice(len(self.rough), p=chances)]
        gaps = abs(ndtr(known.z[: len(masses), rough.axis]) - evaluator.rng.random())
        mode = evaluator.rng.choice(len(masses), p=normalised(masses - 30 * gaps))
        rough = yield from rough.tried(known.z[mode], evaluator)
        unvaried = np.where(np.isin(np.arange(len(masses)), rough.varied), -np.inf, masses)
        is_due = unvaried.max() > masses.max() + LOG_MASS_THAT_MATTERS / 2
        if is_due and len(rough.shifts) and evaluator.rng.random() < 0.5:
            rough = replace(rough, varied=np.append(rough.varied, mode := int(unvaried.argmax())))
            z, values = yield from rough.siblings(known.z[mode], evaluator)
        elif evaluator.n_left:
            rough, z, values = yield from rough.redrawn(known.z[mode], N_SEEDS, evaluator)
        else:
            z, values = known.z[:0], masses[:0]
        state = replace(self, rough=(*self.rough[:index], rough, *self.rough[index + 1 :]))
        return state, Seeds.best_of(z, values, known.scales[mode])
