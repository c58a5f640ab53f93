"""nautilus, read both with and without its exploration draws."""

from collections.abc import Iterator, Sequence

import nautilus
import numpy as np

from measure import Estimate, Measurement, OutOfTime, Target, from_draws

DEFAULT_N_EFF = 10_000
# The defaults are 2,000 and 4. Fewer live points leave more of the budget for sampling, and with
# four networks, whose training is nearly all of its time, `banana6` does not finish in the limit.
SETTINGS = {"n_live": 1_000, "n_networks": 1}


def _estimates(sampler: nautilus.Sampler, status: str) -> Iterator[Estimate]:
    """Read both estimators off one run; the second exists only once exploration has ended."""
    for discard in (False, True) if sampler.explored else (False,):
        sampler.discard_exploration = discard
        if sampler.n_eff > 0:
            yield from_draws(
                sampler.log_z,
                *sampler.posterior(),
                log_z_err=1 / np.sqrt(sampler.n_eff),  # it reports none of its own
                status=status,
                variant="-discard" if discard else "",
            )


def run(target: Target, budgets: Sequence[int], seed: int) -> Iterator[Measurement]:
    """Spend each budget in full; in the last, stop at the default effective sample size."""
    sampler = nautilus.Sampler(
        lambda u: u, target, target.n_dim, vectorized=True, seed=seed, **SETTINGS
    )
    for budget in budgets:
        n_eff = DEFAULT_N_EFF if budget == budgets[-1] else np.inf
        try:
            done = sampler.run(n_like_max=budget, n_eff=n_eff, discard_exploration=True)
            status = "converged" if done else "budget"
        except OutOfTime:
            status = "time limit"
        for estimate in _estimates(sampler, status):
            yield target.measured(budget, estimate)
        if status != "budget":
            return
