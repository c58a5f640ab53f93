"""Highest-density regions of one parameter's weighted draws.

The draws are cut into fine cells by their quantiles, so no scale is assumed. Bayesian blocks
(Scargle et al. 2013) join the cells that do not differ beyond their noise, and the region takes
the highest cells under a line through those blocks. So noise splits no interval, and no kernel
rounds off a narrow mode or an edge.
"""

import math
from typing import NamedTuple

import numpy as np

from .columns import Column, start_of_turn, wrapped
from .tables import format_to_scale
from .typing import Floats, Indices

LEAST_CELLS, MOST_CELLS, DRAWS_A_CELL = 8, 600, 10
# A cell with less than this share of its mass in one half spans a gap, and is halved.
LOPSIDED, MOST_HALVINGS = 0.1, 40
NEGLIGIBLE = 1e-9  # of the mass, in either tail
BLOCK_PRICE = 8.0  # in log likelihood: a flat density gets a false step about once in a hundred
# Over the root of its draws: a block whose log density changed more would have been split.
MOST_CHANGE = 8.0
NEAR_EDGE = 0.01  # of an interval's length. The draws cannot show so thin a gap to the prior's end.
MOST_LISTED = 40  # discrete values; the masses of more are too alike to rank one by one
LIMIT_LEVEL = 0.95
EDGE_WIDTH, LEAST_AT_EDGE = 0.02, 0.4  # shares of a limit's length, and of its mean density


class Limit(NamedTuple):
    sign: str  # "<" for an upper limit
    text: str


def limit_of(column: Column, support: Floats) -> Limit | None:
    """If the highest-density region is one interval, and begins at one edge of the prior."""
    if column.period is not None or column.is_discrete or not np.isfinite(support).any():
        return None
    low, high = column.quantile([0.025, 0.975]).tolist()
    if not min(low - support[0], support[1] - high) < (high - low) / 4:  # which spares the work
        return None
    region = highest_density(column, LIMIT_LEVEL, support)
    if len(region) != 1 or (is_edge := region[0] == support).sum() != 1:
        return None
    start, end = region[0].tolist()
    edge, value = (start, end) if is_edge[0] else (end, start)
    # A density that falls to nothing only at the very edge is not piled against it.
    values, weights = column.finite(column.values)
    if weights @ (abs(values - edge) < EDGE_WIDTH * (end - start)) < LEAST_AT_EDGE * EDGE_WIDTH:
        return None
    return Limit("<" if is_edge[0] else ">", format_to_scale(value, end - start))


@np.errstate(all="ignore")
def highest_density(column: Column, level: float, support: Floats) -> Floats:
    """Rising intervals `(k, 2)` that hold this share of the finite values."""
    values, weights = column.finite(column.values)
    if not len(values):
        return np.empty((0, 2))
    if column.period is not None:
        start, turn = start_of_turn(column), column.period[1] - column.period[0]
        values, support = wrapped(values, start, turn), np.array([start, start + turn])
    distinct, which = np.unique(values, return_inverse=True)
    masses = np.bincount(which, weights)
    if len(distinct) == 1:
        return np.tile(distinct, (1, 2))
    if not column.is_discrete:
        return of_continuous(values, weights, level, support)
    order = np.argsort(-masses, kind="stable")
    taken = order[: np.searchsorted(np.cumsum(masses[order]), level - 1e-12) + 1]
    step = float(np.diff(distinct).min()) if (distinct % 1).any() else 1.0
    if len(taken) <= MOST_LISTED or step != 1:
        chosen = np.sort(distinct[taken])
        is_break = np.diff(chosen) > 1.5 * step
        return np.column_stack([chosen[np.r_[True, is_break]], chosen[np.r_[is_break, True]]])
    spread = values + np.random.default_rng(0).uniform(-0.5, 0.5, len(values))
    region = of_continuous(spread, weights, level, support + np.array([-0.5, 0.5]))
    return np.asarray(region.round().clip(*support))


def of_continuous(values: Floats, weights: Floats, level: float, support: Floats) -> Floats:
    order = np.argsort(values)
    # Halves, so that no length overflows.
    x, weights, n_eff = values[order] / 2, weights[order], 1 / float(weights @ weights)
    below, squares = (np.cumsum(each) - each / 2 for each in (weights, weights**2))
    levels = cell_levels(x, below, n_eff)
    edges = np.interp(levels, below, x)
    edges[[0, -1]] = np.where(np.isfinite(support), support / 2, edges[[0, -1]])
    heights = log_heights(edges, levels, np.interp(levels, below, squares), n_eff)

    masses, order = np.diff(levels), np.argsort(-heights, kind="stable")
    through = np.cumsum(masses[order])
    last = order[rank := min(int(np.searchsorted(through, level)), len(order) - 1)]
    is_in = np.isin(np.arange(len(masses)), order[: rank + 1])
    # The last cell gives only what is lacking, on the side of its higher neighbour.
    left, right = np.pad(heights, 1, constant_values=-math.inf)[[last, last + 2]]
    if not np.pad(is_in, 1)[[last, last + 2]].all():
        excess = max(through[rank] - level, 0)
        end, share = (last + 1, -excess) if left >= right else (last, excess)
        edges[end] = np.interp(levels[end] + share, below, x)
    region = edges[np.flatnonzero(np.diff(is_in, prepend=False, append=False))].reshape(-1, 2)
    for side in 0, -1:
        if abs(region[side, side] - support[side] / 2) < NEAR_EDGE * np.ptp(region[side]):
            region[side, side] = support[side] / 2
    return 2 * region


def cell_levels(x: Floats, below: Floats, n_eff: float) -> Floats:
    """The mass below each edge of the cells. They are finer in the tails, and around gaps."""
    n_cells = int(np.clip(n_eff / DRAWS_A_CELL, LEAST_CELLS, MOST_CELLS))
    levels: Floats = np.square(np.sin(np.linspace(0, math.pi / 2, n_cells + 1)))
    # A cell that ended at the outermost draw would have no length, and pass for a spike.
    inner = levels[(levels > max(below[1], NEGLIGIBLE)) & (levels < min(below[-2], 1 - NEGLIGIBLE))]
    levels = np.concatenate([[NEGLIGIBLE], inner, [1 - NEGLIGIBLE]])
    for _ in range(MOST_HALVINGS):
        edges, masses = np.interp(levels, below, x), np.diff(levels)
        middles = np.interp(edges[:-1] / 2 + edges[1:] / 2, x, below)
        lighter = np.minimum(middles - levels[:-1], levels[1:] - middles)
        is_split = (lighter < LOPSIDED * masses) & (masses * n_eff > 4) & (np.diff(edges) > 0)
        if not is_split.any() or len(levels) > 2 * MOST_CELLS:
            break
        levels = np.union1d(levels, (levels[:-1] + masses / 2)[is_split])
    return np.asarray(levels)


def log_heights(edges: Floats, levels: Floats, squares: Floats, n_eff: float) -> Floats:
    """The log density of each cell, less a constant. `squares` sums the weights' squares."""
    least_length = max(1e-300 * (edges[-1] - edges[0]), math.ulp(0))  # as of a repeated value
    starts = blocks_of(edges, levels, squares, n_eff, least_length)
    masses, lengths = np.diff(levels[starts]), np.maximum(np.diff(edges[starts]), least_length)
    logs, centres = np.log(masses) - np.log(lengths), edges[starts[:-1]] + lengths / 2
    at, own = edges[:-1] / 2 + edges[1:] / 2, np.arange(len(logs)).repeat(np.diff(starts))
    if len(logs) == 1:  # flat, so the central interval will do
        return np.asarray(-abs(levels[:-1] + levels[1:] - 1))
    # Toward the nearer neighbour, or at either end, on from the only one.
    other = np.where(at > centres[own], own + 1, own - 1)
    other = np.where(other < 0, 1, np.where(other == len(logs), len(logs) - 2, other))
    shares = np.nan_to_num(
        (at - centres[own]) / (centres[other] - centres[own]), posinf=0, neginf=0
    )
    changes, most = shares * (logs[other] - logs[own]), MOST_CHANGE / np.sqrt(n_eff * masses[own])
    return np.asarray(logs[own] + changes / np.hypot(1, changes / most))


def blocks_of(
    edges: Floats, levels: Floats, squares: Floats, n_eff: float, least_length: float
) -> Indices:
    """The edges at which the likeliest steps begin and end, by dynamic programming."""
    scores, previous = np.zeros(len(edges)), np.zeros(len(edges), np.intp)
    for end in range(1, len(edges)):
        masses = levels[end] - levels[:end]
        lengths = np.maximum(edges[end] - edges[:end], least_length)
        # One heavy draw is no spike: a block of heavy draws must show more.
        heaviness = np.maximum(n_eff * (squares[end] - squares[:end]) / masses, 1)
        gains = n_eff * masses * (np.log(masses) - np.log(lengths)) - BLOCK_PRICE * heaviness
        previous[end] = (totals := scores[:end] + gains).argmax()
        scores[end] = totals[previous[end]]
    starts = [len(edges) - 1]
    while starts[-1]:
        starts.append(int(previous[starts[-1]]))
    return np.array(starts[::-1], np.intp)
