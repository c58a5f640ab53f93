"""Who may enter the contest of learners, when, and with what claim on its draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .candidate import Candidate
from .learners import autoregressive, flow, mixture
from .parts import prior_part
from .training import Learner, Progress


class Entrant(NamedTuple):
    learner: Learner
    is_tempered: bool  # from the prior. The others start from the leader's fit, or the modes.
    wanted_below: float  # the leader's efficiency
    is_slow_from_afar: bool = False  # it is of little use until it is near the mass


# Efficiencies. A useless fit is a worse start than the modes' own normals.
USELESS, POOR, FAIR = 0.02, 0.1, 0.4
ENTRANTS = (
    Entrant(mixture, False, 1.0, True),
    Entrant(flow, False, FAIR),
    Entrant(flow, True, POOR),
    Entrant(autoregressive, True, POOR),
)

# A candidate is expected to go on rising for so many batches.
FORESIGHT = 5
# In level: the misfit of a fit that is in the wrong place, and the lag of a way that leads nowhere.
ASTRAY, LOST_WAY = 0.7, 10


class Aim(NamedTuple):
    """When learning may stop."""

    efficiency: float
    tolerance: float  # of the rise in level
    is_sound: bool  # the last draws were, so it may also stop when no candidate is gaining
    is_crowded: bool  # the known modes are not all, so a fit to them may be good and still wrong
    n_left: int  # in the whole run, for judging what can be begun


def leader_of(candidates: Sequence[Candidate]) -> Candidate:
    return max(candidates, key=lambda each: each.level)


def is_settled(candidates: Sequence[Candidate], aim: Aim) -> bool:
    leader = leader_of(candidates)
    if any(each.beta < 1 and promise(each, leader, aim) > 1 for each in candidates):
        return False
    if leader.efficiency >= aim.efficiency:
        # It may still be finding mass.
        return leader.rise == math.inf or min(leader.rise, leader.last_gain + 0.03) <= aim.tolerance
    return aim.is_sound and leader.usual_efficiency > POOR and is_stuck(candidates, aim)


def is_stuck(candidates: Sequence[Candidate], aim: Aim) -> bool:
    return all(promise(each, leader_of(candidates), aim) < 0.5 for each in candidates)


def promise(candidate: Candidate, leader: Candidate, aim: Aim) -> float:
    """1 for a candidate that is gaining and may take the lead, and less for any other."""
    entrant, efficiency = ENTRANTS[candidate.entrant], candidate.usual_efficiency
    if candidate.beta < 1:
        is_wanted = aim.is_crowded or leader.usual_efficiency < 2 * entrant.wanted_below
        return 4 if is_wanted or candidate is leader else 0.02
    gap = np.nan_to_num(leader.level - candidate.level - FORESIGHT * max(candidate.rise, 0))
    # The worse the leader fits, the less its lead says.
    scale = 0.1 + np.clip(np.nan_to_num(leader.log_z - leader.level), 0, 1)
    chance = math.exp(-min(max(gap, 0) / scale, 7)) * (2 if candidate is leader else 1)
    is_closing = len(candidate.levels) < 2 or candidate.last_gain > candidate.misfit / 3
    if entrant.is_slow_from_afar and not is_closing:
        chance *= 0.1 if efficiency < USELESS else 0.3 if efficiency < FAIR else 1
    elif ENTRANTS[leader.entrant].is_slow_from_afar and not entrant.is_tempered:
        chance = max(chance, 1.0)  # it shares the leader's draws, and can fit more than that can
    return chance * (0.2 if candidate.is_stalled else 1)


def next_entrant(candidates: Sequence[Candidate], n_spent: int, aim: Aim) -> int | None:
    """One may begin once the others have stalled, or have spent what it takes to get going."""
    leader, present = leader_of(candidates), {each.entrant for each in candidates}
    # The way from the prior is taken by one at a time, and by no more if it leads far below.
    tempered = [each for each in candidates if ENTRANTS[each.entrant].is_tempered]
    is_open = all(each.beta == 1 and each.level > leader.level - LOST_WAY for each in tempered)
    for number, (learner, is_tempered, wanted_below, _) in enumerate(ENTRANTS):
        if number in present:
            continue
        is_urgent = is_tempered and aim.is_crowded
        is_wanted = leader.usual_efficiency < wanted_below * (1 if aim.is_sound else 2.5)
        # The way from the prior is for a fit that is in the wrong place, not for one with a gap.
        has_crept = (
            len(leader.log_zs) > 0 and abs(leader.log_z - float(leader.log_zs[0])) > 2 * ASTRAY
        )
        is_wanted &= not is_tempered or leader.misfit > ASTRAY or leader.is_stalled or has_crept
        progress = Progress(0, math.inf if is_tempered else 0, math.inf, 0)
        size = learner.appetite((prior_part(leader.fit[0].family.n_dim),), progress).n_draws
        cost = size * (1.5 + is_tempered * 8 / learner.STRIDE)
        is_due = n_spent >= cost * (2 if leader.rise > 0.05 else 1)
        is_due |= is_stuck(candidates, aim) and leader.usual_efficiency < FAIR
        is_due &= leader.last_gain < max(leader.misfit / 3, 0.2)
        is_due &= is_wanted and (is_open or not is_tempered)
        if (is_due or is_urgent) and aim.n_left >= 3 * cost:
            return number
    return None
