"""From the data of a run, finished or not, to its Posterior."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.box import Names
from ..._basics.typing import Floats
from ..._partition.approximation import Approximation
from ..._partition.histogram import histogram_tree
from ..lasting import Controls, Partition, Regions, Report
from ..ledger import Batch, joined, pieces_of, scores_at
from ..priors.prior import Prior, box_log_density, box_parameters
from ..run_data import RunData
from ..weights import evenly_picked, log_sum, pareto_k
from .contents import Findings
from .diagnostics import assess
from .estimate import Estimate
from .limits import floor_remark, limit_faults
from .messages import NO_MASS, goal_faults, message_of, search_remark, unmeasured_fault
from .outliers import with_outliers_capped
from .posterior import Posterior
from .regions import LEAST_MODE_SHARE, MAX_LINKING_DRAWS, modes_of
from .representing import representative_rows
from .rough import rough_draws


def posterior_of(data: RunData, prior: Prior | None) -> Posterior:
    """Without the prior, its densities come from the ledger."""
    with np.errstate(all="ignore"):
        estimate = Estimate(data.ledger, data.recall(Regions), data.recall(Controls))
        found = measured(data, prior, estimate) if estimate.has_mass else rough(data, prior)
        error = found.log_z_err if found.log_z_err < math.inf else math.nan
        history = report_of(data).history_with(found.n_evals, found.log_z, error)
        return Posterior._of(replace(found, history=history))


def report_of(data: RunData) -> Report:
    return data.recall(Report) or Report()


def measured(data: RunData, prior: Prior | None, estimate: Estimate) -> Findings:
    report, facts = report_of(data), data.settings.prior
    verdict = assess(estimate, report, data.n_evals, facts.n_dim)
    rows = np.flatnonzero(estimate.log_weights > -math.inf)
    draws = estimate.sample(MAX_LINKING_DRAWS)
    labels, errors = separate_modes(estimate, draws, verdict.log_z_err)
    found = findings_at(
        data,
        prior,
        estimate.batches,
        rows,
        with_outliers_capped(estimate.log_weights[rows], labels[rows]),
        estimate.log_z,
        labels[rows],
    )
    faults = [*verdict.faults, *goal_faults(data, verdict.log_z_err, estimate.n_eff)]
    faults += limit_faults(draws, found, facts, report)
    remarks = [
        floor_remark(found.log_likelihood, estimate.weights[rows]),
        search_remark(data, report),
    ]
    return replace(
        found,
        log_z_err=verdict.log_z_err,
        pareto_k=pareto_k(estimate.log_weights[rows]),
        reliable=not faults,
        message=message_of(faults, remarks),
        mode_errors=errors,
    )


def rough(data: RunData, prior: Prior | None) -> Findings:
    batches, rows, log_weights, log_z = rough_draws(data)
    if len(rows):
        log_weights = log_weights - log_weights.max()
        log_weights -= log_sum(log_weights)
    found = findings_at(data, prior, batches, rows, log_weights, log_z, None)
    return replace(
        found, message=unmeasured_fault(data) if len(rows) or not data.n_evals else NO_MASS
    )


def separate_modes(
    estimate: Estimate, draws: Floats, error: float
) -> tuple[NDArray[np.int32], Floats]:
    """By draw a label, 0 for the heaviest mode; and by label the error of the mode's log Z."""
    if estimate.regions is None or len(set(modes := modes_of(estimate.regions, draws))) == 1:
        return np.zeros(estimate.n_draws, np.int32), np.array([error])
    shares = np.bincount(modes[estimate.draw_regions], estimate.weights, modes.max() + 1)
    order = np.argsort(-shares, kind="stable")
    shares = shares[order[: np.count_nonzero(shares > LEAST_MODE_SHARE)]]
    ranks = np.argsort(order).astype(np.int32)
    labels = np.where(ranks < len(shares), ranks, 0).astype(np.int32)[modes][estimate.draw_regions]
    # What the error bar holds beyond the scatter is shared out as a variance.
    rest = math.sqrt(max(error**2 - estimate.scatter**2, 0))
    return labels, np.hypot(estimate.scatters(labels), rest / np.sqrt(shares))


def findings_at(
    data: RunData,
    prior: Prior | None,
    batches: list[Batch],
    rows: NDArray[np.intp],
    log_weights: Floats,
    log_z: float,
    labels: NDArray[np.int32] | None,
) -> Findings:
    """With these rows as the draws, and as yet no trust in them."""
    facts, n_rows = data.settings.prior, 0
    points, pieces = np.empty((len(rows), len(facts.support))), []
    for piece in pieces_of(batches, rows):
        given = piece.parameters
        own = box_parameters(facts.support, piece.scores) if given is None else given
        points[n_rows : (n_rows := n_rows + len(piece))] = own
        pieces.append(replace(piece, scores=piece.scores[:0].copy(), parameters=None))

    log_likelihood, log_prior, blobs = np.empty(0), None, None
    cube_draws = sample = np.empty((0, facts.n_dim))
    if pieces:
        whole = joined(pieces)
        log_likelihood, log_prior, blobs = whole.log_likelihoods, whole.log_priors, whole.blobs
        chosen = representative_rows(points, log_weights, labels)
        cube_draws = ndtr(scores_at(batches, np.sort(rows[chosen])).T)
        if data.recall(Partition) is None:
            sample = ndtr(scores_at(batches, rows[evenly_picked(log_weights, MAX_LINKING_DRAWS)]).T)
    if facts.is_box:
        log_prior = np.full(len(points), box_log_density(facts.support))
    elif prior is not None:
        log_prior = prior.log_density(points)
    return Findings(
        log_z=log_z,
        log_z_err=math.inf,
        pareto_k=pareto_k(log_weights),
        reliable=False,
        stopped_early=not data.is_finished,
        message="",
        n_evals=data.n_evals,
        names=facts.names,
        points=points,
        log_weights=log_weights,
        log_likelihood=log_likelihood,
        log_prior=log_prior,
        support=facts.support.copy(),
        history=np.empty((0, 3)),
        approximation=partial(
            partition_of, data.recall(Partition), sample, log_z, facts.free_names
        ),
        smallest_basin=report_of(data).smallest_basin,
        mode_labels=labels,
        periodic=facts.periodic_columns.copy(),
        discrete=facts.discrete_columns.copy(),
        in_vector=facts.vector_columns.copy(),
        cube_draws=cube_draws,
        blobs=blobs,
    )


def partition_of(
    partition: Partition | None, sample: Floats, log_z: float, names: Names
) -> Approximation:
    """The cells that the run grew or, where it grew none, cells around equal-weight draws."""
    if partition is not None:
        tree, history = partition.snapshot
        return Approximation._of(tree, names, partition.n_evals, history)
    cube = np.tile([0.0, 1.0], (sample.shape[1], 1))
    return Approximation._of(histogram_tree(sample, np.ones(len(sample)), cube, log_z), names, 0)
