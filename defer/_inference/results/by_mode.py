"""A posterior's separate modes, each with its own draws and evidence."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, evenly_picked, log_sum
from .contents import Findings
from .evaluations import Evaluations

LEAST_EFFECTIVE_SIZE = 50  # with fewer, a mode's spreads are not known to a tenth
N_TYPICAL, LEAST_TYPICAL = 1000, 20  # draws that stand for all modes, and for one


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
    rows, log_weights = mode.rows, mode.log_weights
    reliable, message = found.reliable, found.message
    if reliable and (n_eff := effective_size(log_weights)) < LEAST_EFFECTIVE_SIZE:
        reliable = False
        message = (
            f"this mode has {math.exp(mode.log_share):.2g} of the mass, and an effective sample "
            f"size of only {n_eff:.0f}. To study it, narrow the prior to it."
        )
    return replace(
        found.take(rows, log_weights),
        log_z=found.log_z + mode.log_share,
        log_z_err=mode.log_z_err,
        reliable=reliable,
        message=message,
        mode_labels=None,
        peaks=peaks_within(found, mode),
    )


def peaks_within(found: Findings, mode: Mode) -> Evaluations | None:
    if found.peaks is None or found.mode_labels is None:
        return found.peaks
    labels = nearest_modes(found, found.peaks.points)
    return found.peaks.take(np.flatnonzero(labels == found.mode_labels[mode.rows[0]]))


@np.errstate(all="ignore")
def nearest_modes(found: Findings, points: Floats) -> NDArray[np.int32]:
    """For each point, the label of the nearest typical draw, in units of the modes' own widths."""
    from scipy.spatial import KDTree

    assert found.mode_labels is not None
    modes = modes_of(found)
    n_each = max(N_TYPICAL // len(modes), LEAST_TYPICAL)
    typical = [mode.rows[evenly_picked(mode.log_weights, n_each)] for mode in modes]
    widths = np.median([found.points[rows].std(axis=0) for rows in typical], axis=0)
    rows = np.unique(typical)
    is_used = ~found.flags("derived") & (np.ptp(found.points[rows], axis=0) > 0)
    # A parameter that is constant within each mode, as a discrete one may be, parts them outright.
    widths = np.maximum(widths, 1e-9 * np.ptp(found.points[rows], axis=0))[is_used]
    known, new = (
        np.nan_to_num(each[:, is_used] / widths).clip(-1e100, 1e100)
        for each in (found.points[rows], points)
    )
    return np.asarray(found.mode_labels[rows[KDTree(known).query(new)[1]]])
