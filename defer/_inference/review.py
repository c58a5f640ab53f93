"""After each turn: bring the estimate and the report up to date."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._basics.typing import Floats
from .._files.stored import Stored
from .goal import Standing
from .lasting import Controls, Regions, Report
from .proposals.fitted import Fitted
from .proposals.space import Points, Warp
from .results.diagnostics import assess, least_budget
from .results.estimate import Estimate
from .results.regions import log_terms, modes_of, regions_of
from .search.modes import Modes
from .steps import anneal, basins, bend, fit, shrink
from .steps.protocol import Context

N_COUNTING_DRAWS = 2000
# A mode counts from this share of the mass or, in a crowd, of the heaviest mode's.
MANY_MODES, LEAST_COUNTED_SHARE, LEAST_COUNTED_RATIO = 3, 0.02, 0.1
LATE = 2 / 3  # of the search
BUDGET_A_MODE = 0.6  # as a share of the least budget of a run
LEAST_BASIN_RATIO = 0.2  # a short search will do if it has seen basins this much below the mean
MOST_SHORTFALL = 0.04  # in log Z, for the modes that a network has lost


@dataclass(frozen=True, eq=False)
class Reviewed(Stored):
    n_draws: int = 0
    fingerprint: int | None = None  # of the fit that the regions follow
    mode_shares: Floats = field(default_factory=lambda: np.ones(1))
    found_at: Floats = field(default_factory=lambda: np.zeros(1))  # by mode, into the search


def review(context: Context) -> None:
    ledger, fitted = context.ledger, context.recall(Fitted)
    if not ledger.n_measured:
        return
    old, last = context.recall(Report) or Report(), context.recall(Reviewed) or Reviewed()
    estimate, report = None, old
    if ledger.n_measured > last.n_draws:
        if fitted is not None and fitted.fingerprint != last.fingerprint:
            context.keep(regions_of(fitted, context.rng))
        estimate = Estimate(ledger, context.recall(Regions), context.recall(Controls))
        shares, found_at = counted_modes(context, estimate)
        fingerprint = None if fitted is None else fitted.fingerprint
        context.keep(last := Reviewed(ledger.n_measured, fingerprint, shares, found_at))

    # A run that has lost its cache keeps what it knew until it has searched and fitted again.
    if (smallest_basin := basins.smallest_basin(context.notes)) < 1:
        report = replace(report, smallest_basin=smallest_basin)
    if fitted is not None:
        # A mode that has been fitted still counts as missing until that fit has been measured.
        is_waiting = old.has_unfitted_mode and fitted.fingerprint != last.fingerprint
        report = replace(
            report,
            has_unfitted_mode=is_waiting or fit.missed_modes(context) is not None,
            is_still_finding=may_have_more_modes(context, last, fitted),
        )
    if (shortfall := shrink.shortfall(context)) is not None:
        is_short = shortfall > MOST_SHORTFALL
        report = replace(report, has_unfitted_mode=False, is_still_finding=is_short)
    if anneal.has_measured_from_prior(context):  # it needed no list of the modes
        report = replace(report, has_unfitted_mode=False, is_still_finding=False)
    context.keep(report)
    if estimate is None and report.has_unfitted_mode != old.has_unfitted_mode:
        estimate = Estimate(ledger, context.recall(Regions), context.recall(Controls))
    if estimate is not None and estimate.has_mass:
        doubt = bend.mass_in_doubt(context, estimate.log_z, estimate.n_eff)
        report = replace(report, unseen_error=max(report.unseen_error, doubt, shortfall or 0))
        verdict = assess(estimate, report, ledger.n_evals, context.n_dim)
        error = verdict.log_z_err
        context.keep(Standing(ledger.n_measured, estimate.n_eff, error, verdict.is_well_sampled))
        context.keep(
            replace(report, history=report.history_with(ledger.n_evals, estimate.log_z, error))
        )


def counted_modes(context: Context, estimate: Estimate) -> tuple[Floats, Floats]:
    """Each separate mode's share, and when a climb first ended in it."""
    regions, modes = estimate.regions, context.recall(Modes)
    if not estimate.has_mass or regions is None or len(regions.weights) == 1 or modes is None:
        return np.ones(1), np.zeros(1)
    draws = estimate.sample(N_COUNTING_DRAWS)
    tops = Points.from_warped(modes.sites.centres.T, Warp(context.is_unbounded)).scores
    labels = modes_of(regions, draws)
    of_draws, of_tops = (labels[log_terms(regions, each).argmax(axis=0)] for each in (draws, tops))
    found_at = np.full(len(labels), np.inf)
    np.minimum.at(found_at, of_tops, modes.found_at)
    return np.bincount(of_draws, minlength=len(labels)) / N_COUNTING_DRAWS, found_at


def may_have_more_modes(context: Context, note: Reviewed, fitted: Fitted) -> bool:
    """The climbs alone cannot tell: those on one ridge all end at different places."""
    shares, modes = note.mode_shares, context.recall(Modes)
    n_copies = 1 if fitted.group is None else len(fitted.group)
    is_counted = shares > min(LEAST_COUNTED_SHARE / n_copies, LEAST_COUNTED_RATIO * shares.max())
    if modes is None or is_counted.sum() < MANY_MODES * n_copies:
        return False
    n_effective = 1 / (shares @ shares) / n_copies
    is_short = context.ledger.n_evals < BUDGET_A_MODE * n_effective * least_budget(context.n_dim)
    is_vouched_for = basins.smallest_basin(context.notes) * n_effective < LEAST_BASIN_RATIO
    is_late = is_counted & np.isfinite(note.found_at) & (note.found_at > LATE * modes.n_spent)
    is_finding = is_late.sum() >= MANY_MODES and basins.is_still_finding(context)
    return bool((is_short and not is_vouched_for) or is_finding)
