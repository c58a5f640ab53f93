"""This library's two estimators, at their defaults."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import defer
from measure import Estimate, Measurement, Target, afresh, from_draws


@afresh
def infer(target: Target, budget: int, seed: int) -> Estimate:
    """Run `infer` under a uniform prior on the unit cube."""
    prior = [(0, 1)] * target.n_dim
    post = defer.infer(target, prior, max_evals=budget, vectorized=True, rng=seed)
    return from_draws(
        post.log_z,
        post.points,
        post.log_weights,
        post.log_likelihood,
        log_z_err=post.log_z_err,
        status="budget" if post.reliable else "unreliable",
    )


def approximate(
    target: Target, budgets: Sequence[int], seed: int, **criteria: bool
) -> Iterator[Measurement]:
    """Run the paper's loop, pausing at each budget."""
    sampler = defer.Sampler([(0, 1)] * target.n_dim, rng=seed, criteria=defer.Criteria(**criteria))
    for budget in budgets:
        approx = sampler.run(target, max_evals=budget, vectorized=True)
        entropy = approx.entropy() if math.isfinite(approx.log_z) else math.nan
        estimate = Estimate(approx.log_z, entropy=entropy, sample=partial(approx.sample, rng=seed))
        yield target.measured(budget, estimate)
