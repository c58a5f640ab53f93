"""The same draws under a further likelihood or another prior."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.checks import as_numbers, call_vectorised
from ..._basics.typing import Floats
from ..._basics.weights import effective_size, log_sum
from ..._partition.cellwise import as_log_factors
from ..evidence.diagnostics import HEAVY_TAILS, SUSPECT_PARETO_K, tail_mass
from ..evidence.regions import LEAST_MODE_SHARE
from .contents import Findings
from .errors import less_in_quadrature, scatter_of
from .evaluations import Evaluations
from .named import ONLY_FOR_THE_DRAWS, Named
from .new_prior import NewPrior

LEAST_EFFECTIVE_SIZE = 100  # with fewer, the weights' own noise is too noisy to give an error
RUN_AGAIN = "Run the new model, with this result as hints."


def reweighted(found: Findings, log_factor: Any, prior: Any, by_name: bool) -> Findings:
    if log_factor is None and prior is None:
        raise TypeError("reweight needs a log_factor, a prior, or both")
    new_prior = None if prior is None else NewPrior(found, prior)

    def changed(rows: Evaluations) -> tuple[Evaluations, Floats]:
        """With their new values; and the log factor, plus the new log prior if there is one."""
        logs = np.zeros(len(rows))
        if log_factor is not None:
            logs = log_factors_at(rows, log_factor, Named(found, rows) if by_name else None)
            rows = replace(rows, log_likelihood=rows.log_likelihood + logs)
        if new_prior is None:
            return rows, logs
        log_prior = new_prior.log_density(rows.points)
        return replace(rows, log_prior=log_prior), logs + log_prior

    with np.errstate(all="ignore"):
        (draws, changes), peaks = changed(found.draws), None
        if found.peaks:
            with suppress(*ONLY_FOR_THE_DRAWS):
                rows, logs = changed(found.peaks)
                peaks = rows.take(logs > -math.inf) or None
        whole = replace(found.with_draws(draws), peaks=peaks)
        if new_prior is None:
            return judged(with_changed_weights(whole, changes), found, [])
        new = with_changed_weights(whole, changes - new_prior.old_log_density)
        new, faults = new_prior.applied_to(new)
        return judged(new, found, faults)


def log_factors_at(rows: Evaluations, log_factor: Any, named: Named | None) -> Floats:
    if not callable(log_factor):
        values = as_numbers("log_factor", log_factor)
    elif named is not None:
        values = as_numbers("the result of log_factor", log_factor(named))
    else:
        try:
            values = call_vectorised("log_factor", log_factor, rows.points)
        except IndexError as error:
            error.add_note("For parameters and blobs by name, pass by_name=True.")
            raise
    return as_log_factors(values, rows.points)


def with_changed_weights(old: Findings, changes: Floats) -> Findings:
    kept = np.flatnonzero(old.log_weights + changes > -math.inf)
    if not len(kept):
        raise ValueError("no mass is left: the new likelihood or prior is zero at every draw")
    # The largest comes off first, or a large constant would round the weights away.
    log_weights = old.log_weights[kept] + (changes[kept] - (top := float(changes[kept].max())))
    log_weights -= (largest := float(log_weights.max()))
    new = old.take(kept, log_weights - (log_total := log_sum(log_weights)))
    if old.replicates is None:
        moved = np.exp(old.log_weights)
        moved[kept] -= np.exp(new.log_weights)
        noise = math.hypot(old.log_z_err, math.sqrt(moved @ moved))
    else:
        noise = math.hypot(scatter_of(new), less_in_quadrature(old.log_z_err, scatter_of(old)))
    if (labels := new.mode_labels) is not None:
        shares = np.bincount(labels, np.exp(new.log_weights))
        labels = np.where(shares[labels] > LEAST_MODE_SHARE, labels, shares.argmax())
        labels = np.unique(labels, return_inverse=True)[1].astype(np.int32)
    return replace(
        new,
        log_z=old.log_z + top + largest + log_total,
        log_z_err=math.hypot(noise, less_in_quadrature(tail_error(new), tail_error(old))),
        mode_labels=labels,
        smallest_basin=1.0,
        approximation=None,
        has_cube=False,
    )


def heavy_mass(found: Findings) -> float:
    return tail_mass(np.exp(found.log_weights), effective_size(found.log_weights))


def tail_error(found: Findings) -> float:
    """A heavy tail goes on beyond the draws, as in the run's own error bar."""
    doubt = np.interp(np.nan_to_num(found.pareto_k), SUSPECT_PARETO_K, (0, 1))
    return heavy_mass(found) * float(doubt)


def judged(new: Findings, old: Findings, more: Sequence[str]) -> Findings:
    faults = [] if old.reliable else [f"it comes from an unreliable result: {old.message}"]
    n_eff, k, tail = effective_size(new.log_weights), new.pareto_k, heavy_mass(new)
    if more:
        faults += more
    elif n_eff < LEAST_EFFECTIVE_SIZE:
        faults.append(f"only {n_eff:.0f} effective draws carry the new weights. {RUN_AGAIN}")
    elif old.reliable and any(k > limit and tail > mass for limit, mass in HEAVY_TAILS):
        faults.append(
            f"the new weights are heavy-tailed (Pareto k = {k:.2f}), so the new posterior reaches "
            f"where there are too few draws. {RUN_AGAIN}"
        )
    passed = (
        f"all diagnostics passed, with {n_eff:,.0f} effective draws after reweighting. That cannot "
        "show a mode where the run had no draws."
    )
    return replace(new, reliable=not faults, message=" Also, ".join(faults) or passed)
