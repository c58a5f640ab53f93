"""Looks from the other side for mass that a proposal does not reach.

Importance weights cannot show mass where nothing is drawn. So walkers set out from the draws, any
ridge is followed beyond them, and normals around what is found join the proposal.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._families.mixture import NormalMixture
from ..fit.folding import Folding
from ..fit.parts import Part, merged
from ..run.ledger import Rows
from ..run.requests import Asking
from ..search.evaluator import Evaluator
from ..search.modes import laplace_at
from ..search.widths import Optimum, measured
from .guides import Guides, typical
from .ridges import followed
from .walkers import walked

ESCAPED = 8  # a walker has left the draws once its weight is this many times the mean
FAR = 4  # the log weight of a stretch of a ridge that the proposal misses
# There may be a ridge if the mass is this much thinner than a normal, in nats, or if log Z has
# crept up by this much as the fit grew.
THIN, CREEP = 1, 0.25


class Trail(NamedTuple):
    normals: Part
    ridge_share: float  # the mass along ridges beyond the proposal's reach, over that within it


class Subject(NamedTuple):
    """What is checked: a proposal for the folded posterior, with some earlier draws."""

    log_proposal: Callable[[Floats], Floats]
    folding: Folding
    draws: Rows
    log_z: float
    creep: float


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
    normals, log_masses = [guides.normals_at(escaped)] if len(escaped) else [], []
    has_ridge = guides.thinness(log_z) > THIN or subject.creep > CREEP
    evaluator.n_left = evaluator.n_allowed = n_for_ridges

    def log_weight(top: Optimum) -> float:
        z = top.z[:, None]
        return float(top.value - log_z + (folding.log_factors(z) - subject.log_proposal(z))[0])

    for start, step in guides.ridge_ends() if has_ridge else ():
        stretches = yield from followed(start, step, guides.metric, log_z, log_weight, evaluator)
        for top, log_mass in stretches:
            if log_weight(top) > FAR:
                laplace = laplace_at((yield from measured(top, 0, evaluator)), evaluator.transform)
                normal = NormalMixture(np.ones(1), laplace.centres, laplace.scales)
                normals.append(Part(evaluator.transform.cube, normal, 0.2))
                log_masses.append(min(log_mass - log_z + math.log(len(folding)), 0))
    return Trail(merged(normals), float(np.exp(log_masses).sum())) if normals else None
