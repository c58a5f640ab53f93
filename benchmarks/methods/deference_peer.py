"""deference, the first author's package, on its NumPy backend.

It too is imported as `defer`, so it runs from an environment of its own.
"""

import importlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from measure import Estimate, Measurement, Target

deference = importlib.import_module("defer")


def _run(target: Target, budgets: Sequence[int], seed: int, explore: bool) -> Iterator[Measurement]:
    done: list[Measurement] = []

    def record(iteration: int, approx: Any) -> None:
        if len(done) < len(budgets) and target.n_evals >= budgets[len(done)]:
            estimate = Estimate(
                float(approx.log_z),
                entropy=float(approx.differential_entropy()),
                sample=lambda n: approx.sampler()(n),
            )
            done.append(target.measured(budgets[len(done)], estimate))

    np.random.seed(seed)  # noqa: NPY002 (it draws from the global generator)
    box = np.zeros(target.n_dim), np.ones(target.n_dim)
    try:
        deference.defer(target, *box, budgets[-1], use_numpy=True, explore=explore, callback=record)
    finally:
        yield from done  # also when the CPU limit cuts the run short


default = partial(_run, explore=False)
exploring = partial(_run, explore=True)
