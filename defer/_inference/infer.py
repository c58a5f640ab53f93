"""Bayesian inference: evidence with an error bar, and draws weighted by the true likelihood."""

from typing import Any, Unpack

from numpy.typing import ArrayLike

from .._basics.checks import as_flag
from .._basics.typing import Count, LogDensity, RngLike
from .._density.density import Density
from .._partition.approximation import Approximation
from .._partition.criteria import DEFAULT_CRITERIA, Criteria
from .._running.options import RunOptions, takes_run_options
from .inference import Inference
from .results.posterior import Posterior


@takes_run_options
def infer(
    log_likelihood: LogDensity,
    prior: Any,
    *,
    n_dim: Count | None = None,
    names: Any = None,
    periodic: Any = None,
    tol: float | None = None,
    n_eff: float | None = None,
    smallest_basin: float | None = None,
    max_evals: Count = 100_000,
    rng: RngLike = None,
    criteria: Criteria = DEFAULT_CRITERIA,
    hints: ArrayLike | Posterior | Density | Approximation | None = None,
    batch_size: Count | None = None,
    blobs: bool = False,
    **options: Unpack[RunOptions],
) -> Posterior:
    """The evidence with an error bar, and weighted draws from the posterior.

    The result's `log_z` is the evidence under the normalised prior. For a uniform prior, that is
    the plain integral of `approximate` less the log of the box's volume. The options not listed
    here are those of `approximate`.

    Args:
        log_likelihood: The natural log of the likelihood, as a function of the parameters.
        prior: A sequence, or a mapping from name to entry. An entry is a distribution, a
            `(low, high)` pair for a uniform prior, or a number for a fixed parameter. Or it is a
            function from the unit cube to the parameters. An earlier `Posterior`, `Density` or
            `Approximation` serves too, or as an entry. The limit is 100 free dimensions.
        n_dim: The dimension of the unit cube, for a prior that is a function.
        names: Of the parameters, for a prior that is a function or a sequence.
        periodic: The names or indices of the parameters that wrap around, as angles do.
        tol: Stop as soon as `log_z_err` is below this and the diagnostics pass.
        n_eff: Stop as soon as there are this many effective draws and the diagnostics pass.
        smallest_basin: Search until a mode whose basin is this share of the prior would have been
            found. 1 says that you expect one mode. All the goals that you give must hold.
        max_evals: The most evaluations to make. Without a goal the run uses them all: once it is
            precise, to search for modes.
        hints: Points `(k, D)` where you expect mass: parameters, or for a prior that is a
            function, points of the unit cube. Or an earlier result, even of another model. A
            `Posterior`, a `Density` or a chain's draws let the run begin by measuring.
        blobs: The function returns `(log likelihood, blob)`, and the result keeps the blobs.

    If the diagnostics fail, the result's `reliable` is False and a `ReliabilityWarning` is issued.

    Any exception that ends a run carries the work so far, an `Inference`, as its attribute
    `partial`.
    """
    from .priors.prior import as_prior

    # A transform is tried on many points at once only if the likelihood takes them so.
    is_vectorized = as_flag("vectorized", options.get("vectorized", False))
    run = Inference(
        as_prior(prior, n_dim, is_vectorized, names, periodic),
        tol=tol,
        n_eff=n_eff,
        smallest_basin=smallest_basin,
        max_evals=max_evals,
        rng=rng,
        criteria=criteria,
        hints=hints,
        batch_size=batch_size,
        blobs=blobs,
    )
    return run.run(log_likelihood, **options)
