"""Lines through a mode along the axes, and what they show: further peaks, and rough axes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from ..._basics.typing import Floats
from .probe import Asking, Probe

N_POINTS = 96
N_PAIRS = 32


class Peaks(NamedTuple):
    """The local maxima of the sweeps other than the mode itself, highest first."""

    scores: Floats
    values: Floats
    axes: NDArray[np.intp]
    prominences: Floats


def sweep(centre: Floats, value: float, axes: NDArray[np.intp], probe: Probe) -> Asking[Peaks]:
    grid = (np.arange(N_POINTS) + probe.rng.uniform(0.1, 0.9, (len(axes), N_POINTS))) / N_POINTS
    lines, points = ndtri(grid), np.tile(centre, (len(axes), N_POINTS, 1))
    points[np.arange(len(axes)), :, axes] = lines
    values = yield from probe.values(points)
    dips = np.zeros(values.shape)
    for row, axis in enumerate(axes):
        own = int(np.searchsorted(lines[row], centre[axis]))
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


def block_of(centre: Floats, axis: int, probe: Probe) -> Asking[NDArray[np.bool_]]:
    """The axes that cost nothing to redraw along with a rough one, as a phase with its period."""
    n_dim, axes = len(centre), np.arange(len(centre))
    points = np.tile(centre, (n_dim, N_PAIRS, 1))
    points[:, :, axis] = probe.rng.standard_normal(N_PAIRS)
    strata = (np.arange(N_PAIRS) + probe.rng.uniform(0.1, 0.9, (n_dim - 1, N_PAIRS))) / N_PAIRS
    others = axes[axes != axis]
    points[others, :, others] = ndtri(strata)
    values = np.maximum((yield from probe.values(points)), -1e100)
    changes = values - values[axis]
    # Chance changes go both ways. A cost goes one way.
    return np.asarray(changes.mean(axis=1) > -0.5 - 0.6 * np.abs(changes).mean(axis=1))
