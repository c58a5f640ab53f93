"""Draws that surprised a fit, and any point that stands above every mode. It asks for nothing."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._basics.weights import evenly_picked, log_sum
from ...._files.stored import Stored
from ...run.requests import Asking
from ..seeds import Seeds, View

# A surprise has this many times the mean weight of the new draws.
LOG_SURPRISE, MOST_SURPRISES = 4, 3
# With no mode known, as after the cache was lost: enough to meet each that has 1% of the mass.
N_INHERITED = 128
LEAST_LEAD = 3  # in log density, of a point over every mode


@dataclass(frozen=True, eq=False)
class HeavyDraws(Stored):
    n_seen: int = 0  # batches of the ledger
    peak: float = -np.inf

    def share(self, view: View) -> float:
        return 2.0 * (bool(self._drawn(view)) or self._has_new_peak(view))

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        yield from ()
        ledger = view.context.ledger
        draws, best = ledger.rows_of(self._drawn(view)), ledger.highest()
        log_weights = draws.log_weights
        rows = np.argsort(-log_weights, kind="stable")[:MOST_SURPRISES]
        least = log_sum(log_weights) - np.log(len(log_weights) + 1) + LOG_SURPRISE
        rows = rows[log_weights[rows] > least]
        if not len(view.known) and least > -np.inf:
            rows = np.union1d(rows, evenly_picked(log_weights, N_INHERITED))
        draws, best = draws.take(rows), best.take(slice(int(self._has_new_peak(view))))
        seeds = Seeds.best_of(np.hstack([best.z, draws.z]).T, np.append(best.values, draws.values))
        # A heavy draw may lie anywhere in its basin.
        seeds = replace(seeds, targets=np.empty((len(seeds), 0), np.int64))
        return replace(self, n_seen=len(ledger.batches), peak=ledger.peak), seeds

    def _drawn(self, view: View) -> list[int]:
        """The new batches of draws from a fit, rather than from the prior."""
        new = enumerate(view.context.ledger.batches[self.n_seen :], self.n_seen)
        return [k for k, each in new if each.log_proposals is not None and each.log_proposals.any()]

    def _has_new_peak(self, view: View) -> bool:
        """A climb maximises the posterior, so it may end some way below the likelihood's top."""
        ledger, known = view.context.ledger, view.known
        lead = ledger.peak - max(known.log_likelihoods.max(initial=-np.inf), self.peak)
        if not lead > LEAST_LEAD:
            return False
        height = ledger.peak + view.evaluator.transform.log_prior(ledger.highest().z.T)[0]
        is_higher = height > known.heights.max(initial=-np.inf) + LEAST_LEAD
        return bool(is_higher or lead > LEAST_LEAD + view.evaluator.n_dim)
