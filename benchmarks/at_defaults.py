"""One run of a peer at its own defaults, on a problem whose prior is the unit cube."""

from collections.abc import Iterator, Sequence
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np

from measure import Estimate, Target, afresh, measure
from problems import Problem
from store import Row


def _nautilus(target: Target, budget: int, seed: int) -> Estimate:
    import nautilus

    sampler = nautilus.Sampler(lambda u: u, target, target.n_dim, vectorized=True, seed=seed)
    sampler.run()
    return Estimate(sampler.log_z, sampler.n_eff**-0.5, status="converged", n_eff=sampler.n_eff)


def _dynesty(target: Target, budget: int, seed: int) -> Estimate:
    import dynesty

    rng = np.random.default_rng(seed)
    sampler = dynesty.NestedSampler(target.scalar, lambda u: u, target.n_dim, rstate=rng)
    sampler.run_nested(print_progress=False)
    results = sampler.results
    n_eff = 1 / np.square(results.importance_weights()).sum()
    return Estimate(results.logz[-1], results.logzerr[-1], status="converged", n_eff=n_eff)


# By module: the package, and how to run it. They stop by their own rules.
PEERS = {"dynesty": ("dynesty", _dynesty), "nautilus": ("nautilus-sampler", _nautilus)}


def installed(peers: Sequence[str]) -> Iterator[str]:
    """Yield those that can run here, and name the others."""
    for peer in peers:
        if find_spec(peer):
            yield peer
        else:
            print(f"{peer}: skipped, as it is not installed")


def run(peer: str, problem: Problem, seed: int, minutes: float) -> Row:
    """Within so many minutes of CPU time."""
    distribution, estimate = PEERS[peer]
    target = Target(problem.log_likelihood, problem.n_dim)
    (done,) = measure(afresh(estimate), target, [0], seed, 60 * minutes)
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
