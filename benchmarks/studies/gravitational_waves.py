"""The 6-D black hole merger: `infer` through its bilby plugin, beside other samplers."""

import argparse
import importlib.util
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np

import campaign
import examples
from measure import Target, measure
from methods import METHODS
from quadrature import Array
from store import Row, Store

BUDGET, QUICK_BUDGET, CPU_LIMIT, N_DRAWS = 200_000, 2_000, 1_200, 20_000
DEFAULT_SAMPLERS = ("infer", "approximate", "nautilus")
SAMPLERS = (*DEFAULT_SAMPLERS, "dynesty-posterior", "ultranest", "ptmcmc", "zeus")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Offer other samplers, and the paper's second variant."""
    campaign.add_arguments(parser, SAMPLERS)
    parser.set_defaults(methods=DEFAULT_SAMPLERS)
    parser.add_argument("--masses", action="store_true", help="free them, not distance and phase")


def _through_plugin(example: Any, masses: bool, budget: int, seed: int) -> tuple[Row, Array]:
    with tempfile.TemporaryDirectory() as folder:
        result = example.run(budget, masses, folder, seed)
    row = {
        "n_evals": result.num_likelihood_evaluations,
        "log_bayes_factor": result.log_bayes_factor,
        "error_bar": result.log_evidence_err,
        "status": "budget" if result.meta_data["defer"]["reliable"] else "unreliable",
    }
    draws = result.posterior[sorted(result.search_parameter_keys)].to_numpy()
    return row, np.random.default_rng(seed).permutation(draws)[:N_DRAWS]


def _on_unit_cube(
    example: Any, name: str, masses: bool, budget: int, seed: int
) -> tuple[Row, Array | None]:
    likelihood, priors = example.make_likelihood(), example.make_priors(masses)
    keys = sorted(priors.non_fixed_keys)

    def transform(points: Array) -> Array:
        return np.column_stack(
            [priors[key].rescale(u) for key, u in zip(keys, points.T, strict=True)]
        )

    def log_density(points: Array) -> Array:
        sources = (example.INJECTED | dict(zip(keys, x, strict=True)) for x in transform(points))
        return np.array([likelihood.log_likelihood_ratio(source) for source in sources])

    target = Target(log_density, len(keys))
    done = measure(METHODS[name].load(), target, [budget], seed, CPU_LIMIT)[-1]
    estimate = done.estimate
    row = {
        "method": name + estimate.variant,
        "n_evals": done.n_evals,
        "log_bayes_factor": estimate.log_z,
        "error_bar": estimate.log_z_err,
        "status": estimate.status,
    }
    return row, None if estimate.sample is None else transform(estimate.sample(N_DRAWS))


def main(
    quick: bool,
    methods: Sequence[str] = DEFAULT_SAMPLERS,
    seeds: int | None = None,
    redo: bool = False,
    masses: bool = False,
) -> None:
    """Make the runs that the store lacks; keep the first seed's draws for the figure."""
    if not all(importlib.util.find_spec(package) for package in ("bilby", "lalsimulation")):
        print("skipped, as this study needs bilby and lalsuite")
        return
    store = Store("gravitational_waves_masses" if masses else "gravitational_waves", quick)
    example, budget = examples.load("gravitational_waves"), QUICK_BUDGET if quick else BUDGET
    example.bilby.core.utils.logger.setLevel("WARNING")
    for name in campaign.installed(methods):
        for seed in campaign.owed_seeds(store, name, seeds or 1, redo):
            row, draws = (
                _through_plugin(example, masses, budget, seed)
                if name == "infer"
                else _on_unit_cube(example, name, masses, budget, seed)
            )
            print(f"{name} seed {seed}: log Bayes factor {row['log_bayes_factor']:.3f}")
            if seed == 0 and draws is not None:
                store.save_array(name, draws.astype(np.float16))  # ample for a histogram
            labels = {"method": name, "seed": seed}
            store.append(name, [labels | row | {"version": METHODS[name].version}])
