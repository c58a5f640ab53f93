"""Relabellings and mirrorings of the parameters, and the groups that they generate.

A symmetry is a row of D indices into the normal scores followed by their negatives.
"""

from itertools import product

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats

Symmetries = NDArray[np.int64]

# Each copy costs a density at every draw. Five components have this many.
MAX_COPIES = 120


def images(scores: Floats, symmetries: Symmetries) -> Floats:
    """All the points under the first symmetry, then all under the second, and so on."""
    return np.concatenate([scores, -scores])[symmetries.T].reshape(len(scores), -1)


def own_images(scores: Floats, symmetries: Symmetries) -> Floats:
    """Each point under a symmetry of its own."""
    return np.take_along_axis(np.concatenate([scores, -scores]), symmetries.T, axis=0)


def random_images(scores: Floats, group: Symmetries, rng: np.random.Generator) -> Floats:
    """Each point under one symmetry, with all used about equally often."""
    choices = (rng.permutation(scores.shape[1]) + rng.integers(len(group))) % len(group)
    return own_images(scores, group[choices])


def usual_symmetries(n_dim: int) -> Symmetries:
    """Mirroring one axis or all, and swapping neighbouring components of a model.

    A component's parameters stand together, as in (a1, b1, a2, b2), or evenly apart, as in
    (a1, a2, b1, b2).
    """
    axes = np.arange(n_dim)
    rows = [*(axes + n_dim * np.eye(n_dim, dtype=int)), axes + n_dim]
    for first, size, spacing in product(axes, range(1, n_dim // 2 + 1), range(1, n_dim // 2 + 1)):
        one = first + spacing * np.arange(size)
        other = one + (size if spacing == 1 else 1)
        if other[-1] < n_dim:
            rows.append(row := axes.copy())
            row[one], row[other] = other, one
    return np.unique(rows, axis=0).astype(np.int64)


def generated(group: Symmetries, newcomer: Symmetries) -> Symmetries:
    """The group that both generate, or more than MAX_COPIES members of it."""
    n_dim, members = len(newcomer), np.vstack([group, newcomer])
    while len(members) <= MAX_COPIES:
        with_negatives = np.hstack([members, (members + n_dim) % (2 * n_dim)])
        products = np.unique(with_negatives[:, members].reshape(-1, n_dim), axis=0)
        if len(products) == len(members):
            break
        members = products
    return members
