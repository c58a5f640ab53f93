"""After each turn: bring the estimate and the report up to date."""

from dataclasses import dataclass, replace

from .._files.stored import Stored
from .goal import Standing
from .lasting import Controls, Regions, Report
from .proposals.fitted import Fitted
from .results.diagnostics import assess
from .results.estimate import Estimate
from .results.regions import regions_of
from .steps import basins, fit
from .steps.protocol import Context


@dataclass(frozen=True, eq=False)
class Reviewed(Stored):
    n_draws: int
    fingerprint: int | None  # of the fit that the regions follow


def review(context: Context) -> None:
    ledger, notes, fitted = context.ledger, context.notes, context.recall(Fitted)
    if not (n_draws := ledger.n_measured):
        return
    old, last = context.recall(Report) or Report(), context.recall(Reviewed) or Reviewed(0, None)
    is_new = n_draws > last.n_draws
    # A run that has lost its cache keeps its former search until it has made another.
    has_searched = (smallest_basin := basins.smallest_basin(notes)) < 1
    report = replace(
        old,
        smallest_basin=smallest_basin if has_searched else old.smallest_basin,
        is_still_finding=basins.is_still_finding(notes) if has_searched else old.is_still_finding,
    )
    if fitted is not None:
        is_stale = not is_new and fitted.fingerprint != last.fingerprint and old.has_unfitted_mode
        report = replace(report, has_unfitted_mode=is_stale or fit.has_work(context))
    context.keep(report)
    if not is_new and (report.is_still_finding, report.has_unfitted_mode) == (
        old.is_still_finding,
        old.has_unfitted_mode,
    ):
        return

    fingerprint = last.fingerprint
    if is_new and fitted is not None and fitted.fingerprint != fingerprint:
        context.keep(regions_of(fitted, context.rng))
        fingerprint = fitted.fingerprint
    context.keep(Reviewed(n_draws, fingerprint))
    estimate = Estimate(ledger, context.recall(Regions), context.recall(Controls))
    if estimate.has_mass:
        # A search that still finds modes is no reason to measure more.
        sampling = replace(report, is_still_finding=False)
        verdict = assess(estimate, sampling, ledger.n_evals, context.n_dim)
        context.keep(Standing(n_draws, estimate.n_eff, verdict.log_z_err, not verdict.faults))
        history = report.history_with(ledger.n_evals, estimate.log_z, verdict.log_z_err)
        context.keep(replace(report, history=history))
