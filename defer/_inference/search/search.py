"""One turn of climbing: from starts to modes, within an allowance."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from ..._basics.typing import Floats
from ..._basics.weights import kth_largest
from ..steps.protocol import Context
from .climbers import Climbers, n_pairs, stride, stride_cost, wants_hessian
from .modes import LEAST_DIP, Atlas, Modes, log_masses, site_of
from .probe import Asking, Probe, together
from .screening import FRACTIONS, lines_to, nearest
from .widths import Top, measured

USUAL_STRIDES, LONG_STRIDES = 8, 24
LEAD = 5  # in log density, over the highest mode
MAX_CLIMBERS = 128
LOG_MASS_THAT_MATTERS = -9  # relative to the heaviest mode
FACE_REACH = 3.5  # standard deviations from a mode, within which a face may cut it


class Search:
    """The steps start climbs. This ends them, and keeps the note of modes."""

    def __init__(self, context: Context, n_allowed: int, *, is_thorough: bool = True) -> None:
        """Unless it is thorough, it leaves earlier climbs, and looking across, for later."""
        self._context, self.probe = context, Probe(context, n_allowed)
        self.chart = self.probe.chart
        modes = context.recall(Modes) or Modes.none(self.chart)
        self._n_spent_before = modes.n_spent
        if modes.is_provisional:
            modes = replace(Modes.none(self.chart), climbers=modes.climbers, floor=modes.floor)
        self.climbers, self.floor, self.jitter = modes.climbers, modes.floor, modes.jitter
        self._is_thorough = is_thorough
        self._set_aside = self.climbers.take(slice(0 if is_thorough else None))
        self.climbers = self.climbers.take(slice(None if is_thorough else 0))
        self.n_found = 0  # modes that this turn has added or refined
        self._keep(modes)

    @property
    def n_at_first(self) -> int:
        """The fewest climbs that keep the workers busy."""
        return max(self.probe.batch_size // stride_cost(self.probe.n_dim), 1)

    @property
    def n_at_once(self) -> int:
        """The climbs that what is left of the turn can be expected to finish; at least one."""
        cost = USUAL_STRIDES * 2 * stride_cost(self.probe.n_dim) + 2 * n_pairs(self.probe.n_dim)
        return min(max(self.probe.n_left // cost, 1), MAX_CLIMBERS)

    def screen(
        self, scores: Floats, values: Floats, targets: NDArray[np.intp] | None = None
    ) -> Asking[NDArray[np.bool_]]:
        """Which of the points may lie outside the basins of the known modes.

        Points come with `targets`, the modes to try, if they are random and may be anywhere in a
        basin. Others are taken to be near a top, where a valley is the sign of a new mode.
        """
        is_strange = ~self._is_within(scores, values)
        for column in (nearest(scores, self.atlas) if targets is None else targets).T:
            rows = np.flatnonzero(is_strange)[: self.probe.n_left // len(FRACTIONS)]
            if len(rows):
                lines = yield from lines_to(
                    column[rows], scores[rows], values[rows], self.atlas, self.probe, self.floor
                )
                is_strange[rows] = lines.are_barred()
                if targets is not None:
                    is_strange[rows] |= lines.are_kinked(self.jitter)
        return is_strange

    def start(self, scores: Floats, values: Floats, scales: Floats | None = None) -> None:
        self.climbers = self.climbers.joined(Climbers.at(self.chart, scores, values, scales))

    def start_strange(self, scores: Floats, values: Floats, like: int, n: int) -> Asking[None]:
        """From the first `n` points that pass the screen, with the shape of the mode `like`."""
        rows = np.flatnonzero((yield from self.screen(scores, values)))[:n]
        self.start(scores[rows], values[rows], np.tile(self.atlas.scales[like], (len(rows), 1, 1)))

    def finish(self) -> Asking[bool]:
        """End the climbs under way, or say that the turn is too short."""
        while len(self.climbers):
            if not (yield from self.advance()):
                return False
        return True

    def advance(self) -> Asking[bool]:
        """Take one stride with as many climbers as the turn allows. Says whether there were any."""
        probe, climbers = self.probe, self.climbers
        costs = stride_cost(probe.n_dim) + n_pairs(probe.n_dim) * wants_hessian(climbers, probe)
        is_ready = ~climbers.is_done & self._have_way()
        is_moving = is_ready & (np.cumsum(costs * is_ready) <= probe.n_left)
        # Not one at a time, which would leave workers idle.
        if climbers.is_done.sum() > 1.5 * is_moving.sum():
            return (yield from self._settle())
        if is_moving.any():
            moved = yield from stride(climbers.take(is_moving), probe, self.floor)
            is_over = self._is_within(moved.scores, moved.values) | self._are_twins(moved)
            self.climbers = moved.take(~is_over).joined(climbers.take(~is_moving))
        return bool(is_moving.any())

    def take_up_earlier_climbs(self) -> None:
        self.climbers = self.climbers.joined(self._set_aside)
        self._set_aside = self._set_aside.take(slice(0))

    def close(self) -> None:
        self.take_up_earlier_climbs()
        modes = replace(
            self.modes,
            climbers=self.climbers,
            floor=self.floor,
            jitter=self.jitter,
            n_spent=self._n_spent,
        )
        if len(self.climbers) and not len(modes.sites):
            best = self.climbers.take(np.argsort(self.climbers.values)[-1:])
            site = site_of(Top(best.scores[0], best.values[0], best.scales[0]), self.chart)
            modes = replace(modes.with_new(site), is_provisional=True)
        self._context.keep(modes)

    @property
    def _n_spent(self) -> int:
        return self._n_spent_before + self.probe.n_allowed - self.probe.n_left

    def _keep(self, modes: Modes) -> None:
        self.modes, self.atlas = modes, Atlas(modes.sites.joined(modes.minor), self.chart)

    def _have_way(self) -> NDArray[np.bool_]:
        """Long climbs far above every mode go first. In turns, none might end within the budget."""
        values = self.climbers.values
        heights = values + self.chart.log_prior(self.climbers.scores)
        is_leading = heights > self.atlas.heights.max(initial=-np.inf) + LEAD
        is_leading &= self.climbers.n_strides > LONG_STRIDES
        if not is_leading.any():
            return np.ones(len(values), bool)
        least = kth_largest(values[is_leading], self.n_at_first + 1)
        return np.asarray(is_leading & (values >= least))

    def _is_within(self, scores: Floats, values: Floats) -> NDArray[np.bool_]:
        """Whether each point is in the bulk of a known mode, and about as high as that predicts."""
        atlas, n_dim = self.atlas, self.probe.n_dim
        squares = atlas.square_distances(scores)
        falls = atlas.heights[:, None] - (values + self.chart.log_prior(scores))
        is_bulk = (squares < n_dim + 3 * np.sqrt(2 * n_dim)) & (falls > -LEAST_DIP)
        return np.asarray(
            (is_bulk & (np.abs(falls - squares / 2) < 0.3 + 0.05 * squares)).any(axis=0)
        )

    def _are_twins(self, climbers: Climbers) -> NDArray[np.bool_]:
        """Which climbers are next to a higher one, by the measure of both."""
        if len(climbers) < 2:
            return np.zeros(len(climbers), bool)
        centres, _ = self.chart.to_warp(climbers.scores)
        scales = climbers.scales * self.chart.stretches(climbers.scores)[:, :, None]
        offsets = self.chart.wrapped(centres - centres[:, None])
        is_close = (np.abs(offsets) < np.linalg.norm(scales, axis=2)[:, None]).all(axis=2)
        is_close &= is_close.T & (climbers.values[:, None] < climbers.values)
        rows, rivals = np.nonzero(is_close)
        whitened = np.linalg.pinv(scales[rows]) @ offsets[rows, rivals, :, None]
        return np.isin(np.arange(len(climbers)), rows[np.square(whitened).sum(axis=(1, 2)) < 1])

    def _settle(self) -> Asking[bool]:
        """Turn the climbs that are over into modes, unless the next turn has more room for it."""
        probe = self.probe
        cost = 12 * probe.n_dim + 3 * len(FRACTIONS)
        n = max(probe.n_left // cost, probe.n_allowed < 2 * cost)
        rows = np.flatnonzero(self.climbers.is_done)[:n]
        ends = self.climbers.take(rows)
        self.climbers = self.climbers.take(~np.isin(np.arange(len(self.climbers)), rows))
        ends = ends.take((yield from self.screen(ends.scores, ends.values)))
        tops = [Top(*each) for each in zip(ends.scores, ends.values, ends.scales, strict=True)]
        tops = yield from together(
            [measured(top, unit, probe) for top, unit in zip(tops, ends.units, strict=True)]
        )
        new = [row for row in np.argsort(-ends.values) if self.add(tops[row])]
        self.jitter = float(ends.jitters[new[0]]) if new else self.jitter
        if self._is_thorough:
            yield from together([self.look_across(tops[row]) for row in new])
        return n > 0

    def add(self, top: Top) -> bool:
        """Says whether the top is a new mode that matters."""
        site, atlas = site_of(top, self.chart), self.atlas
        twin = atlas.twin_of(site)
        if twin is None:
            self._keep(replace(self.modes, n_spent=self._n_spent).with_new(site))
        elif site.values[0] > atlas.sites.values[twin]:
            self._keep(self.modes.with_refined(twin, site))
        self.n_found += self.atlas is not atlas
        least = log_masses(self.modes.sites).max() + LOG_MASS_THAT_MATTERS
        return twin is None and bool(log_masses(site)[0] > least)

    def look_across(self, top: Top) -> Asking[None]:
        """Where a face cuts a mode, try the opposite one: the axis may be an angle."""
        chart, spreads = self.chart, np.linalg.norm(top.scales, axis=1)
        gaps = ndtr(np.stack([top.scores, -top.scores]))
        sides, axes = np.nonzero((gaps < FACE_REACH * spreads) & chart.has_faces)
        if (1 + len(FRACTIONS)) * len(axes) > self.probe.n_left:
            return
        # Along the mode's ridge to the face, then to just inside the other.
        signs, ridges = 2 * sides - 1, top.scales[axes] @ top.scales.T / spreads[axes, None] ** 2
        steps = (signs * gaps[sides, axes])[:, None] * ridges
        images = chart.moved(top.scores[None], steps[None])[0][0]
        insides = 0.1 * np.minimum(spreads[axes], 0.1) * self.probe.about_one(len(axes))
        images[np.arange(len(axes)), axes] = signs * ndtri(insides)
        values = yield from self.probe.values(images)
        rows = np.flatnonzero(values > top.value - FACE_REACH**2)
        rows = rows[(yield from self.screen(images[rows], values[rows]))]
        self.start(images[rows], values[rows], np.tile(top.scales, (len(rows), 1, 1)))
