"""After each turn: bring the estimate and the report up to date."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._basics.typing import Floats
from .._files.stored import Stored
from .goal import Standing
from .lasting import Controls, Regions, Report
from .proposals.fitted import Fitted
from .results.diagnostics import assess, least_budget
from .results.estimate import Estimate
from .results.regions import log_terms, modes_of, regions_of
from .steps import basins, fit
from .steps.protocol import Context

N_COUNTING_DRAWS = 2000
MANY_MODES, LEAST_COUNTED_SHARE = 3, 0.02
BUDGET_A_MODE = 0.6  # as a share of the least budget of a run
LEAST_BASIN_RATIO = 0.2  # a short search will do if it has seen basins this much below the mean


@dataclass(frozen=True, eq=False)
class Reviewed(Stored):
    n_draws: int = 0
    fingerprint: int | None = None  # of the fit that the regions follow
    mode_shares: Floats = field(default_factory=lambda: np.ones(1))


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
        shares = mode_shares(estimate)
        fingerprint = None if fitted is None else fitted.fingerprint
        context.keep(last := Reviewed(ledger.n_measured, fingerprint, shares))

    # A run that has lost its cache keeps what it knew until it has searched and fitted again.
    if (smallest_basin := basins.smallest_basin(context.notes)) < 1:
        report = replace(report, smallest_basin=smallest_basin)
    if fitted is not None:
        # A mode that has been fitted still counts as missing until that fit has been measured.
        is_waiting = old.has_unfitted_mode and fitted.fingerprint != last.fingerprint
        report = replace(
            report,
            has_unfitted_mode=is_waiting or fit.missed_modes(context) is not None,
            is_still_finding=may_have_more_modes(context, last.mode_shares, fitted),
        )
    context.keep(report)
    if estimate is None and report.has_unfitted_mode != old.has_unfitted_mode:
        estimate = Estimate(ledger, context.recall(Regions), context.recall(Controls))
    if estimate is not None and estimate.has_mass:
        verdict = assess(estimate, report, ledger.n_evals, context.n_dim)
        error = verdict.log_z_err
        context.keep(Standing(ledger.n_measured, estimate.n_eff, error, verdict.is_well_sampled))
        context.keep(
            replace(report, history=report.history_with(ledger.n_evals, estimate.log_z, error))
        )


def mode_shares(estimate: Estimate) -> Floats:
    if not estimate.has_mass or estimate.regions is None or len(estimate.regions.weights) == 1:
        return np.ones(1)
    draws = estimate.sample(N_COUNTING_DRAWS)
    labels = modes_of(estimate.regions, draws)[log_terms(estimate.regions, draws).argmax(axis=0)]
    return np.asarray(np.bincount(labels) / N_COUNTING_DRAWS, np.float64)


def may_have_more_modes(context: Context, shares: Floats, fitted: Fitted) -> bool:
    """The climbs alone cannot tell: those on one ridge all end at different places."""
    n_copies = 1 if fitted.group is None else len(fitted.group)
    if np.count_nonzero(shares > LEAST_COUNTED_SHARE / n_copies) < MANY_MODES * n_copies:
        return False
    n_effective = 1 / (shares @ shares) / n_copies
    is_short = context.ledger.n_evals < BUDGET_A_MODE * n_effective * least_budget(context.n_dim)
    is_vouched_for = basins.smallest_basin(context.notes) * n_effective < LEAST_BASIN_RATIO
    return bool(is_short and not is_vouched_for) or basins.is_still_finding(context.notes)
