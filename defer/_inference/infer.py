"""Bayesian inference: evidence with an error bar, and draws weighted by the true likelihood."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics.checks import as_count, as_flag
from .._basics.typing import Count, LogDensity, OnNan, PathLike, RngLike
from .._partition.criteria import DEFAULT_CRITERIA, Criteria, as_criteria
from .._partition.sampler import MAX_BATCH_SIZE
from .._running.engine import RunState
from .._running.options import Workers
from .results.posterior import Posterior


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

    Any exception that ends a run carries the work so far as its attribute `partial`, which has
    `n_evals`, `posterior()` and `run(log_likelihood, ...)`.
    """
    # Only now: scipy.special would double the time of `import defer`, and of a worker's start.
    from .engine import Inference
    from .inference import InferenceRun
    from .priors.prior import as_prior

    width = 0 if batch_size is None else as_count("batch_size", batch_size, most=MAX_BATCH_SIZE)
    parsed = as_prior(prior, n_dim, as_flag("vectorized", vectorized))
    with np.errstate(all="ignore"):
        unit_hints = np.empty((0, parsed.n_dim)) if hints is None else parsed.unit_hints(hints)
    seed = np.random.default_rng(rng).bit_generator.random_raw(4).tolist()
    engine = Inference(parsed, seed, as_criteria(criteria), width, unit_hints)
    return InferenceRun(engine, is_seeded=rng is not None).run(
        log_likelihood,
        max_evals=max_evals,
        tol=tol,
        vectorized=vectorized,
        on_nan=on_nan,
        callback=callback,
        max_time=max_time,
        workers=workers,
        checkpoint=checkpoint,
        progress=progress,
    )
