"""A mode's widths at the posterior's own scale.

A climb leaves the curvature at the very top, which says little of a plateau, a kink, or a mode
against a wall. So along each principal axis, and both ways, this finds how far the density
stays high.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.cube import narrowed
from ..run.requests import Asking
from .evaluator import Evaluator

MAX_ROUNDS, MAX_CENTRINGS = 14, 3
# Lengths are final once the fall there, or their bracket, is within this factor.
PRECISION = 1.4
ROUGH_FALL = 2  # in log density: nearer to its top, a cusp would seem too narrow


class Optimum(NamedTuple):
    z: Floats
    value: float  # the log likelihood
    scales: Floats


def measured(top: Optimum, unit: float, evaluator: Evaluator) -> Asking[Optimum]:
    """`unit` is a second difference that stands clear of the jitter. Stops with the allowance."""
    fall = float(np.clip(unit / 2, 0.5, 3))
    # Only a principal axis leads straight away from a cliff: the climb's own all lie along it.
    widths = evaluator.transform.prior_widths(top.z)[:, None]
    axes, lengths, _ = np.linalg.svd(top.scales / widths)
    top = top._replace(scales=widths * axes * lengths)
    own, meets_wall = yield from _along_scales(top, fall, evaluator)
    growth = np.linalg.slogdet(own.scales)[1] - np.linalg.slogdet(top.scales)[1]
    is_smooth = not meets_wall and abs(growth) < evaluator.n_dim * np.log(PRECISION)
    if is_smooth or evaluator.n_left < evaluator.n_dim * MAX_ROUNDS:
        return own
    # A wall or a kink cuts short every direction that crosses it, and they tend to follow the axes.
    upright = own._replace(scales=np.diag(np.linalg.norm(own.scales, axis=1)))
    upright, _ = yield from _along_scales(upright, max(fall, ROUGH_FALL), evaluator)
    return max(own, upright, key=lambda top: float(np.linalg.slogdet(top.scales)[1]))


def _along_scales(top: Optimum, fall: float, evaluator: Evaluator) -> Asking[tuple[Optimum, bool]]:
    meets_wall = False
    for n_centrings in range(MAX_CENTRINGS + 1):
        frame = top.scales * np.sqrt(2 * fall)
        lengths, is_walled = yield from _chords(top, frame, fall, evaluator)
        meets_wall |= bool(is_walled.any())
        top = top._replace(scales=top.scales * lengths.mean(axis=0))
        is_lopsided = is_walled.any(axis=0) & (lengths.max(axis=0) > 3 * lengths.min(axis=0))
        if not is_lopsided.any() or n_centrings == MAX_CENTRINGS or evaluator.n_left < 3:
            break
        shift = frame @ (is_lopsided * (lengths[0] - lengths[1]) / 2)
        top = yield from _centred(top, shift, int(is_lopsided.sum()), evaluator)
    is_cut = is_walled.all(axis=0)
    # Gives a normal the volume of an interval, or of a ball, that has these radii.
    cuts = np.where(is_cut, np.sqrt(4 * fall / (is_cut.sum() + 2)), 1)
    widths = evaluator.transform.prior_widths(top.z[None])
    return top._replace(scales=narrowed((top.scales * cuts)[None], widths)[0]), meets_wall


def _falls(top: Optimum, steps: Floats, evaluator: Evaluator) -> Asking[Floats]:
    """Of the height, with its prior's part taken as a quadratic, which a face does not distort."""
    transform = evaluator.transform
    values = yield from evaluator.values(transform.moved(top.z[None], steps[None])[0][0])
    bends = 0.5 * np.square(steps / transform.prior_widths(top.z)).sum(axis=1)
    return np.asarray(top.value - values + bends - steps @ transform.prior_gradients(top.z))


def _chords(
    top: Optimum, frame: Floats, fall: float, evaluator: Evaluator
) -> Asking[tuple[Floats, NDArray[np.bool_]]]:
    """By side and direction: the multiple that falls by `fall`, and whether it ends at a wall."""
    rays = np.concatenate([frame.T, -frame.T])
    room = (
        evaluator.transform.room(top.z[None], rays[None])[0] * 0.97 * evaluator.about_one(len(rays))
    )
    lengths = np.minimum(evaluator.about_one(len(rays)), room)
    lows, highs = np.zeros(len(rays)), np.full(len(rays), np.inf)
    is_walled, rows = np.zeros(len(rays), bool), np.arange(len(rays))
    for _ in range(MAX_ROUNDS):
        if not 0 < len(rows) <= evaluator.n_left:
            break
        tried = lengths[rows]
        ratios = (yield from _falls(top, tried[:, None] * rays[rows], evaluator)) / fall
        lows[rows] = low = np.where(ratios < 1, tried, lows[rows])
        highs[rows] = high = np.where(ratios < 1, highs[rows], tried)
        is_walled[rows] |= ratios > PRECISION  # until a hit shows that the fall is no cliff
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


def _centred(top: Optimum, shift: Floats, n_chords: int, evaluator: Evaluator) -> Asking[Optimum]:
    """Move away from the walls. All the chords may have met the same one, or each its own."""
    steps = shift * (n_chords ** np.array([0, -0.5, -1]) * evaluator.about_one(3))[:, None]
    points = evaluator.transform.moved(top.z[None], steps[None])[0][0]
    values = yield from evaluator.values(points)
    high = np.flatnonzero(values > top.value - 0.5)
    return Optimum(points[high[0]], float(values[high[0]]), top.scales) if len(high) else top
