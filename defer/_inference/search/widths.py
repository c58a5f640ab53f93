"""A mode's widths at the posterior's own scale.

A climb leaves the curvature at the very top, which says little of a plateau, a kink, or a mode
against a wall. So along each of its directions, and both ways, this finds how far the density
stays high.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from .chart import narrowed
from .probe import Asking, Probe

MAX_ROUNDS, MAX_CENTRINGS = 14, 3
# Lengths are final once the fall there, or their bracket, is within this factor.
PRECISION = 1.4


class Top(NamedTuple):
    scores: Floats
    value: float  # the log likelihood
    scales: Floats


def measured(top: Top, unit: float, probe: Probe) -> Asking[Top]:
    """`unit` is a second difference that stands clear of the jitter. Stops with the turn."""
    fall = float(np.clip(unit / 2, 0.5, 3))
    own, meets_wall = yield from _along_scales(top, fall, probe)
    if not meets_wall or probe.n_left < 2 * probe.n_dim * MAX_ROUNDS:
        return own
    # A wall cuts short every direction that does not lie in it, and walls tend to follow the axes.
    upright = own._replace(scales=np.diag(np.linalg.norm(own.scales, axis=1)))
    upright, _ = yield from _along_scales(upright, fall, probe)
    return max(own, upright, key=lambda top: float(np.linalg.slogdet(top.scales)[1]))


def _along_scales(top: Top, fall: float, probe: Probe) -> Asking[tuple[Top, bool]]:
    meets_wall = False
    for n_centrings in range(MAX_CENTRINGS + 1):
        frame = top.scales * np.sqrt(2 * fall)
        lengths, is_walled = yield from _chords(top, frame, fall, probe)
        meets_wall |= bool(is_walled.any())
        top = top._replace(scales=top.scales * lengths.mean(axis=0))
        is_lopsided = is_walled.any(axis=0) & (lengths.max(axis=0) > 3 * lengths.min(axis=0))
        if not is_lopsided.any() or n_centrings == MAX_CENTRINGS or probe.n_left < 3:
            break
        shift = frame @ (is_lopsided * (lengths[0] - lengths[1]) / 2)
        top = yield from _centred(top, shift, int(is_lopsided.sum()), probe)
    is_cut = is_walled.all(axis=0)
    # Gives a normal the volume of an interval, or of a ball, that has these radii.
    cuts = np.where(is_cut, np.sqrt(4 * fall / (is_cut.sum() + 2)), 1)
    widths = probe.chart.prior_widths(top.scores[None])
    return top._replace(scales=narrowed((top.scales * cuts)[None], widths)[0]), meets_wall


def _falls(top: Top, steps: Floats, probe: Probe) -> Asking[Floats]:
    """Of the height, with its prior's part taken as a quadratic, which a face does not distort."""
    chart = probe.chart
    values = yield from probe.values(chart.moved(top.scores[None], steps[None])[0][0])
    bends = 0.5 * np.square(steps / chart.prior_widths(top.scores)).sum(axis=1)
    return np.asarray(top.value - values + bends - steps @ chart.prior_gradients(top.scores))


def _chords(
    top: Top, frame: Floats, fall: float, probe: Probe
) -> Asking[tuple[Floats, NDArray[np.bool_]]]:
    """By side and direction: the multiple that falls by `fall`, and whether it ends at a wall."""
    rays = np.concatenate([frame.T, -frame.T])
    room = probe.chart.room(top.scores[None], rays[None])[0] * 0.97 * probe.about_one(len(rays))
    lengths = np.minimum(probe.about_one(len(rays)), room)
    lows, highs = np.zeros(len(rays)), np.full(len(rays), np.inf)
    is_walled, rows = np.zeros(len(rays), bool), np.arange(len(rays))
    for _ in range(MAX_ROUNDS):
        if not 0 < len(rows) <= probe.n_left:
            break
        tried = lengths[rows]
        ratios = (yield from _falls(top, tried[:, None] * rays[rows], probe)) / fall
        lows[rows] = low = np.where(ratios < 1, tried, lows[rows])
        highs[rows] = high = np.where(ratios < 1, highs[rows], tried)
        is_walled[rows] = np.where(ratios < 1, is_walled[rows], ratios > 10)
        guesses = tried / np.sqrt(np.clip(ratios, 1 / 64, 16))
        is_hit = (ratios > 1 / PRECISION) & (ratios < PRECISION)
        is_hit |= (ratios < 1) & (tried >= room[rows])
        is_bracketed = (low > 0) & (high < np.inf)
        middles = np.sqrt(low * np.where(is_bracketed, high, 0))
        guesses = np.where(is_bracketed & ~is_hit, middles, guesses)
        lengths[rows] = np.where(is_hit, guesses, np.minimum(guesses, room[rows]))
        is_walled[rows[is_hit]] = False
        # The top may lie on the wall itself.
        is_tight = (high < PRECISION * low) | (high < 0.05 * np.roll(lows, len(frame))[rows])
        rows = rows[~is_hit & ~is_tight]
    return lengths.reshape(2, -1), is_walled.reshape(2, -1)


def _centred(top: Top, shift: Floats, n_chords: int, probe: Probe) -> Asking[Top]:
    """Move away from the walls. All the chords may have met the same one, or each its own."""
    steps = shift * (n_chords ** np.array([0, -0.5, -1]) * probe.about_one(3))[:, None]
    points = probe.chart.moved(top.scores[None], steps[None])[0][0]
    values = yield from probe.values(points)
    high = np.flatnonzero(values > top.value - 0.5)
    return Top(points[high[0]], float(values[high[0]]), top.scales) if len(high) else top
