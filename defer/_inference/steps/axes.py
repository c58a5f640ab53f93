"""The search for peaks that have no slopes, as along a period, an epoch or a frequency.

The other parameters of the best modes are already about right. So each axis is swept through them.
An axis with many peaks is rough: it is redrawn from the prior again and again, with the block of
axes that goes with it, and the best draws are climbed. Each new best mode starts this afresh, so
that one signal is found on top of another.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr, softmax

from ..._files.stored import Stored
from ..search.modes import LEAST_DIP, Modes, log_masses
from ..search.probe import Asking
from ..search.redrawing import RoughAxis
from ..search.search import LOG_MASS_THAT_MATTERS, Search
from ..search.sweeps import N_POINTS, sweep
from .protocol import Context, Turn

STAGE = "explore"
# A rough axis has this many peaks. They are low where the signal's amplitude is still near zero.
ROUGH_PEAKS, LEAST_RIPPLE = 5, 1e-4
LOG_MASS_OF_NEW_BEST = 2  # over the last mode that was swept along every axis
MAX_FRUITLESS = 4  # sweeps in a row through lesser modes
N_SURE_PEAKS, MAX_PEAKS, LOG_DEPTH = 2, 8, 10  # of a sweep: the others are climbed if this high
N_CLIMBS = 4  # in a round of redrawing
NEARBY = 0.03  # of an axis: so far from a round's place, a mode counts as e times lighter
# Tidying up around the known modes is wasted if a far better one exists. So it gets only this
# share, and after each new best mode lets redrawing have a start of so many evaluations an axis.
TIDYING_SHARE, FIRST_REDRAWS = 0.3, 1500


@dataclass(frozen=True, eq=False)
class Axes(Stored):
    swept: NDArray[np.int64]  # indices of modes
    uncrossed: NDArray[np.int64]  # modes whose opposite faces have yet to be tried
    log_mass: float  # of the last that was swept along every axis
    is_due: NDArray[np.bool_]  # by axis, whether that sweep has yet to cover it
    has_peaks: NDArray[np.bool_]
    rough: tuple[RoughAxis, ...] = ()
    n_fruitless: int = 0
    tidying_debt: float = 0.0  # in evaluations


def has_work(context: Context) -> bool:
    modes, note = context.recall(Modes), _note(context)
    if modes is None or modes.is_provisional or not len(modes.sites):
        return False
    return bool(note.rough or _whole_sweep(modes, note) or _untidy(modes, note) is not None)


def has_rough_axis(context: Context) -> bool:
    return len(_note(context).rough) > 0


def turn(context: Context, n_allowed: int) -> Turn:
    search, note = Search(context, n_allowed, is_thorough=False), _note(context)
    probe = search.probe
    if len(note.swept) and not note.rough:  # slow climbs must not starve the first sweep
        search.take_up_earlier_climbs()
        yield from search.finish()
    while len(search.modes.sites):
        n_left, n_sites = probe.n_left, len(search.modes.sites)
        may_redraw = len(note.rough) > 0 and n_left >= n_allowed // 4
        due, untidy = _whole_sweep(search.modes, note), _untidy(search.modes, note)
        is_tidying = False
        if due:
            note = yield from _sweep(search, *due)
        elif may_redraw and (untidy is None or note.tidying_debt < 0):
            note = yield from _redraw(search, note)
        elif untidy is not None:
            note, is_tidying = (yield from _tidy(search, untidy, note)), True
        has_room = yield from search.finish()
        n_spent = n_left - probe.n_left
        note = replace(
            note,
            uncrossed=np.append(note.uncrossed, np.arange(n_sites, len(search.modes.sites))),
            tidying_debt=note.tidying_debt + n_spent * (TIDYING_SHARE - is_tidying),
        )
        if not has_room or not (n_spent or is_tidying):
            break
    context.keep(note)
    search.close()


def _note(context: Context) -> Axes:
    no, none = np.zeros(context.n_dim, bool), np.empty(0, np.int64)
    return context.recall(Axes) or Axes(none, none, -np.inf, no, no)


def _whole_sweep(modes: Modes, note: Axes) -> tuple[int, Axes] | None:
    """The best mode, if it has yet to be swept, and the note with the axes that are due."""
    masses = log_masses(modes.sites)
    if masses.max() <= note.log_mass + LOG_MASS_OF_NEW_BEST:
        return (int(note.swept[-1]), note) if note.is_due.any() else None
    mode = int(masses.argmax())
    return mode, replace(
        note,
        swept=np.append(note.swept, mode),
        log_mass=float(masses.max()),
        is_due=np.ones_like(note.is_due),
        rough=tuple(RoughAxis.fresh(r.axis, r.n_peaks, len(note.is_due)) for r in note.rough),
        n_fruitless=0,
        tidying_debt=-FIRST_REDRAWS * len(note.rough),
    )


def _untidy(modes: Modes, note: Axes) -> int | None:
    """The heaviest mode that matters, and that has yet to be looked across from or swept."""
    masses = log_masses(modes.sites)
    is_due = np.isin(np.arange(len(masses)), note.uncrossed)
    if note.n_fruitless < MAX_FRUITLESS and note.has_peaks.any():
        is_due |= ~np.isin(np.arange(len(masses)), note.swept)
    is_due &= masses > masses.max() + LOG_MASS_THAT_MATTERS
    return int(np.where(is_due, masses, -np.inf).argmax()) if is_due.any() else None


def _tidy(search: Search, mode: int, note: Axes) -> Asking[Axes]:
    if mode in note.uncrossed:
        yield from search.look_across(search.atlas.top(mode))
        return replace(note, uncrossed=note.uncrossed[note.uncrossed != mode])
    swept, n_fruitless = np.append(note.swept, mode), note.n_fruitless + 1
    note = replace(note, swept=swept, is_due=note.has_peaks, n_fruitless=n_fruitless)
    return (yield from _sweep(search, mode, note))


def _sweep(search: Search, mode: int, note: Axes) -> Asking[Axes]:
    probe, n_dim = search.probe, search.probe.n_dim
    centre, value = search.atlas.scores[mode], search.atlas.log_likelihoods[mode]
    axes = np.flatnonzero(note.is_due)[: probe.n_left // N_POINTS]
    if not len(axes):
        return note
    peaks = yield from sweep(centre, value, axes, probe)
    prominences = peaks.prominences - 6 * search.jitter
    counts = np.bincount(peaks.axes[prominences > LEAST_RIPPLE], minlength=n_dim)
    rough = {each.axis: each for each in note.rough}
    for axis in map(int, np.flatnonzero(counts >= ROUGH_PEAKS)):
        rough.setdefault(axis, RoughAxis.fresh(axis, int(counts[axis]), n_dim))
    is_due = note.is_due & ~np.isin(np.arange(n_dim), axes)

    rows = np.flatnonzero(prominences > LEAST_DIP)
    has_peaks = note.has_peaks | np.isin(np.arange(n_dim), peaks.axes[rows])
    n_high = np.count_nonzero(peaks.values[rows] > value - LOG_DEPTH - n_dim)
    n_most = N_SURE_PEAKS if rough and not note.n_fruitless else MAX_PEAKS
    rows = rows[: np.clip(n_high, N_SURE_PEAKS, n_most)]
    n_sites = len(search.modes.sites)
    yield from search.start_strange(peaks.scores[rows], peaks.values[rows], mode, MAX_PEAKS)
    yield from search.finish()
    masses = log_masses(search.modes.sites)
    is_fruitful = (masses[n_sites:] > masses.max() + LOG_MASS_THAT_MATTERS / 2).any()
    n_fruitless = 0 if is_fruitful else note.n_fruitless
    return replace(
        note,
        is_due=is_due,
        has_peaks=has_peaks,
        rough=tuple(rough.values()),
        n_fruitless=n_fruitless,
    )


def _redraw(search: Search, note: Axes) -> Asking[Axes]:
    """One round, on one of the roughest axes, through a heavy mode near a random place on it.

    The parameters that are not redrawn, such as an amplitude, may suit only their own stretch.
    """
    probe, masses = search.probe, log_masses(search.modes.sites)
    index = probe.rng.choice(
        len(note.rough), p=softmax([2 * np.log(r.n_peaks) for r in note.rough])
    )
    places = ndtr(search.atlas.scores[: len(masses), note.rough[index].axis])
    gaps = abs(places - probe.rng.random())
    mode = probe.rng.choice(len(masses), p=softmax(masses - gaps / NEARBY))
    centre = search.atlas.scores[mode]
    rough = yield from note.rough[index].tried(centre, probe)
    n_climbs = max(N_CLIMBS, search.n_at_first)
    least = masses.max() + LOG_MASS_THAT_MATTERS / 2
    masses[rough.varied] = -np.inf
    if masses[other := int(masses.argmax())] > least and len(rough.shifts):
        rough = replace(rough, varied=np.append(rough.varied, other))
        scores, values = yield from rough.siblings(search.atlas.scores[other], probe)
        yield from search.start_strange(scores, values, other, N_CLIMBS // 2)
    if probe.n_left:
        rough, scores, values = yield from rough.redrawn(centre, n_climbs, probe)
        yield from search.start_strange(scores, values, mode, n_climbs)
    return replace(note, rough=(*note.rough[:index], rough, *note.rough[index + 1 :]))
