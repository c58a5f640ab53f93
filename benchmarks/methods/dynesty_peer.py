"""dynesty: the static sampler, and the dynamic one as the paper set it up.

Bootstrapping of the bounds is off, as dynesty's own warning advises when it inflates them. With it
on, the static sampler stalled on `mixture4`.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dynesty
import numpy as np

from measure import Estimate, Measurement, OutOfTime, Target, afresh, from_draws


def _estimate(results: Any, status: str) -> Estimate:
    return from_draws(
        results.logz[-1],
        results.samples,
        results.logwt,
        results.logl,
        log_z_err=float(results.logzerr[-1]),
        status=status,
    )


def _with_live_points(sampler: Any, status: str) -> Estimate:
    """Finish a copy of a static run, as if it had been told to stop here."""
    finished = copy.deepcopy(sampler)
    finished.add_final_live(print_progress=False)
    return _estimate(finished.results, status)


def static(target: Target, budgets: Sequence[int], seed: int) -> Iterator[Measurement]:
    """Run to the default tolerance, reading the estimate off at each budget on the way."""
    rng, pending = np.random.default_rng(seed), list(budgets)
    sampler = dynesty.NestedSampler(
        target.scalar, lambda u: u, target.n_dim, rstate=rng, bootstrap=0
    )
    default_dlogz = 1e-3 * (sampler.nlive - 1) + 0.01
    status = "converged"
    try:
        for _ in sampler.sample(dlogz=default_dlogz, save_bounds=False):
            if target.n_evals >= pending[0]:
                yield target.measured(pending.pop(0), _with_live_points(sampler, "budget"))
                if not pending:
                    return
    except OutOfTime:
        status = "time limit"
    yield target.measured(pending[0], _with_live_points(sampler, status))


def _dynamic(target: Target, budget: int, seed: int, posterior_share: float) -> Estimate:
    rng = np.random.default_rng(seed)
    sampler = dynesty.DynamicNestedSampler(
        target.scalar, lambda u: u, target.n_dim, rstate=rng, bootstrap=0
    )
    n_live = min(500, 2 + budget // 10)
    sampler.run_nested(
        nlive_init=n_live,
        maxcall=budget - n_live,  # it does not count the first live points
        use_stop=False,
        wt_kwargs={"pfrac": posterior_share},
        print_progress=False,
    )
    return _estimate(sampler.results, "budget")


evidence_mode = afresh(partial(_dynamic, posterior_share=0.0))
posterior_mode = afresh(partial(_dynamic, posterior_share=1.0))
