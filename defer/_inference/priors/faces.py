"""What a few calls of a prior transform show: its parameters' ranges, and which are derived."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from ..._basics.typing import Flags, Floats

STEP = 1e-4  # in the cube
# A column is derived if its gradient lies this nearly in the span of earlier ones.
LEAST_NOVELTY = 1e-4
# A value has an edge if it moves by at most this share of its spread over the last two units of z.
SETTLED = 1e-3
MOST_COLUMNS_WITH_EDGES = 200

# From points of the cube to rows of parameters, which are NaN where the transform raises.
Transform = Callable[[Floats], Floats]


def gradients_at(transform: Transform, bases: Floats) -> Floats:
    """`(bases, P, D)`, each less a positive factor."""
    n_dim = bases.shape[1]
    moved = (bases[:, None, None] + STEP * np.array([np.eye(n_dim), -np.eye(n_dim)])).clip(
        1e-9, 1 - 1e-9
    )
    values = transform(moved.reshape(-1, n_dim)).reshape(len(bases), 2, n_dim, -1)
    return np.asarray((values[:, 0] - values[:, 1]).mT)


def derived_columns(gradients: Floats, probed: Floats) -> Flags:
    """Those that add no direction to the columns before them. `probed` has many rows of values."""
    n_columns, n_dim = gradients.shape[1:]
    is_free = np.zeros(n_columns, bool)
    if n_columns <= n_dim:
        return is_free
    n_undefined = (~np.isfinite(probed)).sum(axis=0)
    order = np.argsort(n_undefined, kind="stable")
    for rows in gradients:
        basis, found = np.empty((0, n_dim)), np.zeros(n_columns, bool)
        for column in order:
            rest = rows[column] / abs(rows[column]).max()
            rest = rest - basis.T @ (basis @ rest)
            if np.linalg.norm(rest) > LEAST_NOVELTY:
                basis, found[column] = np.vstack([basis, rest / np.linalg.norm(rest)]), True
            if len(basis) == n_dim:
                break
        is_free = max(is_free, found, key=np.count_nonzero)
    # A value that is rounded has no gradient. Such values take up the axes that are left.
    is_stepped = ~gradients.any(axis=2).all(axis=0) & (np.ptp(probed, axis=0) > 0) & ~is_free
    is_free[np.flatnonzero(is_stepped)[: n_dim - is_free.sum()]] = True
    return ~is_free


def edges_of(
    transform: Transform, base: Floats, gradient: Floats, furthest: Floats, probed: Floats
) -> Floats:
    """`(P, 2)`: each value at the corners of the cube that it runs toward, if it settles."""
    signs = np.sign(np.nan_to_num(gradient[:MOST_COLUMNS_WITH_EDGES]))
    corners, which = np.unique(np.vstack([-signs, signs]), axis=0, return_inverse=True)
    columns, found = np.tile(np.arange(len(signs)), 2), []
    for inset in 0, 2:
        below, above = ndtr(inset - furthest[0]), ndtr(furthest[1] - inset)
        unit = np.where(corners == 0, base, np.where(corners < 0, below, above))
        found.append(transform(unit)[which.ravel(), columns].reshape(2, -1))
    probed = np.where(np.isfinite(probed), probed, np.nan)[:, : len(signs)]
    least, most = np.fmin.reduce(probed), np.fmax.reduce(probed)
    # The last float inside the cube falls just short of an edge that is a round number.
    ends = np.where(abs(found[0]) < 1e-13 * (most - least), 0, found[0])
    ends = np.array([[float(f"{end:.13g}") for end in side] for side in ends.tolist()])
    ends = np.array([np.minimum(ends[0], found[0][0]), np.maximum(ends[1], found[0][1])])
    is_edge = abs(found[0] - found[1]) <= SETTLED * (most - least)
    is_edge &= [ends[0] <= least, ends[1] >= most]
    edges = np.tile([-math.inf, math.inf], (len(gradient), 1))
    edges[: len(signs)] = np.where(is_edge.T, ends.T, edges[: len(signs)])
    return edges
