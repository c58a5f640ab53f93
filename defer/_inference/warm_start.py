"""Begins a run from an earlier posterior, or from its own ledger once the cache has been lost."""

import numpy as np

from .._basics.weights import thinned
from .evidence.estimate import Estimate
from .fit.candidate import Candidate
from .fit.contest import Contest
from .fit.training import least_draws
from .fit.warm import warm_fit
from .goal import Goal
from .run.ledger import joined, pieces_of
from .run.requests import Asking, Context, Request
from .settings import MOST_WARM_DRAWS, N_WITNESSES, WarmStart


def warm_contest(context: Context) -> Contest:
    """With no candidate if there are no draws to begin from."""
    warm, batches = context.settings.warm, np.empty(0, np.int64)
    if (estimate := Estimate(context.ledger)).has_mass and estimate.n_eff > least_draws(
        context.n_dim
    ):
        rows = np.flatnonzero(estimate.weights > 0)
        kept, log_weights = thinned(estimate.log_weights[rows], MOST_WARM_DRAWS)
        draws = joined(list(pieces_of(estimate.batches, rows[kept])))
        warm = WarmStart(draws.z, log_weights, draws.values)
        batches = np.flatnonzero([batch.is_measured for batch in context.ledger.batches])
    if warm is None:
        return Contest()
    try:
        fit = warm_fit(warm, context.settings.prior.is_unbounded)
    except np.linalg.LinAlgError:
        return Contest()
    return Contest((Candidate(0, fit, batches=batches),))


def is_same_model(context: Context, goal: Goal, n_allowed: int) -> Asking[bool]:
    """Whether the earlier run's search stands: it was long, and its values are still the same.

    Most of the witnesses are its lowest draws, which are spread over the whole prior.
    """
    warm = context.settings.warm
    if warm is None or not warm.is_searched or goal.smallest_basin or n_allowed < sum(N_WITNESSES):
        return False
    lowest, rest = np.split(np.argsort(warm.values, kind="stable"), N_WITNESSES[:1])
    rows = np.append(lowest, context.rng.permutation(rest)[: N_WITNESSES[1]])
    values = yield Request("witness", warm.z[:, rows])
    return np.allclose(values, warm.values[rows], 1e-6, 1e-6)
