"""A tree fitted to weighted draws."""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._core.tree import Tree, tree_from_arrays

# A run of nodes in pre-order: their axes, and their cuts or log densities.
Nodes: TypeAlias = tuple[list[int], list[float]]

LEAF = -1
# By dimension, the widest cell that holds draws, in standard deviations.
WIDEST_CELL = {1: 0.25, 2: 0.35, 3: 0.5}
NEGLIGIBLE_WEIGHT = 1e-15
# A box costs two empty cells an axis. These keep a tree to a few MB, and its means to 0.02 sd.
MOST_BOXES, MOST_EMPTY_CELLS = 4096, 400_000
BOX_REACH = 0.15  # the share of the draws that a box passes each way on an axis: about 0.35 sd


def histogram_tree(
    points: Floats, weights: Floats, support: Floats, log_z: float, *, crop: bool = False
) -> Tree:
    """A density of mass `exp(log_z)` for finite draws `(n, D)`, which is zero away from them.

    Beyond three dimensions no number of draws fills a histogram, so each of a few thousand gets a
    small box. That keeps moments and marginals, but says little of the density at a point.

    The tree's box is `support`, `(D, 2)`, which must be finite. With `crop`, it is the part around
    the draws, which must then differ on each of at most three axes.
    """
    lower, upper = np.array(support, dtype=np.float64).T.copy()
    with np.errstate(under="ignore"):
        if not len(points) or log_z == -math.inf:
            return tree_of(lower, upper, iter([([LEAF], [-math.inf])]))
        matters = weights > NEGLIGIBLE_WEIGHT * weights.sum()
        points, weights = points[matters], weights[matters] / weights[matters].sum()
        extent = np.ptp(points, axis=0)
        if crop and not extent.all():
            raise ValueError("a marginal needs draws that differ on each of its axes")
        if len(extent) not in WIDEST_CELL or not extent.all():
            return tree_of(lower, upper, boxed_draws(points, weights, lower, upper, log_z))
        offsets = points - points[0]
        offsets -= weights @ offsets
        std = extent * np.sqrt(weights @ np.square(offsets / extent))
        low = np.maximum(points.min(axis=0) - 0.05 * std, lower)
        high = np.minimum(points.max(axis=0) + 0.05 * std, upper)
        cells = halved_cells(points, weights, low, high, std, log_z)
        if crop:
            return tree_of(low, high, cells)
        return tree_of(lower, upper, framed(cells, low, high, lower, upper))


def tree_of(lower: Floats, upper: Floats, runs: Iterator[Nodes]) -> Tree:
    axes, values = [], []
    for more_axes, more_values in runs:
        axes += more_axes
        values += more_values
    return tree_from_arrays(lower, upper, np.array(axes, np.int8), np.array(values, np.float64))


def framed(
    inner: Iterator[Nodes], low: Floats, high: Floats, lower: Floats, upper: Floats
) -> Iterator[Nodes]:
    """The nodes of the box from `low` to `high`, within empty cells out to `lower` and `upper`."""
    below, above = np.flatnonzero(low > lower), np.flatnonzero(high < upper)
    axes, values = [LEAF] * (2 * len(below)), [-math.inf] * (2 * len(below))
    axes[::2], values[::2] = below.tolist(), low[below].tolist()
    yield axes + above.tolist(), values + high[above].tolist()
    yield from inner
    yield [LEAF] * len(above), [-math.inf] * len(above)


def leaf(mass: float, low: Floats, high: Floats, log_z: float) -> Nodes:
    return [LEAF], [log_z + (math.log(mass) - np.log(high - low).sum()) if mass else -math.inf]


def halves(
    low: Floats, high: Floats, rows: NDArray[np.intp], points: Floats, axis: int, cut: float
) -> list[tuple[Floats, Floats, NDArray[np.intp]]]:
    """The upper side of a cut and then the lower, which a stack gives back in pre-order."""
    is_above, raised, lowered = points[rows, axis] >= cut, low.copy(), high.copy()
    raised[axis] = lowered[axis] = cut
    return [(raised, high, rows[is_above]), (low, lowered, rows[~is_above])]


def halved_cells(
    points: Floats, weights: Floats, lower: Floats, upper: Floats, std: Floats, log_z: float
) -> Iterator[Nodes]:
    """Halve cells until they are light and narrow."""
    n_dim, n_eff = points.shape[1], 1 / np.square(weights).sum()
    # The number of cells that balances a histogram's noise against its coarseness.
    heaviest = n_eff ** (-n_dim / (n_dim + 2))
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
            waiting += halves(low, high, rows, points, axis, cut)
            yield [axis], [cut]
        else:
            yield leaf(mass, low, high, log_z)


def boxed_draws(
    points: Floats, weights: Floats, lower: Floats, upper: Floats, log_z: float
) -> Iterator[Nodes]:
    """Cut between some of the draws until each is alone, and then close in on it."""
    points, weights = thinned(points, weights, min(MOST_BOXES, MOST_EMPTY_CELLS // 2 // len(lower)))
    # A cell lacks its upper faces.
    points, twin = np.unique(
        np.clip(points, lower, np.nextafter(upper, lower)), axis=0, return_inverse=True
    )
    masses = np.bincount(twin.ravel(), weights)
    least = np.maximum(2 * np.spacing(np.abs(points)), 1e-100 * (upper - lower))
    reach = np.maximum(half_widths(points), least)
    scale = np.maximum(np.ptp(points, axis=0), least.max(axis=0))
    waiting = [(lower, upper, np.arange(len(points)))]
    while waiting:
        low, high, rows = waiting.pop()
        if len(rows) == 1:
            (row,) = rows
            start = np.maximum(points[row] - reach[row], low)
            end = np.minimum(points[row] + reach[row], high)
            yield from framed(iter([leaf(masses[row], start, end, log_z)]), start, end, low, high)
            continue
        axis = int(np.argmax(np.ptp(points[rows], axis=0) / scale))
        values = np.unique(points[rows, axis])
        before, after = values[len(values) // 2 - 1 :][:2].tolist()
        cut = max(before + (after - before) / 2, math.nextafter(before, after))
        waiting += halves(low, high, rows, points, axis, cut)
        yield [axis], [cut]


def thinned(points: Floats, weights: Floats, n: int) -> tuple[Floats, Floats]:
    """At most `n` of the draws, by systematic resampling."""
    if len(points) <= n:
        return points, weights
    # The order of quasi-random draws has a rhythm, which even steps could lock on to.
    order = np.random.default_rng(0).permutation(len(points))
    picks = np.searchsorted(np.cumsum(weights[order]), (np.arange(n) + 0.5) / n)
    return points[order[picks]], np.full(n, 1 / n)


def half_widths(points: Floats) -> Floats:
    """By draw and axis, the distance to the nearer of two draws a set number of ranks away.

    So a box is narrow in a narrow mode, and bridges no gap between modes.
    """
    n, order = len(points), np.argsort(points, axis=0)
    ranked, ranks = np.take_along_axis(points, order, axis=0), np.arange(n)
    steps = np.minimum(np.minimum(ranks, ranks[::-1]) // 2, int(BOX_REACH * n)) + 1
    padded = np.pad(ranked, [(1, 1), (0, 0)], "reflect", reflect_type="odd")
    nearer = np.minimum(ranked - padded[ranks + 1 - steps], padded[ranks + 1 + steps] - ranked)
    return np.take_along_axis(nearer, np.argsort(order, axis=0), axis=0)
