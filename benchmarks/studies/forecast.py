"""The 10-D spectral mixture Gaussian process on the airline series: held-out loss by method."""

import argparse
from collections.abc import Sequence
from typing import Any

import numpy as np

import campaign
import examples
from measure import Target, measure
from methods import METHODS
from problems import Array
from store import Row, Store

BUDGET, QUICK_BUDGET, CPU_LIMIT, N_SEEDS, N_DRAWS = 50_000, 2_000, 600, 10, 2_000
SAMPLERS = (
    "infer",
    "approximate",
    "nautilus",
    "dynesty-posterior",
    "ultranest",
    "deference",
    "ptmcmc",
    "zeus",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Let a run be narrowed to some methods."""
    campaign.add_arguments(parser, SAMPLERS)


def _run(example: Any, name: str, seed: int, budget: int, store: Store) -> Row:
    model = example.SpectralMixture(*example.load_series())
    # Every prior is uniform or log-uniform. Their `ppf` would cost more than the model.
    low, high = np.array([prior.support() for prior in example.PRIOR.values()]).T
    is_log = np.array([prior.dist.name == "loguniform" for prior in example.PRIOR.values()])
    low[is_log], high[is_log] = np.log(low[is_log]), np.log(high[is_log])

    def transform(points: Array) -> Array:
        linear = low + (high - low) * points
        return np.where(is_log, np.exp(linear), linear)

    def log_density(points: Array) -> Array:
        return np.array([model.log_likelihood(theta) for theta in transform(points)])

    target = Target(log_density, len(low))
    done = measure(METHODS[name].load(), target, [budget], seed, CPU_LIMIT)[-1]
    loss = mean_log_likelihood = np.nan
    if done.estimate.sample is not None:
        draws = done.estimate.sample(N_DRAWS)
        forecast = model.forecast(transform(draws))
        loss, mean_log_likelihood = model.held_out_loss(*forecast), log_density(draws).mean()
        if seed == 0:
            store.save_array(name, model.band(*forecast))
    print(f"{name} seed {seed}: held-out loss {loss:.2f}, log Z {done.estimate.log_z:.2f}")
    return {
        "method": name + done.estimate.variant,
        "seed": seed,
        "n_evals": done.n_evals,
        "held_out_loss": loss,
        "log_z": done.estimate.log_z,
        "error_bar": done.estimate.log_z_err,
        "mean_log_likelihood": mean_log_likelihood,
        "own_seconds": done.own_seconds,
        "status": done.estimate.status,
        "version": METHODS[name].version,
    }


def main(
    quick: bool, methods: Sequence[str] = SAMPLERS, seeds: int | None = None, redo: bool = False
) -> None:
    """Make the runs that the store lacks."""
    store, example = Store("forecast", quick), examples.load("spectral_mixture")
    for name in campaign.installed(methods):
        for seed in campaign.owed_seeds(store, name, seeds or (1 if quick else N_SEEDS), redo):
            budget = QUICK_BUDGET if quick else BUDGET
            store.append(name, [_run(example, name, seed, budget, store)])
