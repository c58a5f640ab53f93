"""Which draws flows learn from, and how well they do on them."""

import math

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, log_sum
from ..ledger import Batch, Ledger, Rows
from .fitted import Fitted
from .flow_lessons import is_held_out, log_affinity
from .space import LOST_SCORE, Points

MOST_HELD_OUT = 3000


def judged(
    model: Fitted, log_parts: Floats, values: Floats, log_proposals: Floats
) -> tuple[float, float]:
    """On fresh draws: its affinity, and its efficiency with a few of those draws for safety."""
    shares = [model.prior_weight, *(part.weights.sum() for part in model.parts)]
    own = log_parts[[0, *range(1, 2 * len(model.parts), 2)]] + np.log(shares)[:, None]
    log_weights, log_densities = values - log_proposals, np.logaddexp.reduce(own)
    if (log_total := log_sum(log_weights)) == -math.inf:
        return -math.inf, 0.0
    log_safe = np.logaddexp(log_densities + math.log(0.8), log_proposals + math.log(0.2))
    log_square = log_sum(
        (log_weights - log_total + values - log_total - log_safe)[values > -np.inf]
    )
    efficiency = math.exp(min(-log_square - math.log(len(values)), 0))
    level = log_affinity(log_weights, log_densities - values) - 2 * math.log(len(values))
    return level, min(efficiency, 4 * effective_size(log_weights) / len(values))


def is_better(model: Fitted, fitted: Fitted, rows: Rows) -> bool:
    """Flows that are further trained need only be as good, within the noise."""
    held = np.flatnonzero(is_held_out(rows.scores))[-MOST_HELD_OUT:]
    points, values = Points(rows.scores[:, held]), rows.values[held]
    new, old = (
        log_affinity(values - rows.log_proposals[held], each.log_density(points) - values)
        for each in (model, fitted)
    )
    return new > old - 0.02 * fitted.is_bent


def is_drawn_from_fit(batch: Batch) -> bool:
    return batch.log_proposals is not None and batch.step in ("fit", "bend", "measure")


def recent_rows(ledger: Ledger, n: int) -> Rows:
    """Of a batch that is far worse than the latest, only the few draws that are not."""
    fair = list[NDArray[np.bool_]]()
    least = np.quantile(ledger.batches[-1].log_weights, 0.5, method="lower") - 3
    scores, values, log_proposals = ledger.latest(n, is_drawn_from_fit)
    for batch in reversed(ledger.batches):
        if is_drawn_from_fit(batch) and sum(map(len, fair)) < len(values):
            is_fair = batch.log_weights >= least
            fair.append(is_fair | (is_fair.mean() > 0.1))
    # A flow may throw a draw so far that its density is lost to rounding.
    is_sane = (np.abs(scores) < LOST_SCORE).all(axis=0) & (np.abs(log_proposals) < 1e8)
    kept = np.flatnonzero(np.concatenate(fair[::-1]) & is_sane)[-n:]
    return Rows(scores[:, kept], values[kept] - ledger.peak, log_proposals[kept])
