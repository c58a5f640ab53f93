"""From a run of `infer`, finished or not, to its Posterior."""

import math

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._partition.approximation import Approximation
from ..._partition.cellwise import centres_of
from ..engine import Inference
from ..proposals.space import Points
from ..weights import effective_size, evenly_picked, log_sum, pareto_k
from .diagnostics import NO_MASS, least_budget
from .posterior import Findings, Posterior

# A run without a measurement is a rough one, and its draws cost calls of the prior.
MAX_ROUGH_DRAWS = 5000


def partition_of(engine: Inference) -> Approximation:
    tree, history = engine.loop.snapshot()
    return Approximation._of(tree, engine.prior.free_names, engine.loop.n_evals, history)


def posterior_of(engine: Inference) -> Posterior:
    with np.errstate(all="ignore"):
        return Posterior._of(findings_of(engine))


def findings_of(engine: Inference) -> Findings:
    approximation, measurement = partition_of(engine), engine.state.measurement
    if measurement is not None and measurement.log_z > -math.inf:
        draws, verdict = measurement.draws, engine.verdict()
        rows = np.flatnonzero(draws.log_weights > -math.inf)
        points, log_likelihood = draws.points[rows], draws.log_likelihoods[rows]
        log_weights = draws.log_weights[rows]
        log_z, error, faults = measurement.log_z, verdict.log_z_err, list(verdict.faults)
        if error >= engine.tol > 0:
            faults.append(
                f"the error {error:.2g} is not yet below tol={engine.tol:g}. Raise max_evals."
            )
    else:
        scores, log_likelihood, log_weights, error = rough_draws(engine, approximation)
        log_z = log_sum(log_weights)
        rows, log_weights = thinned(log_weights, MAX_ROUGH_DRAWS)
        points, log_likelihood = engine.prior.parameters(scores[:, rows]), log_likelihood[rows]
        faults = [unmeasured_fault(engine) if len(points) else NO_MASS]

    if len(points):
        log_weights = log_weights - log_weights.max()
        log_weights -= log_sum(log_weights)
    history = [row for row in engine.history if row[0] < engine.n_evals]
    return Findings(
        log_z=log_z,
        log_z_err=error,
        pareto_k=pareto_k(log_weights),
        reliable=not faults,
        stopped_early=not engine.is_finished,
        message=" Also, ".join(faults) or "all diagnostics passed",
        n_evals=engine.n_evals,
        names=engine.prior.names,
        points=points,
        log_weights=log_weights,
        log_likelihood=log_likelihood,
        log_prior=engine.prior.log_density(points),
        support=engine.prior.support.copy(),
        history=np.array(
            [*history, (engine.n_evals, log_z, error if error < math.inf else np.nan)]
        ),
        approximation=approximation,
    )


def rough_draws(
    engine: Inference, partition: Approximation
) -> tuple[Floats, Floats, Floats, float]:
    """Scores, log likelihoods, log masses and an error, from the latest stage that found mass."""
    adaptation = engine.state.adaptation
    if adaptation is not None and adaptation.beta > 0 and (pool := adaptation.pool).has_mass:
        log_masses = pool.log_weights() + pool.peak
        n_eff = effective_size(log_masses)
        # Until the target is the posterior itself, nothing bounds the error.
        error = n_eff**-0.5 if adaptation.beta == 1 else math.inf
        if n_eff >= 10:
            return pool.scores, pool.log_likelihoods, log_masses, error
    cells = partition.cells()
    centres = Points.from_unit(centres_of(cells.lower, cells.upper).T)
    return centres.scores, cells.log_density, cells.log_mass, math.inf


def thinned(log_weights: Floats, n: int) -> tuple[NDArray[np.intp], Floats]:
    """At most `n` rows, evenly spaced in cumulative weight, and the log weights that they take."""
    rows = np.flatnonzero(np.isfinite(log_weights))
    if len(rows) <= n:
        return rows, log_weights[rows]
    rows, counts = np.unique(evenly_picked(log_weights, n), return_counts=True)
    return rows, np.log(counts)


def unmeasured_fault(engine: Inference) -> str:
    if not engine.is_finished:
        return (
            "the run stopped before it had measured the evidence, so this is a rough estimate. "
            "Let it go on, from its checkpoint or with more time."
        )
    least = max(least_budget(engine.prior.n_dim), 2 * engine.n_evals)
    return (
        "the budget is too small: it ran out before the evidence could be measured, so this is a "
        f"rough estimate. Raise max_evals to {least} or more, or pass hints."
    )
