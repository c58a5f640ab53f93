"""One run of a sampler at its own defaults. The peers take only models on the unit cube."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import stats

from inference_runs import quiet_infer
from measure import Estimate, OutOfTime, Target, afresh, measure
from shape_problems import Shape
from store import Row

PEER_MINUTES = 120


def _infer(shape: Shape, target: Target, budget: int, seed: int, **options: Any) -> Estimate:
    options |= {"n_dim": shape.n_dim, "max_evals": budget, "vectorized": True, "rng": seed}
    found = quiet_infer(target, shape.prior, **options)
    status = "reliable" if found.reliable else "unreliable"
    return Estimate(found.log_z, found.log_z_err, status=status, n_eff=found.n_eff)


def _nautilus(shape: Shape, target: Target, budget: int, seed: int) -> Estimate:
    import nautilus

    sampler = nautilus.Sampler(lambda u: u, target, shape.n_dim, vectorized=True, seed=seed)
    try:
        sampler.run()
    except OutOfTime:
        return Estimate(sampler.log_z, status="time limit", n_eff=sampler.n_eff)
    return Estimate(sampler.log_z, sampler.n_eff**-0.5, status="converged", n_eff=sampler.n_eff)


def _dynesty(shape: Shape, target: Target, budget: int, seed: int) -> Estimate:
    import dynesty

    rng = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(target.scalar, lambda u: u, shape.n_dim, rstate=rng)
    sampler.run_nested(print_progress=False)
    found = Estimate(sampler.results.logz[-1], sampler.results.logzerr[-1], status="converged")
    return replace(found, n_eff=1 / np.square(sampler.results.importance_weights()).sum())


def _pocomc(shape: Shape, target: Target, budget: int, seed: int) -> Estimate:
    import pocomc

    prior = pocomc.Prior([stats.uniform()] * shape.n_dim)
    sampler = pocomc.Sampler(prior, target, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    weights = sampler.posterior()[1]
    n_eff = weights.sum() ** 2 / np.square(weights).sum()
    return Estimate(*sampler.evidence(), status="converged", n_eff=n_eff)


# By module: the package, and how to run it. The peers stop by their own rules.
METHODS = {
    "infer": ("defer-density", _infer),
    "nautilus": ("nautilus-sampler", _nautilus),
    "dynesty": ("dynesty", _dynesty),
    "pocomc": ("pocomc", _pocomc),
}


def installed(methods: Sequence[str]) -> Iterator[str]:
    """Yield the methods that can run here, and name the others."""
    for method in methods:
        if method == "infer" or find_spec(method):
            yield method
        else:
            print(f"{method}: skipped, as it is not installed")


def run(method: str, shape: Shape, budget: int, seed: int, minutes: float, **options: Any) -> Row:
    """Only `infer` has the budget and the options, and only the peers have the time limit."""
    distribution, estimate = METHODS[method]
    runner = afresh(partial(estimate, shape, **options))
    limit = 0 if method == "infer" else 60 * minutes
    (done,) = measure(runner, Target(shape.log_likelihood, shape.n_dim), [budget], seed, limit)
    return {
        "seed": seed,
        "n_evals": done.n_evals,
        "log_z": float(done.estimate.log_z),
        "error_bar": float(done.estimate.log_z_err),
        "n_eff": float(done.estimate.n_eff),
        "own_seconds": done.own_seconds,
        "status": done.estimate.status,
        "version": version(distribution),
    }
