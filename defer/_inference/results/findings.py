"""From the data of a run, finished or not, to its Posterior."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..._basics.typing import Floats
from ..._basics.weights import log_sum, pareto_k, thinned
from ..._partition.approximation import Approximation
from ..._partition.histogram import histogram_tree
from ..._partition.origin import Origin
from ..evidence.diagnostics import assess
from ..evidence.estimate import Estimate
from ..evidence.regions import LEAST_MODE_SHARE, MAX_LINKING_DRAWS, modes_of, regions_at
from ..priors.prior import Prior, box_log_density, box_parameters
from ..run.data import RunData
from ..run.ledger import N_REPLICATES, Batch, joined, pieces_of, z_at
from ..run.persistent import Partition, Regions
from ..settings import PriorFacts
from .contents import Findings
from .earlier_results import doubts_of_prior
from .improper import judged_if_flat
from .limits import floor_of, floor_remark, limit_faults
from .messages import (
    LOWER_BOUND,
    NO_MASS,
    budget_fault,
    goal_shortfalls,
    message_of,
    search_remark,
    unmeasured_fault,
)
from .outliers import with_outliers_capped
from .peaks import with_peaks
from .posterior import Posterior
from .representing import representative_rows
from .rough import rough_draws
from .transform_density import LiveTransform

N_CUBE_DRAWS = 10_000


def posterior_of(data: RunData, prior: Prior | None) -> Posterior:
    """Without the prior, its densities come from the ledger."""
    with np.errstate(all="ignore"):
        estimate = Estimate(data.ledger)
        found = measured(data, prior, estimate) if estimate.has_mass else rough(data, prior)
        found = with_peaks(judged_if_flat(found, data.settings.prior), data, prior)
        error = found.log_z_err if found.log_z_err < math.inf else math.nan
        history = data.report.history_with(found.n_evals, found.log_z, error)
        return Posterior._of(replace(found, history=history))


def measured(data: RunData, prior: Prior | None, estimate: Estimate) -> Findings:
    report, facts = data.report, data.settings.prior
    verdict = assess(estimate, report)
    rows = np.flatnonzero(estimate.log_weights > -math.inf)
    draws = estimate.sample(MAX_LINKING_DRAWS)
    labels, errors = separate_modes(estimate, data.recall(Regions), draws, verdict.log_z_err)
    found = findings_at(
        data,
        prior,
        estimate.batches,
        rows,
        with_outliers_capped(estimate.log_weights[rows], labels[rows]),
        estimate.log_z,
        labels[rows],
    )
    shortfalls = [*verdict.shortfalls, *goal_shortfalls(data, verdict.log_z_err, estimate.n_eff)]
    floor = floor_of(found.log_likelihood, estimate.weights[rows])
    faults = limit_faults(draws, found, facts, report, floor)
    doubts = doubts_of_prior(found, facts.earlier)
    faults += doubts.faults
    is_short = bool(verdict.shortfalls) and not faults
    if shortfalls and not faults:  # no budget would mend the others, so they come first
        faults.append(budget_fault(shortfalls, data.n_evals))
    remarks = [
        doubts.remark(verdict.log_z_err),
        LOWER_BOUND if is_short else None,
        floor_remark(floor),
        search_remark(data, report),
    ]
    return replace(
        found,
        log_z_err=math.hypot(verdict.log_z_err, doubts.error),
        pareto_k=pareto_k(estimate.log_weights[rows]),
        reliable=not faults,
        message=message_of(faults, remarks),
        mode_errors=np.hypot(errors, doubts.error),
        replicates=(rows % N_REPLICATES).astype(np.int8),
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
    estimate: Estimate, regions: Regions | None, draws: Floats, error: float
) -> tuple[NDArray[np.int32], Floats]:
    """By draw a label, 0 for the heaviest mode; and by label the error of the mode's log Z."""
    if regions is None or len(set(modes := modes_of(regions, draws))) == 1:
        return np.zeros(estimate.n_draws, np.int32), np.array([error])
    of_draws = modes[regions_at(regions, estimate.batches)]
    shares = np.bincount(of_draws, estimate.weights, modes.max() + 1)
    order = np.argsort(-shares, kind="stable")
    shares = shares[order[: np.count_nonzero(shares > LEAST_MODE_SHARE)]]
    ranks = np.argsort(order).astype(np.int32)
    labels = np.where(ranks < len(shares), ranks, 0).astype(np.int32)[of_draws]
    # What the error bar holds beyond the scatter is shared out as a variance.
    rest = error * math.sqrt(max(1 - (estimate.scatter / error) ** 2, 0))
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
        own = box_parameters(facts.support, piece.z) if given is None else given
        points[n_rows : (n_rows := n_rows + len(piece))] = own
        pieces.append(replace(piece, z=piece.z[:0].copy(), parameters=None))

    log_likelihood, log_prior, blobs = np.empty(0), None, None
    cube_draws = np.empty((0, facts.n_dim))
    if pieces:
        whole = joined(pieces)
        log_likelihood, log_prior, blobs = whole.log_likelihoods, whole.log_priors, whole.blobs
        chosen = representative_rows(points, log_weights, labels)
        cube_draws = ndtr(z_at(batches, np.sort(rows[chosen])).T)
    if facts.is_box:
        log_prior = np.full(len(points), box_log_density(facts.support))
    elif prior is not None:
        log_prior = prior.log_density(points)
    found = Findings(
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
        support=support_of(facts, points),
        history=np.empty((0, 3)),
        approximation=partial(partition_of, data.recall(Partition), facts),
        smallest_basin=data.report.smallest_basin,
        mode_labels=labels,
        periodic=facts.periodic_columns.copy(),
        discrete=facts.discrete_columns.copy(),
        in_vector=facts.vector_columns.copy(),
        cube_draws=cube_draws,
        blobs=blobs,
        derived=facts.derived_columns,
        ordered=facts.ordered_columns,
        has_flat_prior=facts.has_flat,
    )
    is_partition = labels is None and data.recall(Partition) is not None
    if is_partition or not len(rows):
        return found
    found = with_cube(found, facts, batches, rows)
    if prior is None or found.cube_images is None:
        return found
    return replace(found, transform=LiveTransform(prior, z_at(batches, rows)))


def support_of(facts: PriorFacts, points: Floats) -> Floats:
    """With those edges of a transform that the draws bear out."""
    if facts.edges is None:
        return facts.support.copy()
    low, high = facts.edges.T
    is_passed = np.column_stack([(points < low).any(axis=0), (points > high).any(axis=0)])
    return np.where(is_passed | np.isfinite(facts.support), facts.support, facts.edges)


def with_cube(
    found: Findings, facts: PriorFacts, batches: list[Batch], rows: NDArray[np.intp]
) -> Findings:
    """With some of the draws in the unit cube, for its cells and for a transform's density."""
    kept, log_weights = thinned(found.log_weights, N_CUBE_DRAWS)
    weights, images = np.exp(log_weights - log_sum(log_weights)), None
    if facts.derived_columns is not None and (~facts.derived_columns).sum() == facts.n_dim:
        # With the outermost draws, so that every other lies between two of these.
        free = np.flatnonzero(~facts.derived_columns)
        ends = [[found.points[:, k].argmin(), found.points[:, k].argmax()] for k in free]
        more = np.union1d(kept, ends)
        weights = np.bincount(np.searchsorted(more, kept), weights, len(more))
        kept, images = more, found.points[np.ix_(more, free)]
    return replace(
        found,
        approximation=None,
        cube_names=facts.free_names,
        cube_scores=z_at(batches, rows[kept]).T.copy(),
        cube_weights=weights,
        cube_images=images,
    )


def partition_of(partition: Partition | None, facts: PriorFacts) -> Approximation:
    """The cells that the run has grown, or with none, the cube as one empty cell."""
    origin = Origin(is_on_cube=True)
    if partition is not None:
        tree, history = partition.snapshot
        return Approximation._of(tree, facts.free_names, partition.n_evals, history, origin)
    cube, nothing = np.tile([0.0, 1.0], (facts.n_dim, 1)), np.empty((0, facts.n_dim))
    tree = histogram_tree(nothing, np.empty(0), cube, -math.inf)
    return Approximation._of(tree, facts.free_names, 0, origin=origin)
