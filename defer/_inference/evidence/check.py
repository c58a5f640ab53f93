"""Looks from the other side for mass that a proposal does not reach.

Importance weights cannot show mass where nothing is drawn. So walkers set out from the draws, any
ridge is followed beyond them, and normals around what is found join the proposal. A ridge is
remembered, since a later fit may lose it and a later check not find it again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._families.mixture import NormalMixture
from ..._files.stored import Stored
from ..fit.folding import Folding
from ..fit.parts import Part, merged
from ..run.ledger import Rows
from ..run.requests import Asking
from ..search.evaluator import Evaluator
from ..search.modes import laplace_at
from ..search.widths import Optimum, measured
from .guides import Guides, typical
from .ridges import LEAST_SHARE, followed
from .walkers import walked

ESCAPED = 8  # a walker has left the draws once its weight is this many times the mean
FAR = 4  # the log weight of a stretch of a ridge that the proposal misses
# There may be a ridge if the mass is this much thinner than a normal, in nats, or if log Z has
# crept up by this much as the fit grew.
THIN, CREEP = 1, 0.25


@dataclass(frozen=True, eq=False)
class Outpost(Stored):
    """A stretch of a ridge that a proposal did not reach."""

    z: Floats
    value: float
    log_mass: float
    normal: Part


Outposts = tuple[tuple[Outpost, ...], ...]  # by the check that found them


class Trail(NamedTuple):
    normals: Part
    outposts: Outposts
    ridge_share: float  # the mass along ridges beyond the proposal's reach, over that within it


class Subject(NamedTuple):
    """What is checked: a proposal for the folded posterior, with some earlier draws."""

    log_proposal: Callable[[Floats], Floats]
    folding: Folding
    draws: Rows
    log_z: float
    creep: float
    outposts: Outposts


def trail_of(subject: Subject, evaluator: Evaluator, n_for_ridges: int) -> Asking[Trail | None]:
    """None if nothing is found."""
    folding, log_z = subject.folding, subject.log_z
    if len((draws := typical(subject.draws)).values) < 2 * evaluator.n_dim + 5:
        return None
    guides = Guides(draws, evaluator)
    z, log_weights = yield from walked(
        guides, lambda z: subject.log_proposal(z) + log_z, folding, evaluator
    )
    escaped = z[np.argsort(log_weights)][np.sort(log_weights) > math.log(ESCAPED)]
    normals = [guides.normals_at(escaped)] if len(escaped) else []
    has_ridge = any(subject.outposts) or guides.thinness(log_z) > THIN or subject.creep > CREEP
    # A climb that stops short of the crest looks covered, so a known ridge gets a second chance.
    n_chances = 1 + any(subject.outposts)
    evaluator.n_left = evaluator.n_allowed = n_for_ridges

    def log_weight(top: Optimum | Outpost) -> float:
        z = top.z[:, None]
        return float(top.value - log_z + (folding.log_factors(z) - subject.log_proposal(z))[0])

    found = list[Outpost]()
    for start, step in guides.ridge_ends() if has_ridge else ():
        stretches = yield from followed(
            start, step, guides.metric, log_z, log_weight, evaluator, n_chances
        )
        for top, log_mass in stretches:
            if log_weight(top) > FAR:
                laplace = laplace_at((yield from measured(top, 0, evaluator)), evaluator.transform)
                normal = NormalMixture(np.ones(1), laplace.centres, laplace.scales)
                part = Part(evaluator.transform.cube, normal, 0.2)
                found.append(Outpost(top.z, top.value, log_mass + math.log(len(folding)), part))
    outposts, ridge_share = (*subject.outposts, tuple(found)), 0.0
    for of_one_check in outposts:
        shares = {each: math.exp(min(each.log_mass - log_z, 0)) for each in of_one_check}
        missed = [each for each in shares if shares[each] > LEAST_SHARE and log_weight(each) > FAR]
        normals += [each.normal for each in missed]
        # Two checks may have found the same stretches, so their masses do not add.
        ridge_share = max(ridge_share, sum(shares[each] for each in missed))
    return Trail(merged(normals), outposts, ridge_share) if normals else None
