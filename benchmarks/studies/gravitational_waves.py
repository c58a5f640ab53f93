"""The 6-D black hole merger: `infer` through its bilby plugin, beside other samplers."""

import argparse
import importlib.util
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import signal, special

import campaign
import examples
from measure import Target, measure
from methods import METHODS
from problems import Array
from store import Row, Store

BUDGET, QUICK_BUDGET, CPU_LIMIT, N_DRAWS = 200_000, 2_000, 1_200, 20_000
# log L has the harmonics 2 psi and 4 psi alone, so five values give it at every polarisation.
N_ANGLES, N_GRID = 5, 512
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


class WithoutPolarisation:
    """The density with psi integrated out. It has the same evidence, and is far easier."""

    def __init__(self, log_density: Callable[[Array], Array], axis: int) -> None:
        self._log_density, self._axis = log_density, axis
        self._values: dict[bytes, Array] = {}

    def __call__(self, points: Array) -> Array:
        """Give the log of the mean likelihood over psi."""
        copies = (np.insert(points, self._axis, k / N_ANGLES, axis=1) for k in range(N_ANGLES))
        values = np.column_stack([self._log_density(copy) for copy in copies])
        self._values.update(zip((point.tobytes() for point in points), values, strict=True))
        return special.logsumexp(signal.resample(values, N_GRID, axis=1), axis=1, b=1 / N_GRID)

    def completed(self, draws: Array, rng: np.random.Generator) -> Array:
        """Draw psi for each of some evaluated points."""
        curves = signal.resample([self._values[draw.tobytes()] for draw in draws], N_GRID, axis=1)
        angles = (curves + rng.gumbel(size=curves.shape)).argmax(axis=1) + rng.random(len(draws))
        return np.insert(draws, self._axis, (angles - 0.5) / N_GRID % 1, axis=1)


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

    # With the masses free, no peer has converged on all six axes in the time allowed.
    easier = WithoutPolarisation(log_density, keys.index("psi")) if masses else None
    target = Target(easier or log_density, len(keys) - masses)
    done = measure(METHODS[name].load(), target, [budget], seed, CPU_LIMIT)[-1]
    estimate = done.estimate
    row = {
        "method": name + estimate.variant,
        "n_evals": done.n_evals * (N_ANGLES if masses else 1),
        "log_bayes_factor": estimate.log_z,
        "error_bar": estimate.log_z_err,
        "status": estimate.status,
    }
    if estimate.sample is None:
        return row, None
    draws = estimate.sample(N_DRAWS)
    return row, transform(easier.completed(draws, np.random.default_rng(seed)) if easier else draws)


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
