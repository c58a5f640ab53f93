"""Climbs from seeds to modes, within an allowance."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Flags, Floats
from ..._basics.weights import kth_largest
from ..fit.folding import Folding, own_images
from ..run.requests import Asking, together
from .climbers import Climbers, iteration, iteration_cost, n_pairs, wants_hessian
from .evaluator import Evaluator
from .modes import LEAST_DIP, LOG_MASS_THAT_MATTERS, ModeIndex, Modes, laplace_at
from .polling import with_polls
from .screening import FRACTIONS, SCREENING_COST, lines_to, nearest
from .seeds import Seeds
from .widths import Optimum, measured

USUAL_ITERATIONS, LONG_ITERATIONS = 8, 24
LEAD = 5  # in log density, over the highest mode
MAX_CLIMBERS = 128
LEAST_FLOOR_SHARE = 0.02
MOST_JITTER = 0.3  # more is likelier a cliff


class Optimiser:
    known: ModeIndex
    _modes: Modes

    def __init__(self, modes: Modes, folding: Folding, evaluator: Evaluator) -> None:
        self.evaluator, self.transform, self.folding = evaluator, evaluator.transform, folding
        self.climbers, self.floor, self.jitter = modes.climbers, modes.floor, modes.jitter
        self.n_spent = modes.n_spent  # the search keeps it up to date
        self._seeds = Seeds.none()  # whose climbs are under way
        self._keep(modes)

    @property
    def modes(self) -> Modes:
        modes = replace(self._modes, climbers=self.climbers, n_spent=self.n_spent)
        return replace(modes, floor=self.floor, jitter=self.jitter)

    def advance(self, seeds: Seeds) -> Asking[Seeds | None]:
        """Start some seeds, or go on with the climbs. Gives those left, or None if it cannot."""
        # The first modes spare most of the other climbs, so the waves start small.
        n_climbed = self.n_spent // (8 * USUAL_ITERATIONS * iteration_cost(self.evaluator.n_dim))
        wave = min(self.n_at_first + 2 * len(self.known) + n_climbed, self.n_at_once)
        n_free, self._seeds = wave - len(self.climbers), seeds
        is_screened = not (seeds.is_blind or seeds.is_hasty)
        cost = SCREENING_COST * bool(self.known and is_screened)
        n = min(len(seeds), max(8 * n_free, self.evaluator.batch_size) if cost else n_free)
        n = min(n, self.evaluator.n_left // (cost + 1))
        if n <= 0 or 2 * n_free <= len(self.climbers):
            return seeds if (yield from self.climb()) else None
        new = self._folded(seeds.take(slice(n)))
        if is_screened:
            new = new.take((yield from self._screen(new.z, new.values, new.targets)))
        first = new.take(slice(n_free))
        started = Climbers.at(self.transform, first.z, first.values, first.scales)
        self.climbers = self.climbers.joined(started)
        return new.take(slice(n_free, None)).joined(seeds.take(slice(n, None)))

    def add_all(self, seeds: Seeds) -> Seeds:
        """As modes, with no climb. Gives those left."""
        assert seeds.scales is not None
        for each in zip(seeds.z, seeds.values, seeds.scales, strict=True):
            self._add(Optimum(*each))
        return Seeds.none()

    def finish(self, climbers: Climbers) -> Asking[Climbers]:
        """Those that may matter, highest first, and few at a time. Gives those that did not end."""
        rows = np.argsort(-climbers.values)
        rows = rows[climbers.values[rows] > self._least_value]
        own, left, n_dim = self.climbers, climbers.take(slice(0)), self.evaluator.n_dim
        cost = settling_cost(n_dim) + USUAL_ITERATIONS // 2 * iteration_cost(n_dim)
        while len(rows) and self.evaluator.n_left > 0:
            n = max(self.evaluator.n_left // cost // 2, 1)
            self.climbers, rows = climbers.take(rows[:n]), rows[n:]
            while len(self.climbers) and (yield from self.climb()):
                pass
            left = left.joined(self.climbers)
        self.climbers = own
        return left.joined(climbers.take(rows))

    def cut_short(self, climbers: Climbers) -> Asking[None]:
        """A climb that is about as high as the modes, beyond a valley, is a mode as it stands."""
        least = self.known.log_likelihoods.max() + LOG_MASS_THAT_MATTERS / 2
        rows = np.argsort(-climbers.values)[: np.count_nonzero(climbers.values > least)]
        rows = rows[: self.evaluator.n_left // settling_cost(self.evaluator.n_dim)]
        own, self.climbers = self.climbers, climbers.take(rows)
        self.climbers.is_done[:] = True
        yield from self._settle()
        self.climbers = own

    def notice_floor(self, z: Floats, values: Floats) -> None:
        """From draws of the prior. One value amid zeros is an island, not a floor."""
        levels, firsts, counts = np.unique(values, return_index=True, return_counts=True)
        counts[levels == -np.inf] = 0
        common = counts.argmax()
        is_island = len(levels) == 2 and levels[0] == -np.inf
        if counts[common] >= max(LEAST_FLOOR_SHARE * len(values), 3) and not is_island:
            if np.isnan(self.floor):  # It may hold mass itself.
                on_floor = Climbers.at(self.transform, z[firsts[[common]]], levels[[common]])
                self.climbers = self.climbers.joined(on_floor)
            self.floor = float(levels[common])

    @property
    def is_above_all_modes(self) -> bool:
        """Whether some climb is sure to find a new one."""
        heights = self.climbers.values + self.transform.log_prior(self.climbers.z)
        return bool((heights > self.known.heights.max(initial=-np.inf) + LEAST_DIP).any())

    @property
    def n_at_first(self) -> int:
        """The fewest climbs that keep the workers busy."""
        return max(self.evaluator.batch_size // iteration_cost(self.evaluator.n_dim), 1)

    @property
    def n_at_once(self) -> int:
        """The climbs that what is left of the allowance can be expected to finish; at least one."""
        cost = USUAL_ITERATIONS * 2 * iteration_cost(self.evaluator.n_dim) + 2 * n_pairs(
            self.evaluator.n_dim
        )
        return min(max(self.evaluator.n_left // cost, 1), MAX_CLIMBERS)

    def _folded(self, seeds: Seeds) -> Seeds:
        if len(self.folding) == 1 or not len(seeds):
            return seeds
        symmetries, scales = self.folding.nearest(seeds.z.T), seeds.scales
        if scales is not None:
            scales = np.take_along_axis(np.hstack([scales, -scales]), symmetries[:, :, None], 1)
        return replace(seeds, z=own_images(seeds.z.T, symmetries).T, scales=scales)

    def _screen(
        self, z: Floats, values: Floats, targets: NDArray[np.int64] | None = None
    ) -> Asking[NDArray[np.bool_]]:
        """Which of the points may lie outside the basins of the known modes."""
        is_strange = ~self._is_within(z, values)
        modes = nearest(z, self.known)
        if targets is not None:
            targets = targets.clip(max=len(self.known) - 1)  # minor modes come and go
        for column in (modes if targets is None else with_nearest(targets, modes)).T:
            rows = np.flatnonzero(is_strange)[: self.evaluator.n_left // len(FRACTIONS)]
            if len(rows):
                lines = yield from lines_to(
                    column[rows], z[rows], values[rows], self.known, self.evaluator, self.floor
                )
                is_strange[rows] = lines.are_barred()
                if targets is not None:
                    is_strange[rows] |= lines.are_kinked(self.jitter)
        return is_strange

    def climb(self) -> Asking[bool]:
        """One iteration for as many climbers as can be afforded. Says whether there were any."""
        evaluator, climbers = self.evaluator, self.climbers
        costs = iteration_cost(evaluator.n_dim) + n_pairs(evaluator.n_dim) * wants_hessian(
            climbers, evaluator
        )
        is_ready = ~climbers.is_done & self._have_way()
        is_moving = is_ready & (np.cumsum(costs * is_ready) <= evaluator.n_left)
        # Not one at a time, which would leave workers idle.
        if climbers.is_done.sum() > 1.5 * is_moving.sum():
            return (yield from self._settle())
        if is_moving.any():
            moved = yield from iteration(climbers.take(is_moving), evaluator, self.floor)
            is_over = self._is_within(moved.z, moved.values)
            is_over |= yield from self._are_on_known_slopes(moved, ~is_over)
            is_over |= self._are_twins(moved)
            gains = moved.values - climbers.values[is_moving]
            if self._seeds.is_hasty:
                is_over |= self._are_lagging(moved, gains)
            moved = yield from with_polls(
                moved.take(~is_over), gains[~is_over], self.floor, evaluator
            )
            self.climbers = moved.joined(climbers.take(~is_moving))
        return bool(is_moving.any())

    def _are_on_known_slopes(self, climbers: Climbers, is_open: Flags) -> Asking[Flags]:
        """Slow climbs that are high up, with no valley between them and the nearest mode."""
        is_due = is_open & climbers.is_under_review
        if not len(known := self.known) or not is_due.any():
            return np.zeros(len(climbers), bool)
        is_higher = known.log_likelihoods[:, None] > climbers.values
        modes = np.where(is_higher, known.square_distances(climbers.z), np.inf).argmin(axis=0)
        is_due &= known.log_likelihoods[modes] - climbers.values < 2 * self.evaluator.n_dim
        is_due &= np.cumsum(is_due) * len(FRACTIONS) <= self.evaluator.n_left
        if is_due.any():
            ends = climbers.z[is_due], climbers.values[is_due]
            lines = yield from lines_to(modes[is_due], *ends, known, self.evaluator, self.floor)
            is_due[is_due.copy()] = ~lines.are_barred()
        return np.asarray(is_due)

    def _are_lagging(self, climbers: Climbers, gains: Floats) -> Flags:
        """A few more such gains would leave them too low to matter."""
        is_low = climbers.values + USUAL_ITERATIONS / 2 * gains < self._least_value
        return np.asarray(is_low & (climbers.n_iterations > 1))

    @property
    def _least_value(self) -> float:
        """Of a top that may matter."""
        highest = float(self.known.log_likelihoods.max())
        return highest + LOG_MASS_THAT_MATTERS - self.evaluator.n_dim

    def _keep(self, modes: Modes) -> None:
        self._modes, self.known = (
            modes,
            ModeIndex(modes.laplace.joined(modes.minor), self.transform),
        )

    def _have_way(self) -> NDArray[np.bool_]:
        """Long climbs far above every mode go first: if all took turns, none might end."""
        values = self.climbers.values
        heights = values + self.transform.log_prior(self.climbers.z)
        is_leading = heights > self.known.heights.max(initial=-np.inf) + LEAD
        is_leading &= self.climbers.n_iterations > LONG_ITERATIONS
        if not is_leading.any():
            return np.ones(len(values), bool)
        least = kth_largest(values[is_leading], self.n_at_first + 1)
        return np.asarray(is_leading & (values >= least))

    def _is_within(self, z: Floats, values: Floats) -> NDArray[np.bool_]:
        """Whether each point is in the bulk of a known mode, and about as high as that predicts."""
        known, n_dim = self.known, self.evaluator.n_dim
        squares = known.square_distances(z)
        falls = known.heights[:, None] - (values + self.transform.log_prior(z))
        is_bulk = (squares < n_dim + 3 * np.sqrt(2 * n_dim)) & (falls > -LEAST_DIP)
        return np.asarray(
            (is_bulk & (np.abs(falls - squares / 2) < 0.3 + 0.05 * squares)).any(axis=0)
        )

    def _are_twins(self, climbers: Climbers) -> NDArray[np.bool_]:
        """Which climbers are next to a higher one, by the measure of both.

        Of two that are about as high, the older stays, since it is the nearer to its end.
        """
        if len(climbers) < 2:
            return np.zeros(len(climbers), bool)
        centres, _ = self.transform.to_coordinates(climbers.z)
        scales = climbers.scales * self.transform.stretches(climbers.z)[:, :, None]
        offsets = self.transform.wrapped(centres - centres[:, None])
        is_close = (np.abs(offsets) < np.linalg.norm(scales, axis=2)[:, None]).all(axis=2)
        ranks = climbers.values - LEAST_DIP / climbers.n_iterations
        is_close &= is_close.T & (ranks[:, None] < ranks)
        rows, rivals = np.nonzero(is_close)
        whitened = np.linalg.pinv(scales[rows]) @ offsets[rows, rivals, :, None]
        return np.isin(np.arange(len(climbers)), rows[np.square(whitened).sum(axis=(1, 2)) < 1])

    def _settle(self) -> Asking[bool]:
        """Turn the climbs that are over into modes, unless the next round has more room for it."""
        evaluator, cost = self.evaluator, settling_cost(self.evaluator.n_dim)
        n = max(evaluator.n_left // cost, evaluator.n_allowed < 2 * cost)
        rows = np.flatnonzero(self.climbers.is_done)[:n]
        ends = self.climbers.take(rows)
        self.climbers = self.climbers.take(~np.isin(np.arange(len(self.climbers)), rows))
        units, jitters = ends.units, ends.jitters
        found = self._folded(Seeds(ends.z, ends.values, ends.scales))
        rows = np.flatnonzero((yield from self._screen(found.z, found.values)))
        found, units, jitters = found.take(rows), units[rows], jitters[rows]
        assert found.scales is not None
        tops = [Optimum(*each) for each in zip(found.z, found.values, found.scales, strict=True)]
        tops = yield from together(
            [measured(top, unit, evaluator) for top, unit in zip(tops, units, strict=True)]
        )
        new = [row for row in np.argsort(-found.values) if self._add(tops[row])]
        self.jitter = min(float(jitters[new[0]]), MOST_JITTER) if new else self.jitter
        return n > 0

    def _add(self, top: Optimum) -> bool:
        """Says whether the top is a new mode that matters."""
        mode, known = laplace_at(top, self.transform), self.known
        twin = known.twin_of(mode)
        if twin is None:
            self._keep(self.modes.with_new(mode))
        elif mode.values[0] > known.laplace.values[twin]:
            self._keep(self.modes.with_refined(twin, mode))
        least = self._modes.laplace.log_masses.max() + LOG_MASS_THAT_MATTERS
        return twin is None and bool(mode.log_masses[0] > least)


def settling_cost(n_dim: int) -> int:
    return 12 * n_dim + SCREENING_COST


def with_nearest(targets: NDArray[np.int64], nearest: NDArray[np.intp]) -> NDArray[np.intp]:
    """The modes that the seeder suggests, then the nearest of the others."""
    if nearest.shape[1] <= targets.shape[1] or not targets.shape[1]:
        return nearest
    is_other = (nearest[:, :, None] != targets[:, None]).all(axis=2)
    return np.column_stack([targets, nearest[np.arange(len(targets)), is_other.argmax(axis=1)]])
