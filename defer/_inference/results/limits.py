"""Faults that lie in the model or in floats, and that no budget can mend."""

import math

from ..._basics.typing import Floats
from ..lasting import Report
from ..proposals.symmetry import MAX_COPIES

# Mass presses against a limit if this share of it lies within so many normal scores.
HIGHEST_EDGE_MASS, EDGE_WIDTH = 1e-3, 0.5
# Rounding this coarse moves the weights by a tenth.
COARSEST_ROUNDING = 0.1
FLOOR_SHARE = 0.95


def limit_faults(draws: Floats, log_z: float, furthest: Floats, report: Report) -> list[str]:
    """From the posterior's equal-weight draws, as normal scores."""
    faults = []
    below, above = furthest[:, :, None] - EDGE_WIDTH
    if ((draws < -below) | (draws > above)).any(axis=0).mean() > HIGHEST_EDGE_MASS:
        faults.append(
            "the mass presses against the furthest part of the prior's tail, or the nearest to its "
            "edge, that floats can resolve. Widen or move the prior, or reparametrise."
        )
    if math.ulp(log_z) > COARSEST_ROUNDING:
        faults.append(
            f"at log likelihoods near {log_z:.3g}, rounding has erased their differences. "
            "Subtract the constant inside the function."
        )
    if report.has_too_many_copies:
        faults.append(
            f"relabelling or mirroring parameters gives over {MAX_COPIES} copies of the posterior, "
            "and some were left out. Order the components with defer.ordered, or fix their signs."
        )
    return faults


def floor_remark(log_likelihoods: Floats, weights: Floats) -> str | None:
    """A flat likelihood may be meant, so this is no fault."""
    value = log_likelihoods[weights.argmax()]
    if weights[log_likelihoods == value].sum() < FLOOR_SHARE:
        return None
    return (
        f"Nearly all of the mass lies on one repeated value, log L = {value:.6g}. If that is a "
        "floor for forbidden points, return -inf there, and pass hints."
    )
