"""Folds the posterior by a group of symmetries, so that a fit need hold one mode of each orbit.

A symmetry is a signed permutation: a row of D indices into z followed by -z. The images of a point
share it out in proportion to a normal at one mode, the anchor. The folded posterior is the
posterior times the point's own share, times the size of the group. A draw of it, under a random
symmetry, is a properly weighted draw of the posterior: even if the symmetry held only by chance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import log_sums
from ..._files.stored import Stored
from ..run.ledger import Rows

Symmetries = NDArray[np.int64]

# Each costs a product with every draw. Six exchangeable components have this many.
MAX_SYMMETRIES = 720


def images(z: Floats, symmetries: Symmetries) -> Floats:
    """All the points under the first symmetry, then all under the second, and so on."""
    return np.concatenate([z, -z])[symmetries.T].reshape(len(z), -1)


def own_images(z: Floats, symmetries: Symmetries) -> Floats:
    """Each point under a symmetry of its own."""
    return np.take_along_axis(np.concatenate([z, -z]), symmetries.T, axis=0)


def extended(group: Symmetries, symmetry: Symmetries) -> Symmetries:
    """The group that both generate, or more than MAX_SYMMETRIES of it. The identity stays first.

    It grows by whole cosets, as in Dimino's algorithm.
    """
    n_dim, generators = group.shape[1], np.vstack([group[1:], symmetry])
    signed = np.hstack([group, (group + n_dim) % (2 * n_dim)])
    cosets, known = [group], {row.tobytes() for row in group}
    for coset in cosets:
        for product in np.append(coset[0], (coset[0] + n_dim) % (2 * n_dim))[generators]:
            if len(known) <= MAX_SYMMETRIES and product.tobytes() not in known:
                cosets.append(signed[:, product])
                known |= {row.tobytes() for row in cosets[-1]}
    return np.vstack(cosets)


@dataclass(frozen=True, eq=False)
class Folding(Stored):
    group: Symmetries
    centre: Floats  # of the anchor, in z
    spreads: Floats

    @classmethod
    def none(cls, n_dim: int) -> "Folding":
        return cls(np.arange(n_dim, dtype=np.int64)[None], np.zeros(n_dim), np.ones(n_dim))

    def __len__(self) -> int:
        return len(self.group)

    def nearest(self, z: Floats) -> Symmetries:
        """By point, the symmetry that takes it nearest to the anchor."""
        return np.asarray(self.group[self._log_anchors(z).argmax(axis=0)], np.int64)

    def folded(self, z: Floats) -> Floats:
        return z if len(self) == 1 else own_images(z, self.nearest(z))

    def folded_draws(self, rows: Rows, rng: np.random.Generator) -> tuple[Rows, Floats]:
        """Each at one of its images, by their shares; and its log factor there."""
        if len(self) == 1:
            return rows, np.zeros(len(rows.values))
        z, log_factors = np.empty(rows.z.shape), np.empty(len(rows.values))
        for chunk in self._chunks(len(log_factors)):
            log_shares = self._log_shares(rows.z[:, chunk])
            edges = np.cumsum(np.exp(np.maximum(log_shares, -40)), axis=0)
            picks = (edges[:-1] < rng.random(edges.shape[1])).sum(axis=0)
            z[:, chunk] = own_images(rows.z[:, chunk], self.group[picks])
            log_factors[chunk] = log_shares[picks, np.arange(len(picks))] + math.log(len(self))
        return Rows(z, rows.values, rows.log_proposals + log_factors), log_factors

    def log_factors(self, z: Floats) -> Floats:
        """The folded posterior over the posterior."""
        if len(self) == 1:
            return np.zeros(z.shape[1])
        own = [self._log_shares(z[:, chunk])[0].copy() for chunk in self._chunks(z.shape[1])]
        return np.asarray(np.concatenate(own) + math.log(len(self)))

    def unfolded(self, z: Floats, rng: np.random.Generator) -> Floats:
        """Each point under a random symmetry, with all used about equally often."""
        if len(self) == 1:
            return z
        choices = (rng.permutation(z.shape[1]) + rng.integers(len(self))) % len(self)
        return own_images(z, self.group[choices])

    def _chunks(self, n: int) -> list[slice]:
        size = 2**18 // len(self)
        return [slice(start, start + size) for start in range(0, max(n, 1), size)]

    def _log_shares(self, z: Floats) -> Floats:
        log_anchors = self._log_anchors(z)
        log_anchors -= log_anchors.max(axis=0)
        return log_anchors - log_sums(log_anchors)

    def _log_anchors(self, z: Floats) -> Floats:
        """`(symmetries, points)`, less a constant."""
        return np.asarray(self._coefficients @ np.vstack([z, z * z]))

    @cached_property
    def _coefficients(self) -> Floats:
        n_dim = len(self.centre)
        linear, square = np.zeros((2, *self.group.shape))
        slopes = np.where(self.group < n_dim, 1, -1) * self.centre / self.spreads**2
        np.put_along_axis(linear, self.group % n_dim, slopes, axis=1)
        np.put_along_axis(square, self.group % n_dim, -0.5 / self.spreads[None] ** 2, axis=1)
        return np.hstack([linear, square])
