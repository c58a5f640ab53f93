"""PTMCMCSampler as the paper set it up. Without MPI it runs one chain, at one temperature."""

import contextlib
import tempfile

import numpy as np
from PTMCMCSampler.PTMCMCSampler import PTSampler

from measure import Estimate, Target, afresh
from problems import Array


class _BudgetSpentError(Exception):
    pass


@afresh
def run(target: Target, budget: int, seed: int) -> Estimate:
    """Walk from a uniform start until the budget is spent, and drop the first quarter."""

    def log_likelihood(point: Array) -> float:
        if target.n_evals == budget:
            raise _BudgetSpentError
        return target.scalar(point)

    def log_prior(point: Array) -> float:
        return 0.0 if point.min() >= 0 and point.max() <= 1 else -np.inf

    rng, cov = np.random.default_rng(seed), 0.01 * np.eye(target.n_dim)
    with tempfile.TemporaryDirectory() as folder:
        sampler = PTSampler(
            target.n_dim, log_likelihood, log_prior, cov, outDir=folder, verbose=False, seed=seed
        )
        # Proposals outside the cube cost no evaluation, so the chain is longer than the budget.
        with contextlib.suppress(_BudgetSpentError):
            sampler.sample(rng.random(target.n_dim), 20 * budget, covUpdate=500)
        chain = np.loadtxt(f"{folder}/chain_1.txt", ndmin=2)[:, : target.n_dim]
    return Estimate(sample=lambda n: rng.choice(chain[len(chain) // 4 :], n))
