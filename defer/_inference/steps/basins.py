"""The search for modes that have slopes, from fresh draws of the prior.

A basin that is a share b of the prior is hit 19 times in 20 by 3 / b draws. The work is in telling
the hit from the rest. Draws are ranked by their excess over what the known modes predict, then
screened and climbed from the top, for as long as that pays better than more draws would.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import normalised
from ..._files.stored import Stored
from ..proposals.modes import Sites
from ..search.inside import look_around, look_inside
from ..search.modes import LEAST_DIP, Modes, log_masses
from ..search.probe import Asking
from ..search.profiles import excesses
from ..search.screening import FRACTIONS, N_TARGETS, nearest
from ..search.search import LOG_MASS_THAT_MATTERS, Search
from . import mirror
from .protocol import Context, Turn

STAGE = "explore"
FIRST_DRAWS, MAX_NUMBERS = 500, 200_000  # in a round: draws, and their coordinates
# The chance that a draw in an unknown basin, once examined, leads to its mode. It is set low, by
# planting modes: see the study `search`.
EXAMINED_CHANCE = 0.6
# A basin is hardest to see where the known modes predict too much. This quantile stands for that.
HARD_PLACE = 0.1
INSIDE_SHARE = 0.15  # of the draws
MODEST_OVERHEAD = 12
LEAST_FLOOR_SHARE = 0.02
# Finds in the second half of the search, and their share of the mass, that suggest more to come.
N_LATE_FINDS, LATE_SHARE = 3, 0.1


@dataclass(frozen=True, eq=False)
class Basins(Stored):
    n_drawn: int = 0
    n_inside: int = 0  # evaluations spent within the known modes
    circled: tuple[int, ...] = ()  # modes that have been looked around
    n_examined: float = 0.0  # draws, each times the chance that it would have shown a new basin
    n_pending: float = 0.0  # the same, of draws whose climbs have not ended
    cost: float = float(len(FRACTIONS))  # lately, of examining a draw in vain
    overhead: float = 1.0  # lately, the evaluations that examining takes for each draw made


def has_work(context: Context) -> bool:
    return True


def smallest_basin(notes: dict[str, Stored]) -> float:
    """The share of the prior above which a basin would have been found 19 times in 20."""
    note = notes.get(Basins.__name__)
    return 3 / max(EXAMINED_CHANCE * note.n_examined, 3) if isinstance(note, Basins) else 1.0


def is_fruitful(context: Context) -> bool:
    """Whether the later half of the search has found a mode that matters."""
    modes = context.recall(Modes)
    if modes is None or not len(modes.sites):
        return False
    masses = log_masses(modes.sites)
    return bool((masses[modes.is_late] > masses.max() + LOG_MASS_THAT_MATTERS / 2).any())


def has_heavy_late_find(context: Context) -> bool:
    return bool((_late_shares(context) > LATE_SHARE).any())


def is_still_finding(context: Context) -> bool:
    """Whether modes that matter kept turning up to the end, so that more are likely to exist."""
    late = _late_shares(context)
    # The heaviest may be one lucky find, after which nothing else matters.
    return len(late) >= N_LATE_FINDS and float(np.sort(late)[: 1 - N_LATE_FINDS].sum()) > LATE_SHARE


def _late_shares(context: Context) -> Floats:
    """Of the mass, by mode that the later half of the search has found."""
    if (modes := context.recall(Modes)) is None or not len(modes.sites):
        return np.empty(0)
    early, rows = modes.sites.take(~modes.is_late), list(np.flatnonzero(modes.is_late))
    if not mirror.has_found_none(context):
        rows = [row for row in rows if not _is_copy(modes.sites, row, early)]
    return normalised(log_masses(modes.sites))[rows]


def _is_copy(sites: Sites, row: np.intp, others: Sites) -> bool:
    """By relabelling or mirroring. The fit covers such copies, found or not."""
    level = others.centres[np.abs(others.values - sites.values[row]) < LEAST_DIP]
    gaps = np.abs(np.sort(np.abs(level)) - np.sort(np.abs(sites.centres[row]))).max(axis=1)
    return bool((gaps < np.linalg.norm(sites.scales[row], axis=1).max()).any())


def turn(context: Context, n_allowed: int) -> Turn:
    search, note = Search(context, n_allowed), context.recall(Basins) or Basins()
    probe = search.probe
    while (yield from search.finish()):
        note = replace(note, n_examined=note.n_examined + note.n_pending, n_pending=0.0)
        if probe.n_left < max(n_allowed // 8, 1):
            break
        note = yield from _look_at_modes(search, note)
        if len(search.climbers) or not probe.n_left:
            continue
        n = max(FIRST_DRAWS, note.n_drawn, context.batch_size)
        # Where examining is dear, the best of many draws find the most, but vouch for nothing.
        overhead = min(note.overhead, probe.rng.choice([MODEST_OVERHEAD, np.inf]))
        n = min(n, MAX_NUMBERS // context.n_dim, int(np.ceil(probe.n_left / (1 + overhead))))
        scores, values = yield from probe.prior_draws(n)
        _notice_floor(search, scores, values)
        note = yield from _examine(search, scores, values, replace(note, n_drawn=note.n_drawn + n))
    context.keep(note)
    search.close()


def _look_at_modes(search: Search, note: Basins) -> Asking[Basins]:
    """Around the heaviest mode that has not had its turn, and inside one, as far as is owed."""
    probe, n_left, masses = search.probe, search.probe.n_left, log_masses(search.modes.sites)
    if not len(masses):
        return note
    mode = next((int(k) for k in np.argsort(-masses) if k not in note.circled), None)
    if mode is not None and masses[mode] > masses.max() + LOG_MASS_THAT_MATTERS:
        note = replace(note, circled=(*note.circled, mode))
        yield from look_around(search, mode)
    n = min(int(INSIDE_SHARE * note.n_drawn) - note.n_inside, probe.n_left // 2)
    if n >= FIRST_DRAWS:
        yield from look_inside(search, min(n, MAX_NUMBERS // probe.n_dim))
        yield from search.finish()
    return replace(note, n_inside=note.n_inside + n_left - probe.n_left)


def _notice_floor(search: Search, scores: Floats, values: Floats) -> None:
    """One value amid zeros is an island, and there may be others like it."""
    levels, firsts, counts = np.unique(values, return_index=True, return_counts=True)
    counts[levels == -np.inf] = 0
    common = counts.argmax()
    is_island = len(levels) == 2 and levels[0] == -np.inf
    if counts[common] >= max(LEAST_FLOOR_SHARE * len(values), 3) and not is_island:
        if np.isnan(search.floor):  # It may hold mass itself.
            search.start(scores[firsts[[common]]], levels[[common]])
        search.floor = float(levels[common])


def _examine(search: Search, scores: Floats, values: Floats, note: Basins) -> Asking[Basins]:
    probe, n = search.probe, len(values)
    is_left = (values > -np.inf) & (values != search.floor)
    n_found, cost, n_spent_in_vain, n_in_vain = -1, note.cost, 0, 0
    n_screens, n_climbs = max(32, probe.batch_size), search.n_at_first
    has_room = True
    while True:
        if n_found != search.n_found:
            n_found, is_strange = search.n_found, np.zeros(n, bool)
            excess, targets = excesses(search.atlas, scores, values, search.floor)
            order = np.lexsort([-values, -excess])
            hard = float(np.quantile(excess, HARD_PLACE))
        order = order[is_left[order]]
        # By the number still to be examined: the chance that a hit ranks among them.
        chances = np.exp(np.minimum(hard - np.append(excess[order], -np.inf), 0))
        if not targets.shape[1]:
            chances[:-1] = 0
        spent = n + n_spent_in_vain + cost * np.arange(len(chances))
        depth = int((chances / spent).argmax()) or min(len(order), int(not n_in_vain))
        rows = order[: min(depth, n_screens, probe.n_left // (N_TARGETS * len(FRACTIONS)))]
        if not len(rows) or not has_room:
            break

        n_left, fresh = probe.n_left, rows[~is_strange[rows]]
        aims = _with_nearest(targets[fresh], nearest(scores[fresh], search.atlas))
        is_left[fresh] = is_strange[fresh] = yield from search.screen(
            scores[fresh], values[fresh], aims
        )
        starts = rows[is_left[rows]][: min(n_climbs, search.n_at_once)]
        search.start(scores[starts], values[starts])
        is_left[starts] = False
        has_room = yield from search.finish()
        if search.n_found == n_found:
            n_spent_in_vain += n_left - probe.n_left
            n_in_vain += int(np.count_nonzero(~is_left[rows]))
            cost = (4 * note.cost + n_spent_in_vain) / (4 + n_in_vain)
        n_screens, n_climbs = 4 * n_screens, n_climbs + 3 * len(starts)
    overhead = 1.1 * float(spent[depth] - n) / n + 0.02
    return replace(note, n_pending=n * float(chances[0]), cost=cost, overhead=overhead)


def _with_nearest(targets: NDArray[np.intp], nearest: NDArray[np.intp]) -> NDArray[np.intp]:
    """The modes with the best profiles, then the nearest of the others."""
    if nearest.shape[1] <= targets.shape[1] or not targets.shape[1]:
        return targets if targets.shape[1] else nearest
    is_other = (nearest[:, :, None] != targets[:, None]).all(axis=2)
    return np.column_stack([targets, nearest[np.arange(len(targets)), is_other.argmax(axis=1)]])
