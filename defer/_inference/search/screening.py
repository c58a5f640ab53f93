"""Telling, for a few evaluations, that a point is on the slopes of a known mode."""

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from .modes import Atlas
from .probe import Asking, Probe

FRACTIONS = np.array([0.03, 0.12, 0.28, 0.48, 0.72])  # of the way to the mode
N_TARGETS = 3
# Lesser differences of height may be jitter, and do not part modes.
LEAST_DIP = 0.5


def owners(
    scores: Floats,
    values: Floats,
    targets: NDArray[np.intp],
    atlas: Atlas,
    probe: Probe,
    floor: float,
) -> Asking[NDArray[np.intp]]:
    """By point, the first of its row of `targets` with no valley or peak on the way; or -1.

    The first targets must be affordable. The later ones are tried if they are.
    """
    chart, found = probe.chart, np.full(len(scores), -1)
    heights = values + chart.log_prior(scores)
    for column in targets.T:
        rows = np.flatnonzero(found < 0)[: probe.n_left // len(FRACTIONS)]
        modes = column[rows]
        fractions = FRACTIONS * probe.about_one(len(rows), 1)
        paths = chart.offsets(scores[rows], atlas.scores[modes])
        points, _ = chart.moved(scores[rows], fractions[:, :, None] * paths[:, None])
        between = yield from probe.values(points)
        between = np.where((between == floor) & (values[rows, None] != floor), -np.inf, between)
        line = np.column_stack(
            [heights[rows], between + chart.log_prior(points), atlas.heights[modes]]
        )
        before = np.maximum.accumulate(line, axis=1)
        after = np.maximum.accumulate(line[:, ::-1], axis=1)[:, ::-1]
        margins = LEAST_DIP + 1e-12 * np.abs(before)
        is_barred = (line < np.minimum(before, after) - margins).any(axis=1)
        is_barred |= before[:, -1] > np.maximum(line[:, 0], line[:, -1]) + 2 * margins[:, -1]
        found[rows[~is_barred]] = modes[~is_barred]
    return found


def nearest(scores: Floats, atlas: Atlas) -> NDArray[np.intp]:
    """Targets for `owners`."""
    return np.argsort(atlas.square_distances(scores), axis=0)[:N_TARGETS].T
