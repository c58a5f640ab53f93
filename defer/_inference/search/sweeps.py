"""Lines through a mode along the axes, and the peaks on them.

Axis number D is the diagonal: where parameters are exchangeable, modes tend to have them all equal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..._basics.typing import Floats
from ..run.requests import Asking
from .evaluator import Evaluator

N_POINTS = 96


class Peaks(NamedTuple):
    """The local maxima of the sweeps other than the mode itself, highest first."""

    z: Floats
    values: Floats
    axes: NDArray[np.intp]
    prominences: Floats


def sweep(
    centre: Floats, value: float, axes: NDArray[np.intp], evaluator: Evaluator
) -> Asking[Peaks]:
    grid = (np.arange(N_POINTS) + evaluator.rng.uniform(0.1, 0.9, (len(axes), N_POINTS))) / N_POINTS
    directions = np.vstack([np.eye(len(centre)), np.ones(len(centre))])[axes]
    lines = ndtri(grid) - (directions @ centre / directions.sum(axis=1))[:, None]
    points = centre + lines[:, :, None] * directions[:, None]
    values = yield from evaluator.values(points)
    dips = np.zeros(values.shape)
    for row, own in enumerate((lines < 0).sum(axis=1)):
        dips[row] = np.delete(prominences(np.insert(values[row], own, value)), own)
        # A mode's centre need not be the very top of its line.
        dips[row, max(own - 1, 0) : own + 1] = 0
    rows, columns = np.nonzero(dips > 1e-12 * abs(value))
    order = np.argsort(-values[rows, columns], kind="stable")
    rows, columns = rows[order], columns[order]
    return Peaks(points[rows, columns], values[rows, columns], axes[rows], dips[rows, columns])


def prominences(values: Floats) -> Floats:
    """How far one must go down from each value to reach a higher one, or an equal one before it."""
    index, values = np.arange(len(values)), np.maximum(values, -1e300)
    is_after = index >= index[:, None]
    ahead = np.minimum.accumulate(np.where(is_after, values, np.inf), axis=1)
    behind = np.minimum.accumulate(np.where(is_after.T, values, np.inf)[:, ::-1], axis=1)[:, ::-1]
    is_higher = np.where(is_after, values > values[:, None], values >= values[:, None])
    passes = np.where(is_higher, np.where(is_after, ahead, behind), -np.inf).max(axis=1)
    return np.asarray(values - np.maximum(passes, values.min()))
