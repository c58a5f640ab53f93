"""Bayesian inference: evidence with an error bar, and draws weighted by the true likelihood."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ._checks import as_count, as_number_above
from ._criteria import DEFAULT_CRITERIA, Criteria, as_criteria
from ._findings import partition_of, posterior_of
from ._inference.engine import Inference
from ._inference.prior import as_prior
from ._posterior import Posterior
from ._running.engine import RunState
from ._running.files import Record
from ._running.options import RunOptions, Workers, as_options
from ._running.runner import run_job
from ._sampler import MAX_BATCH_SIZE
from ._typing import Count, Floats, LogDensity, OnNan, PathLike, RngLike
from ._warnings import ReliabilityWarning, warn


class InferenceJob:
    def __init__(self, engine: Inference) -> None:
        self._engine = engine

    def _run(self, log_likelihood: LogDensity, options: RunOptions) -> Posterior:
        return run_job(self, log_likelihood, options, self._engine.max_evals, self._result)

    def _result(self) -> Posterior:
        posterior = posterior_of(self._engine)
        if not posterior.reliable:
            warn(posterior.message, ReliabilityWarning)
        return posterior

    def _state(self) -> RunState:
        engine = self._engine
        return RunState(engine.stage, engine.n_evals, engine.log_z, lambda: partition_of(engine))

    def _to_record(self) -> Record:
        record = Record("inference", {}, {}).with_part("engine", self._engine.to_record())
        return record.with_part("posterior", posterior_of(self._engine)._to_record())

    def _saved_as(self, record: Record) -> Self:
        return type(self)(Inference.from_record(record.part("engine"), self._engine.prior))

    def _differences(self, saved: Self) -> list[str]:
        return []

    def _known_values(self) -> tuple[Floats, Floats]:
        return np.empty((0, len(self._engine.prior.support))), np.empty(0)

    def _adopt(self, saved: Self) -> None:
        saved._engine.set_goal(self._engine.max_evals, self._engine.tol)
        self._engine = saved._engine


def infer(
    log_likelihood: LogDensity,
    prior: Any,
    *,
    n_dim: Count | None = None,
    tol: float | None = None,
    max_evals: Count = 100_000,
    vectorized: bool = False,
    rng: RngLike = None,
    criteria: Criteria = DEFAULT_CRITERIA,
    hints: ArrayLike | None = None,
    on_nan: OnNan = "raise",
    callback: Callable[[RunState], object] | None = None,
    max_time: float | None = None,
    workers: Workers = None,
    batch_size: Count | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Posterior:
    """The evidence with an error bar, and weighted draws from the posterior.

    The result's `log_z` is the evidence under the normalised prior. For a uniform prior, that is
    the plain integral of `approximate` less the log of the box's volume. The options not listed
    here are those of `approximate`.

    Args:
        log_likelihood: The natural log of the likelihood, as a function of the parameters.
        prior: A sequence, or a mapping from name to entry. An entry is a continuous
            `scipy.stats` distribution, a `(low, high)` pair for a uniform prior, or a number for a
            fixed parameter. Or it is a function from the unit cube to the parameters.
        n_dim: The dimension of the unit cube, for a prior that is a function.
        tol: Stop as soon as `log_z_err` is below this and the diagnostics pass.
        max_evals: The most evaluations to make. Without `tol`, the run is planned to use them.
        hints: Points `(k, D)` where you expect mass: parameters, or for a prior that is a
            function, points of the unit cube.

    If the diagnostics fail, the result's `reliable` is False and a `ReliabilityWarning` is issued.
    """
    options = as_options(
        vectorized=vectorized,
        on_nan=on_nan,
        callback=callback,
        max_time=max_time,
        workers=workers,
        checkpoint=checkpoint,
        progress=progress,
    )
    budget = as_count("max_evals", max_evals)
    width = 0 if batch_size is None else as_count("batch_size", batch_size, most=MAX_BATCH_SIZE)
    parsed = as_prior(prior, n_dim, options.vectorized)
    with np.errstate(all="ignore"):
        unit_hints = np.empty((0, parsed.n_dim)) if hints is None else parsed.unit_hints(hints)
    seed = np.random.default_rng(rng).bit_generator.random_raw(4).tolist()
    engine = Inference(parsed, seed, as_criteria(criteria), width, unit_hints)
    engine.set_goal(budget, None if tol is None else as_number_above("tol", tol, 0))
    return InferenceJob(engine)._run(log_likelihood, options)
