"""Looks from the other side for mass that a proposal does not reach.

Importance weights cannot show mass where nothing is drawn. So walkers set out from the draws, any
ridge is followed beyond them, and normals around what is found join the proposal. A ridge is
remembered, since a later fit may lose it and a later check not find it again.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..fit.cube import CubeTransform
from ..fit.folding import Folding
from ..fit.parts import Part, merged
from ..run.ledger import Rows
from ..run.requests import Asking, together
from ..search.evaluator import Evaluator
from ..search.widths import Optimum
from .guides import Guides, typical
from .ridges import LEAST_SHARE, followed, normals_along
from .walkers import walked

ESCAPED = 8  # a walker has left the draws once its weight is this many times the mean
# As shares of the evidence: the weight of what walkers find, and the least of a stretch.
WALKERS_WEIGHT, LEAST_WEIGHT = 0.05, 0.01
# Log weights of a stretch of a ridge: one that is drawn, and one that is missed.
COVERED, FAR = 1, 4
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
    transform: CubeTransform  # in which the fit is simple

    def log_weight(self, top: Optimum | Outpost) -> float:
        z = top.z[:, None]
        return float(
            top.value - self.log_z + (self.folding.log_factors(z) - self.log_proposal(z))[0]
        )

    def misses(self, top: Optimum | Outpost) -> bool:
        return self.log_weight(top) > FAR

    def covers(self, top: Optimum) -> bool:
        """A known ridge is followed through the draws as well, since a fit may have a hole."""
        return not any(self.outposts) and self.log_weight(top) < COVERED


def trail_of(
    subject: Subject, evaluator: Evaluator, for_ridges: Sequence[int]
) -> Asking[Trail | None]:
    """None if nothing is found."""
    folding, log_z = subject.folding, subject.log_z
    if len((draws := typical(subject.draws)).values) < 2 * evaluator.n_dim + 5:
        return None
    guides = Guides(draws, evaluator)
    z, log_weights = yield from walked(
        guides, lambda z: subject.log_proposal(z) + log_z, folding, evaluator
    )
    escaped = z[np.argsort(log_weights)][np.sort(log_weights) > math.log(ESCAPED)]
    normals = [replace(guides.normals_at(escaped), weight=WALKERS_WEIGHT)] if len(escaped) else []

    outposts, ridge_share = subject.outposts, 0.0
    if any(outposts) or guides.thinness(log_z, subject.transform) > THIN or subject.creep > CREEP:
        outposts = (*outposts, (yield from along_ridges(subject, guides, evaluator, for_ridges)))
    for of_one_check in outposts:
        shares = {each: math.exp(min(each.log_mass - log_z, 20)) for each in of_one_check}
        missed = [each for each in shares if shares[each] > LEAST_SHARE and subject.misses(each)]
        normals += [replace(each.normal, weight=shares[each] + LEAST_WEIGHT) for each in missed]
        # Two checks may have found the same stretches, so their masses do not add.
        ridge_share = max(ridge_share, sum(shares[each] for each in missed))
    return Trail(merged(normals), outposts, ridge_share) if normals else None


def along_ridges(
    subject: Subject, guides: Guides, evaluator: Evaluator, allowances: Sequence[int]
) -> Asking[tuple[Outpost, ...]]:
    """The stretches that the proposal misses. One that leads on gets the next allowance."""
    found, ends, log_z = list[Outpost](), list(guides.ridge_ends()), subject.log_z
    for allowance in allowances:
        evaluator.n_left = evaluator.n_allowed = allowance
        tasks = [followed(*end, guides.whitening, log_z, subject.covers, evaluator) for end in ends]
        ways = [way for way in (yield from together(tasks)) if way]
        found += [
            Outpost(top.z, top.value, log_mass + math.log(len(subject.folding)), normal)
            for way in ways
            for (top, log_mass, _), normal in zip(
                way, normals_along(way, evaluator.transform), strict=True
            )
            if subject.misses(top)
        ]
        ends = [(last.top, last.chord) for *_, last in ways if subject.misses(last.top)]
        # A way may have set out from an outlying piece of the fit, with more of the ridge behind.
        ends += [(way[0].top, -way[0].chord) for way in ways if subject.misses(way[0].top)]
    return tuple(found)
