"""What can go wrong under `defer.flat`, where no prior keeps a run from the far reaches."""

import math
from dataclasses import replace

import numpy as np

from ..._basics.box import axis_label
from ..._basics.weights import evenly_picked
from ..priors.pseudo import FlatLines
from ..settings import PriorFacts
from .contents import Findings
from .limits import EDGE_WIDTH, FORBIDDEN, HIGHEST_EDGE_MASS

# A sum of terms as large as this, or as the exponential of a parameter in this range, is rounded by
# whole nats. Log gamma functions that should cancel then make peaks of their own.
HUGE, HUGE_AS_A_LOG = 1e12, (27, 750)
# A cliff: of the typical draws' neighbours, this share is so many nats lower, and few lie between.
CLIFF_SHARE, CLIFF_HEIGHT, SLOPE_HEIGHT = 0.005, 300, 30
N_TYPICAL, N_NEIGHBOURS = 500, 16
OTHER_CAUSES = (
    "With defer.flat, it may be that the function does not integrate, as along a ridge that never "
    "ends. If it does, pass a chain or this result as hints, to give the run its scale."
)


def judged_if_flat(found: Findings, facts: PriorFacts) -> Findings:
    if facts.flat_places is None or not len(found.points):
        return found
    lines = np.flatnonzero(~np.isnan(facts.flat_places[:, 0])).tolist()
    weights = np.exp(found.log_weights)
    for column in lines:
        line = FlatLines(ends := facts.support[column], facts.flat_places[column])
        z = line.to_z(found.points[None, :, column])[0]
        is_far = np.array([-z, z]) > line.furthest - EDGE_WIDTH
        if (shares := is_far @ weights).max() > HIGHEST_EDGE_MASS:
            # That is the one cause of any other faults.
            message = (
                f"the function does not integrate: along {axis_label(facts.names, column)} its "
                f"mass goes on toward {ends[shares.argmax()]:g} for as far as floats can follow, "
                "so log Z means nothing. Give that parameter a proper prior, or a finite range."
            )
            return replace(found, reliable=False, log_z_err=math.inf, message=message)

    top = found.points[weights.argmax()]
    far = [k for k in lines if HUGE_AS_A_LOG[0] < abs(top[k]) < HUGE_AS_A_LOG[1]]
    far += [k for k in lines if abs(top[k]) > HUGE]
    rounding = ""
    if far:
        rounding = (
            f"The mass lies at {top[far[0]]:.3g} on {axis_label(facts.names, far[0])}. If the "
            "function loses its digits there, as log gamma functions of huge numbers do, give that "
            "parameter a finite range, such as defer.flat(-25, 25) for a logarithm."
        )
    if not found.reliable:
        return replace(found, message=f"{found.message} {OTHER_CAUSES} {rounding}".rstrip())
    if far and has_cliffs(found):
        message = (
            f"the function jumps by over {CLIFF_HEIGHT} between neighbouring draws, so its peak "
            f"may be only rounding. {rounding} If the jump is a wall, return -inf beyond it."
        )
        return replace(found, reliable=False, message=message)
    return found


def has_cliffs(found: Findings) -> bool:
    from scipy.spatial import KDTree

    typical = evenly_picked(found.log_weights, N_TYPICAL)
    low, middle, high = np.quantile(found.points[typical], [0.25, 0.5, 0.75], axis=0)
    scaled = ((found.points - middle)[:, high > low] / (high - low)[high > low]).clip(-1e100, 1e100)
    if not scaled.size or len(scaled) < N_NEIGHBOURS:
        return False
    neighbours = KDTree(scaled).query(scaled[typical], N_NEIGHBOURS)[1]
    drops = found.log_likelihood[typical, None] - found.log_likelihood[neighbours]
    beyond = ((drops > CLIFF_HEIGHT) & (drops < -FORBIDDEN)).mean()
    between = ((drops > SLOPE_HEIGHT) & (drops <= CLIFF_HEIGHT)).mean()
    return bool(beyond > max(CLIFF_SHARE, 10 * between))
