"""The error bar, and whether to believe it."""

import math
from dataclasses import dataclass

import numpy as np

from ..._basics.typing import Floats
from ..climbing import Climb
from ..measuring import Measurement
from ..proposals.mixture import Mixture
from ..proposals.pool import Pool
from ..proposals.space import Points
from ..proposals.symmetry import MAX_COPIES
from ..stages import State
from ..weights import effective_size, normalised, pareto_k

# A proposal that wastes most of its draws fits badly, and needs more of them to show its gaps.
LEAST_EFFECTIVE_SIZE, EFFECTIVE_SIZE_IF_WASTEFUL = 200, 1800
LEAST_MODE_MASS = 0.02
LATE_RISE = 3  # in log density, from the first search for modes to a later one
# A tail is heavy beyond a Pareto k and a tail mass. With little mass even a high k is harmless.
HEAVY_TAILS = (0.7, 0.005), (0.55, 0.04)
# Between these k, from none to all of the tail mass joins the error bar.
SUSPECT_PARETO_K = 0.35, 0.75
HIGHEST_EDGE_MASS = 1e-3
# Stages disagree if they differ by more than both of these: in log Z, and in standard errors.
DISAGREEMENT = 0.05, 4
EVALS_PER_DIMENSION = 400

MORE = "Raise max_evals"
NO_MASS = (
    "no mass was found: the likelihood was zero at every point. Check that the function returns "
    "a log likelihood, narrow the prior, raise max_evals, or pass hints where you expect mass."
)


@dataclass(frozen=True)
class Verdict:
    log_z_err: float
    faults: tuple[str, ...]


def least_budget(n_dim: int) -> int:
    return EVALS_PER_DIMENSION * (n_dim + 1)


def assess(state: State, n_evals: int) -> Verdict:
    """The state's measurement must have mass."""
    measurement, adaptation, climb = state.measurement, state.adaptation, state.climb
    assert measurement is not None and adaptation is not None and climb is not None
    draws, pool, reach = measurement.draws, adaptation.pool, state.reach
    weights, log_z = normalised(draws.log_weights), measurement.log_z
    n_eff, k = effective_size(draws.log_weights), pareto_k(draws.log_weights)
    error = math.hypot(measurement.scatter, unseen_error(measurement, weights.max(), pool))
    tail = tail_mass(weights, n_eff)
    # A heavy tail goes on beyond the draws, so most runs miss a part of it and cannot tell.
    error = math.hypot(error, tail * np.interp(np.nan_to_num(k), SUSPECT_PARETO_K, (0, 1)))
    # However well the sequences agree, they say nothing of what is rarer than one draw.
    error = math.hypot(error, 1 / measurement.n_draws, math.ulp(log_z))

    faults = []
    if n_evals < least_budget(len(draws.scores)):
        faults.append(
            f"the budget is too small for {len(draws.scores)} dimensions. "
            f"{MORE} to {least_budget(len(draws.scores))} or more."
        )
    waste = 1 - n_eff / len(weights)
    if n_eff < LEAST_EFFECTIVE_SIZE + EFFECTIVE_SIZE_IF_WASTEFUL * waste**2:
        faults.append(f"the effective sample size is only {n_eff:.0f}. {MORE}, or pass hints.")
    if any(k > limit and tail > mass for limit, mass in HEAVY_TAILS):
        faults.append(
            f"the weights are heavy-tailed (Pareto k = {k:.2f}), so mass may have been missed. "
            f"{MORE}, or reparametrise to straighten curved ridges and funnels."
        )
    if pool.has_mass:
        gap = pool.log_z - log_z
        gap_error = math.hypot(error, effective_size(pool.log_weights()) ** -0.5)
        if gap > max(DISAGREEMENT[0], DISAGREEMENT[1] * gap_error):
            faults.append(
                f"the stages disagree: adapting found log Z = {log_z + gap:.3f}, and measuring "
                f"{log_z:.3f}. {MORE}, and check that the likelihood is deterministic."
            )
    if has_modes_found_by_luck(climb, adaptation.fit.mixture):
        faults.append(
            "the posterior has separate modes, and the search was still finding new ones, so more "
            f"may have been missed. {MORE}, or pass hints."
        )
    if state.symmetry is not None and state.symmetry.is_too_large:
        faults.append(
            f"relabelling or mirroring parameters gives over {MAX_COPIES} copies of the posterior, "
            "and some were left out. Order the components, or fix their signs, in the prior."
        )
    if weights[reach.is_at_edge(draws.scores)].sum() > HIGHEST_EDGE_MASS:
        faults.append(
            "the mass presses against the furthest part of the prior's tail that could be "
            "resolved. Widen or move the prior."
        )
    return Verdict(error, tuple(faults))


def has_modes_found_by_luck(climb: Climb, mixture: Mixture) -> bool:
    """A mode that only one climb reached, or only a later search, suggests others that none did."""
    highest = climb.all_modes().values.max(initial=-math.inf)
    if climb.first_best is not None and highest > climb.first_best + LATE_RISE:
        return len(climb.modes) > 2
    if climb.is_finished or not climb.is_discovering:
        return False
    islands = mixture.islands()
    is_heavy = np.bincount(islands, mixture.weights) > LEAST_MODE_MASS
    reached = islands[mixture.nearest(Points.from_warped(climb.ends.T, climb.warp))]
    visits = np.bincount(reached, minlength=len(is_heavy))
    return bool(is_heavy.sum() > 1 and visits[is_heavy].min() <= 1)


def tail_mass(weights: Floats, n_eff: float) -> float:
    """The mass by which the weights exceed five times the typical one."""
    typical = np.median(weights[weights > 0.1 / n_eff]) if n_eff > 1 else 0
    return float(np.maximum(weights - 5 * typical, 0).sum())


def unseen_error(measurement: Measurement, largest_share: float, pool: Pool) -> float:
    """What the earlier draws know of weights larger than any that the measurement met.

    Mass m at which one draw would be a share s of the estimate adds a variance m s, or is missed
    whole if it is too rare to be drawn at all.
    """
    if not pool.has_mass:
        return 0.0
    masses = normalised(pool.log_weights())
    rows = np.flatnonzero(masses > 1e-3 / len(masses))
    log_weights = pool.log_likelihoods[rows] - measurement.proposal.log_density(
        pool.points.take(rows)
    )
    shares = np.exp(np.minimum(log_weights - measurement.log_z, 30)) / measurement.n_draws
    is_unseen = shares > largest_share
    excess = 1 - largest_share / shares[is_unseen]
    unseen = masses[rows][is_unseen] * excess
    return math.sqrt((unseen * np.minimum(shares[is_unseen] * excess, unseen.sum())).sum())
