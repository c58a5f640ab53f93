"""A posterior's separate modes, each with its own draws and evidence."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, log_sum, pareto_k
from .contents import Findings

LEAST_EFFECTIVE_SIZE = 50  # with fewer, a mode's spreads are not known to a tenth


class Mode(NamedTuple):
    rows: NDArray[np.intp]
    log_weights: Floats  # of those rows, summing to 1
    log_share: float
    log_z_err: float


def modes_of(found: Findings) -> list[Mode]:
    """Those with mass, heaviest first."""
    if found.mode_labels is None or not len(found.points):
        return [Mode(np.arange(len(found.points)), found.log_weights, 0.0, found.log_z_err)]
    order = np.argsort(found.mode_labels, kind="stable")
    labels, starts = np.unique(found.mode_labels[order], return_index=True)
    modes = []
    for label, rows in zip(labels.tolist(), np.split(order, starts[1:]), strict=True):
        log_weights = found.log_weights[rows]
        if (log_share := log_sum(log_weights)) == -math.inf:
            continue
        if found.mode_errors is not None:
            error = float(found.mode_errors[label])
        else:
            # That of a share of independent draws.
            rest = max(-math.expm1(log_share), 0)
            with np.errstate(under="ignore"):
                error = math.hypot(found.log_z_err, math.sqrt(rest / effective_size(log_weights)))
        modes.append(Mode(rows, log_weights - log_share, log_share, error))
    return sorted(modes, key=lambda mode: -mode.log_share)


@np.errstate(all="ignore")
def findings_within(found: Findings, mode: Mode) -> Findings:
    """What is not known draw by draw, such as the partition, stays that of the whole run."""
    rows, log_weights = mode.rows, mode.log_weights
    reliable, message = found.reliable, found.message
    if reliable and (n_eff := effective_size(log_weights)) < LEAST_EFFECTIVE_SIZE:
        reliable = False
        message = (
            f"this mode has {math.exp(mode.log_share):.2g} of the mass, and an effective sample "
            f"size of only {n_eff:.0f}. To study it, narrow the prior to it."
        )
    return replace(
        found,
        log_z=found.log_z + mode.log_share,
        log_z_err=mode.log_z_err,
        pareto_k=pareto_k(log_weights),
        reliable=reliable,
        message=message,
        points=found.points[rows],
        log_weights=log_weights,
        log_likelihood=found.log_likelihood[rows],
        log_prior=None if found.log_prior is None else found.log_prior[rows],
        blobs=None if found.blobs is None else found.blobs.take(rows),
        transform=found.transform and found.transform.take(rows),
        history=np.empty((0, 3)),
        mode_labels=None,
        mode_errors=None,
    )
