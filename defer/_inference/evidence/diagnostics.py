"""The error bar, whether to believe it, and what would help if not."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import pareto_k
from ..goal import least_n_eff
from ..run.persistent import Report
from .estimate import Estimate

# A tail is heavy beyond a Pareto k and a tail mass. With little mass even a high k is harmless.
HEAVY_TAILS = (0.7, 0.02), (0.55, 0.08)
# Between these k, from none to all of the tail mass joins the error bar.
SUSPECT_PARETO_K = 0.35, 0.75
# Walkers find from a tenth to most of what a fit lacks. Beyond these shares of the mass, a run goes
# on learning if it can, and is flagged if it cannot.
MOST_GAP, FLAGGED_GAP = 0.003, 0.03
# Stages disagree if they differ by more than both of these: in log Z, and in standard errors.
DISAGREEMENT = 0.05, 4
NOISY = 0.5  # a standard deviation of log L, which alone wastes a fifth of the draws


class Shortfall(NamedTuple):
    """A fault that more evaluations can mend."""

    cause: str
    factor: float = 3  # on the evaluations so far
    other_remedy: str = ""


@dataclass(frozen=True)
class Verdict:
    log_z_err: float
    least_n_eff: float
    shortfalls: tuple[Shortfall, ...]
    has_gap: bool  # the proposal has one, which more of its draws would not mend


def assess(estimate: Estimate, report: Report) -> Verdict:
    """The estimate must have mass."""
    n_eff, k = estimate.n_eff, pareto_k(estimate.log_weights)
    tail = tail_mass(estimate.weights, n_eff)
    # A heavy tail goes on beyond the draws, so most runs miss a part of it and cannot tell.
    beyond = tail * float(np.interp(np.nan_to_num(k), SUSPECT_PARETO_K, (0, 1)))
    # However well the replicates agree, they say nothing of what is rarer than one draw.
    floors = 1 / estimate.n_draws, math.ulp(estimate.log_z)
    error = math.hypot(estimate.scatter, report.unseen_error, report.gap_share, beyond, *floors)

    faults = []
    if n_eff < (needed := least_n_eff(n_eff / int(np.count_nonzero(estimate.weights > 0)))):
        # The fit improves with the budget, so the draws grow faster than it does.
        factor = min(1.5 * needed / n_eff, 10)
        faults.append(Shortfall(f"the effective sample size is only {n_eff:.0f}", factor))
    n_faults = len(faults)
    if any(k > limit and tail > mass for limit, mass in HEAVY_TAILS):
        cause = f"the weights are heavy-tailed (Pareto k = {k:.2f}), so mass may have been missed"
        faults.append(Shortfall(cause, 3, "write a hierarchical model in non-centred form"))
    if faults and report.noise > NOISY:
        cause = (
            f"the likelihood is noisy (repeated calls scatter by {report.noise:.1g} in log L), "
            f"so {faults[0].cause}"
        )
        faults[0] = Shortfall(cause, faults[0].factor, "make it less noisy, as with more particles")
    if report.gap_share > FLAGGED_GAP:
        cause = (
            f"walkers found {report.gap_share:.0%} of the mass beyond the fit's reach, as at the "
            "end of a ridge, and more may lie further on"
        )
        faults.append(Shortfall(cause, 3, "reparametrise"))
    gap = report.rough_log_z - estimate.log_z
    if gap > max(DISAGREEMENT[0], DISAGREEMENT[1] * math.hypot(error, report.rough_error)):
        cause = (
            f"the stages disagree: learning found log Z = {report.rough_log_z:.3f}, and measuring "
            f"{estimate.log_z:.3f}"
        )
        faults.append(Shortfall(cause, 3, "check that the likelihood is deterministic"))
    if report.has_unfitted_mode:
        faults.append(Shortfall("a mode was found too late to be measured"))
    has_gap = len(faults) > n_faults or report.gap_share > MOST_GAP
    if report.is_still_finding:
        cause = (
            "the posterior has many separate modes, and the search was too short for them or still "
            "finding new ones, so more may have been missed"
        )
        # A draw on a missed mode explains uneven weights, but noise explains both.
        faults.insert(len(faults) * (report.noise > NOISY), Shortfall(cause, 3, "pass hints"))
    return Verdict(error, needed, tuple(faults), has_gap)


def tail_mass(weights: Floats, n_eff: float) -> float:
    """The mass by which the weights exceed five times the typical one."""
    typical = np.median(weights[weights > 0.1 / n_eff]) if n_eff > 1 else 0
    return float(np.maximum(weights - 5 * typical, 0).sum())
