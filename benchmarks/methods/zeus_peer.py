"""zeus, an ensemble slice sampler, at its defaults."""

import random

import numpy as np
import zeus

from measure import Estimate, Target, afresh
from problems import Array


@afresh
def run(target: Target, budget: int, seed: int) -> Estimate:
    """Walk from uniform starts until the budget is spent, and drop the first quarter."""

    def log_probability(points: Array) -> Array:
        inside = ((points >= 0) & (points <= 1)).all(axis=1)
        values = np.full(len(points), -np.inf)
        if inside.any():
            values[inside] = target(points[inside])
        return values

    # It draws from both global generators.
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)
    rng = np.random.default_rng(seed)
    n_walkers = 2 * target.n_dim + 2  # its documentation asks for twice the dimension or more
    sampler = zeus.EnsembleSampler(
        n_walkers, target.n_dim, log_probability, vectorize=True, verbose=False
    )
    start = rng.random((n_walkers, target.n_dim))
    steps = []
    for positions, *_ in sampler.sample(start, iterations=budget // n_walkers, progress=False):
        steps.append(positions.copy())
        if target.n_evals >= budget:
            break
    chain = np.concatenate(steps[len(steps) // 4 :])
    return Estimate(sample=lambda n: rng.choice(chain, n))
