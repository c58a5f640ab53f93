"""A few draws that stand for all of a result's modes, for a later run to start from."""

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import evenly_picked

N_CANDIDATES, N_SPREAD = 512, 24
MAX_MODES = 128


def representative_rows(
    points: Floats, log_weights: Floats, labels: NDArray[np.int32] | None
) -> NDArray[np.intp]:
    """A draw of each mode, and some more that lie far apart."""
    rows = np.unique(evenly_picked(log_weights, N_CANDIDATES))
    rows = rows[spread_out(points[rows])]
    if labels is None:
        return rows
    of_modes = [
        evenly_picked(np.where(labels == label, log_weights, -np.inf), 1)[0]
        for label in np.unique(labels)[:MAX_MODES]
    ]
    return np.array(list(dict.fromkeys([*of_modes, *rows])), np.intp)


def spread_out(points: Floats) -> NDArray[np.intp]:
    """The first row, and then each time the one furthest from those chosen."""
    finite = points[:, np.isfinite(points).all(axis=0)]
    scaled = finite / np.maximum(np.ptp(finite, axis=0), np.finfo(float).tiny)
    chosen, gaps = [0], np.full(len(points), np.inf)
    while len(chosen) < N_SPREAD:
        gaps = np.minimum(gaps, np.square(scaled - scaled[chosen[-1]]).sum(axis=1))
        if not gaps.max() > 0:
            break
        chosen.append(int(gaps.argmax()))
    return np.array(chosen, np.intp)
