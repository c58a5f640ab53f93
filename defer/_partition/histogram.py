"""A tree fitted to weighted draws."""

import math

import numpy as np

from .._basics.typing import Floats
from .._core.tree import Tree, tree_from_arrays

# By dimension, the widest cell that holds draws, in standard deviations.
WIDEST_CELL = {1: 0.25, 2: 0.35, 3: 0.5}
NEGLIGIBLE_WEIGHT = 1e-15


def histogram_tree(points: Floats, weights: Floats, support: Floats, log_z: float) -> Tree:
    """Halve cells until they are light and narrow. A cell without draws has zero density."""
    matters = weights > NEGLIGIBLE_WEIGHT
    points, weights = points[matters], weights[matters] / weights[matters].sum()
    n_dim, n_eff = points.shape[1], 1 / np.square(weights).sum()
    offsets = points - points[0]
    offsets -= weights @ offsets
    extent = np.ptp(points, axis=0)
    if not extent.all():
        raise ValueError("a marginal needs draws that differ on each of its axes")
    std = extent * np.sqrt(weights @ np.square(offsets / extent))
    lower = np.maximum(points.min(axis=0) - 0.05 * std, support[:, 0])
    upper = np.minimum(points.max(axis=0) + 0.05 * std, support[:, 1])
    # The number of cells that balances a histogram's noise against its coarseness.
    heaviest = n_eff ** (-n_dim / (n_dim + 2))

    axes, values = [], []
    waiting = [(lower, upper, np.arange(len(points)))]
    while waiting:
        low, high, rows = waiting.pop()
        mass, sides = weights[rows].sum(), high - low
        axis = int(np.argmax(sides / std))
        cut = low[axis] + sides[axis] / 2
        is_coarse = sides[axis] > WIDEST_CELL[n_dim] * std[axis]
        is_heavy = mass > heaviest and mass**2 > 8 * np.square(weights[rows]).sum()
        is_divisible = low[axis] < cut < high[axis] and sides[axis] > 1e-12 * std[axis]
        if len(rows) and (is_coarse or is_heavy) and is_divisible:
            is_above, is_cut_axis = points[rows, axis] >= cut, np.arange(n_dim) == axis
            waiting.append((np.where(is_cut_axis, cut, low), high, rows[is_above]))
            waiting.append((low, np.where(is_cut_axis, cut, high), rows[~is_above]))
            axes.append(axis)
            values.append(cut)
        else:
            axes.append(-1)
            values.append(
                log_z + (math.log(mass) - np.log(sides).sum()) if len(rows) else -math.inf
            )
    return tree_from_arrays(lower, upper, np.array(axes, np.int8), np.array(values))
