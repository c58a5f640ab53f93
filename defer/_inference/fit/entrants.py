"""Who may enter the contest of learners, when, and with what claim on its draws."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from .candidate import Candidate
from .learners import autoregressive, factorised, flow, mixture
from .parts import prior_part
from .training import Learner, Progress


class Start(Enum):
    MODES = auto()  # a part for each mode, as they are found
    DRAWS = auto()  # the leader's
    PRIOR = auto()  # by tempering


class Entrant(NamedTuple):
    learner: Learner
    start: Start
    wanted_below: float  # the leader's efficiency

    @property
    def is_global(self) -> bool:
        """It is told of no mode, so those that it misses show how many it has lost."""
        return self.start != Start.MODES


# Efficiencies. A useless fit is a worse start than the modes' own normals.
USELESS, POOR, FAIR, GOOD = 0.02, 0.1, 0.4, 0.62
ENTRANTS = (
    Entrant(mixture, Start.MODES, 1.0),  # the first always runs, and is of use only near the mass
    Entrant(flow, Start.MODES, GOOD),
    Entrant(factorised, Start.DRAWS, POOR),
    Entrant(autoregressive, Start.PRIOR, POOR),
    Entrant(flow, Start.PRIOR, POOR),
)

# A candidate is expected to go on rising for so many batches, and is first judged after so many.
FORESIGHT, N_TRIALS = 5, 3
USUAL_WAY = 8  # from the prior, in steps of tempering with a stride of 1
# In level: the misfit of a fit that is in the wrong place, and the lag of a way that leads nowhere.
ASTRAY, LOST_WAY = 0.7, 10
MARGINS = 1.33, 1.6  # on the draws that measuring needs: for the check, and for bad luck as well


class Aim(NamedTuple):
    """When learning may stop."""

    efficiency: float
    tolerance: float  # of the rise in level
    is_sound: bool  # the last draws were, so it may also stop when no candidate is gaining
    is_crowded: bool  # the known modes are not all, so a fit to them may be good and still wrong
    n_left: int  # in the whole run, for judging what can be begun
    n_to_measure: Callable[[float], float]  # well enough, by a fit's efficiency

    def would_crowd_out(self, n: int, leader: Candidate) -> bool:
        """Whether what is left would do to measure with the leader, but not after `n` more."""
        if self.is_crowded or leader.usual_efficiency < POOR:  # so many draws would show gaps
            return False
        n_needed = self.n_to_measure(leader.usual_efficiency)
        return self.n_left - n < MARGINS[1] * n_needed and MARGINS[0] * n_needed <= self.n_left


def leader_of(candidates: Sequence[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: each.level)


def finds_more(candidate: Candidate, leader: Candidate) -> bool:
    """Its draws find mass that the leader's do not, however even those are."""
    return candidate.log_z > leader.log_z + ASTRAY


def is_hopeless(candidate: Candidate, leader: Candidate) -> bool:
    """It has had the leader's draws, and can make nothing of them."""
    is_follower = ENTRANTS[candidate.entrant].start == Start.DRAWS and len(candidate.levels) > 0
    # While its draws find any more mass than the leader's, it is given time to fit that.
    lag = LOST_WAY if candidate.log_z > leader.log_z else ASTRAY / 2
    return is_follower and outlook(candidate) < leader.level - lag


def is_arriving(candidate: Candidate, leader: Candidate, is_crowded: bool = False) -> bool:
    """Whether a global fit is still on its way to the mass."""
    if not ENTRANTS[candidate.entrant].is_global:
        return False
    # A list of a crowd's modes cannot be the answer, so its lead counts against no global fit.
    is_gaining = candidate.usual_efficiency < FAIR and not candidate.is_stalled
    is_needed = is_crowded and not ENTRANTS[leader.entrant].is_global
    if is_needed and is_gaining and candidate.level > leader.level - LOST_WAY:
        return True
    if is_hopeless(candidate, leader):
        return False
    n_trials = N_TRIALS + max(candidate.n_tempered - USUAL_WAY, 0)  # a slow learner has more
    if candidate.beta < 1 or len(candidate.levels) < n_trials or finds_more(candidate, leader):
        return True
    return candidate is not leader and outlook(candidate) > leader.level + ASTRAY / 2


def is_settled(candidates: Sequence[Candidate], aim: Aim) -> bool:
    leader = leader_of(candidates)
    arrivals = (each for each in candidates if is_arriving(each, leader, aim.is_crowded))
    if any(promise(each, candidates, aim) > 1 for each in arrivals):
        return False
    if not all(len(each.levels) for each in candidates if each.beta == 1):
        return False
    if leader.efficiency >= aim.efficiency:
        # It may still be finding mass.
        return leader.rise == math.inf or min(leader.rise, leader.last_gain + 0.03) <= aim.tolerance
    return aim.is_sound and leader.usual_efficiency > POOR and is_stuck(candidates, aim)


def is_stuck(candidates: Sequence[Candidate], aim: Aim) -> bool:
    return all(promise(each, candidates, aim) < 0.5 for each in candidates)


def outlook(candidate: Candidate) -> float:
    """The level that it may be expected to reach."""
    if candidate.rise < math.inf:
        return candidate.level + FORESIGHT * max(candidate.rise, 0)
    return candidate.level + (FORESIGHT + 0.5) * max(candidate.last_gain, 0)


def promise(candidate: Candidate, candidates: Sequence[Candidate], aim: Aim) -> float:
    """1 for a candidate that is gaining and may take the lead, and less for any other."""
    entrant, efficiency = ENTRANTS[candidate.entrant], candidate.usual_efficiency
    leader = leader_of(candidates)
    if is_arriving(candidate, leader, aim.is_crowded):
        is_wanted = aim.is_crowded or leader.usual_efficiency < 2 * entrant.wanted_below
        return 4 if is_wanted or candidate is leader or finds_more(candidate, leader) else 0.02
    best = min(max(map(outlook, candidates)), max(leader.log_z, leader.level))
    is_judged = candidate.rise < math.inf or is_hopeless(candidate, leader)
    gap = np.nan_to_num(best - outlook(candidate)) * is_judged
    # The worse the leader fits, the less its lead says.
    scale = 0.1 + np.clip(np.nan_to_num(leader.log_z - leader.level), 0, 1)
    chance = math.exp(-min(max(gap, 0) / scale, 7)) * (2 if candidate is leader else 1)
    is_closing = len(candidate.levels) < 2 or candidate.last_gain > candidate.misfit / 3
    if not candidate.entrant and not is_closing:
        chance *= 0.1 if efficiency < USELESS else 0.3 if efficiency < FAIR else 1
    elif not leader.entrant and not entrant.is_global:
        chance = max(chance, 1.0)  # it shares the leader's draws, and can fit more than that can
    return chance * (0.2 if candidate.is_stalled else 1)


def next_entrant(candidates: Sequence[Candidate], n_spent: int, aim: Aim) -> int | None:
    """One may begin once the others have stalled, or have spent what it takes to get going."""
    leader, present = leader_of(candidates), {each.entrant for each in candidates}
    # Global fits set out one at a time, and no more from the prior if that way ends far below.
    is_open = not any(is_arriving(each, leader) for each in candidates)
    # One that has just begun from the modes may soon leave no need for them.
    is_young = any(
        each.entrant and not ENTRANTS[each.entrant].is_global and len(each.levels) < N_TRIALS
        for each in candidates
    )
    ends_low = any(
        each.level < leader.level - LOST_WAY and each.misfit < 2 * ASTRAY
        for each in candidates
        if ENTRANTS[each.entrant].start == Start.PRIOR
    )
    creep = abs(leader.log_z - float(leader.log_zs[0])) if len(leader.log_zs) else 0
    for number, (learner, start, wanted_below) in enumerate(ENTRANTS):
        is_global, is_far = start != Start.MODES, start == Start.PRIOR
        if number in present or (is_far and ends_low):
            continue
        is_urgent = is_global and aim.is_crowded and is_open
        if ENTRANTS[leader.entrant].is_global:
            is_urgent &= leader.is_stalled and leader.usual_efficiency < FAIR
        is_wanted = leader.usual_efficiency < wanted_below * (1 if aim.is_sound else 2.5)
        # The way from the prior is for a leader in the wrong place, not for one with a gap.
        is_wanted &= not is_far or leader.misfit > ASTRAY or leader.is_stalled or creep > 2 * ASTRAY
        progress = Progress(0, math.inf if is_global else 0, math.inf, 0)
        size = learner.appetite((prior_part(leader.fit[0].family.n_dim),), progress).n_draws
        cost = size * (1.5 + is_far * USUAL_WAY / learner.STRIDE)
        is_due = n_spent >= min(
            cost * (2 if leader.rise > 0.05 else 1), max(aim.n_left / 8, cost / 2)
        )
        is_due |= is_stuck(candidates, aim) and leader.usual_efficiency < FAIR
        # A leader that gains fast is closing in, unless it has come far and may have far to go.
        is_astray = is_far and creep > LOST_WAY and not ENTRANTS[leader.entrant].is_global
        is_due &= is_astray or leader.last_gain < max(leader.misfit / 3, 0.2)
        is_due &= is_wanted and (is_open or not is_global) and not (is_young and is_far)
        # A second opinion from the prior is not worth most of what is left.
        is_due &= not is_far or is_astray or aim.n_left >= 7 * cost
        if (is_due or is_urgent) and aim.n_left >= 3 * cost:
            return number
    return None
