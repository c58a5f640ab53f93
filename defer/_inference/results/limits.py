"""Faults that lie in the model or in floats, and that no budget can mend."""

import math

import numpy as np

from ..._basics.typing import Floats
from ..fit.folding import MAX_SYMMETRIES
from ..run.persistent import Report
from ..settings import PriorFacts
from .contents import Findings

# Mass presses against a limit if this share of it lies within so much of it in z.
HIGHEST_EDGE_MASS, EDGE_WIDTH = 1e-3, 0.5
FAR_Z, EDGE_FLOATS = 6, 16
# Rounding this coarse moves the weights by a tenth.
COARSEST_ROUNDING = 0.1
# A value that holds this share of the mass is a floor. One this low stands for forbidden points.
FLOOR_SHARE, FORBIDDEN = 0.95, -1e9
MOST_FAILED = 0.02  # of the calls, at random


def limit_faults(
    draws: Floats, found: Findings, facts: PriorFacts, report: Report, floor: float | None
) -> list[str]:
    """`draws` are of the posterior, with equal weights, in z."""
    faults, log_z = [], found.log_z
    below, above = facts.furthest_scores[:, :, None] - EDGE_WIDTH
    edge_mass = ((draws < -below) | (draws > above)).any(axis=0).mean()
    # The prior may itself pile up against a bound, and that does no harm.
    far_mass = (abs(draws) > FAR_Z).any(axis=0).mean()
    if edge_mass > HIGHEST_EDGE_MASS or (far_mass > HIGHEST_EDGE_MASS and is_on_a_bound(found)):
        faults.append(
            "the mass presses against the furthest part of the prior's tail, or the nearest to its "
            "edge, that floats can resolve. Widen or move the prior, or reparametrise."
        )
    if math.ulp(log_z) > COARSEST_ROUNDING:
        faults.append(
            f"at log likelihoods near {log_z:.3g}, rounding has erased their differences. "
            "Subtract the constant inside the function."
        )
    elif floor is not None and floor <= FORBIDDEN:
        faults.append(
            f"nearly all of the mass lies on one repeated value, log L = {floor:.6g}, which looks "
            "like a floor for forbidden points. Return -inf there, and pass hints."
        )
    if report.failed_share > MOST_FAILED:
        faults.append(
            f"the function fails at random: about {report.failed_share:.0%} of its calls gave NaN "
            "or -inf where a second call gave a value, so log Z is too low by that share. Repeat "
            "a failed call inside the function, unless its zeros are part of an unbiased estimate."
        )
    if report.has_too_many_copies:
        faults.append(
            f"relabelling or mirroring parameters gives over {MAX_SYMMETRIES} copies of the "
            "posterior, and some were left out. Order the components with defer.ordered, or fix "
            "their signs."
        )
    return faults


def is_on_a_bound(found: Findings) -> bool:
    """Whether mass lies so near to a bound that floats no longer tell its points apart."""
    weights, is_real = np.exp(found.log_weights), ~found.flags("discrete")
    for column, (low, high) in zip(found.points.T[is_real], found.support[is_real], strict=True):
        for bound in filter(math.isfinite, (low, high) if low < high else ()):
            if weights @ (abs(column - bound) < EDGE_FLOATS * math.ulp(bound)) > HIGHEST_EDGE_MASS:
                return True
    return False


def floor_of(log_likelihoods: Floats, weights: Floats) -> float | None:
    """The value on which nearly all of the mass lies, if there is one that is repeated."""
    is_level = log_likelihoods == (value := float(log_likelihoods[weights.argmax()]))
    # One heavy draw is no floor, though other draws may share its value.
    is_spread = weights.max() < 0.1
    return value if is_spread and weights[is_level].sum() >= FLOOR_SHARE else None


def floor_remark(floor: float | None) -> str | None:
    """A flat likelihood may be meant, so this alone is no fault."""
    if floor is None or floor <= FORBIDDEN:
        return None
    return (
        f"Nearly all of the mass lies on one repeated value, log L = {floor:.6g}. If that is a "
        "floor for forbidden points, return -inf there, and pass hints."
    )
