"""Places where the posterior may peak: the partition's local maxima, and normals around modes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.leaves import LeafReader, densest_centre, moments_about
from ..._core.tree import Tree
from ..._families.base import triangular
from ..._files.stored import Stored
from .mixture import Mixture
from .space import KNEE, PRIOR_SCALE, Points, Warp

MAX_CELLS_TESTED = 20_000
MAX_PEAKS = 2000
MAX_HINTS_CLIMBED = 64
OUTLINE_WIDENING = 1.5
NEAR_FACE = 2e-3  # of the prior's range


@dataclass(frozen=True, eq=False)
class Sites(Stored):
    """Places with their log posterior densities, and the shapes that it has around them."""

    centres: Floats  # (m, D)
    values: Floats  # (m,)
    scales: Floats  # (m, D, D); times its transpose, a covariance

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> "Sites":
        return Sites(self.centres[rows], self.values[rows], self.scales[rows])

    def joined(self, other: "Sites") -> "Sites":
        return Sites(
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.scales, other.scales]),
        )

    def is_at_face(self, warp: Warp) -> NDArray[np.bool_]:
        """By site and axis."""
        return np.asarray((np.abs(self.centres) > KNEE - NEAR_FACE) & ~warp.is_open)

    def square_distances(self, centres: Floats) -> Floats:
        """`(m, n)`, each in the standard deviations of its site."""
        offsets = centres.T - self.centres[:, :, None]
        return np.asarray(np.square(np.linalg.inv(triangular(self.scales)) @ offsets).sum(axis=1))


def peak_sites(tree: Tree, hints: Floats, warp: Warp) -> Sites:
    """The cells that no neighbour tops, highest first, but those nearest to a hint before all.

    Ties count as peaks, since a plateau has to be sampled too.
    """
    lower, upper, values, _ = LeafReader(tree).read(tree.n_cells)
    centres, sides = (lower + upper) / 2, upper - lower
    cells = np.argsort(-values, kind="stable")[: min(MAX_CELLS_TESTED, np.isfinite(values).sum())]
    for axis in range(tree.n_dim):
        for side in (-1, 1):
            beyond = centres[cells]
            beyond[:, axis] += side * 0.55 * sides[cells, axis]
            cells = cells[tree.lookup(beyond) <= values[cells]]
    hinted = [
        np.square(centres[cells] - hint).sum(axis=1).argmin() for hint in hints[:MAX_HINTS_CLIMBED]
    ]
    cells = cells[np.argsort(~np.isin(np.arange(len(cells)), hinted), kind="stable")[:MAX_PEAKS]]

    def warped(unit: Floats) -> tuple[Floats, Floats]:
        return Points.from_unit(unit[cells].T).warped(warp)

    coordinates, log_prior = warped(centres)
    widths = warped(centres + sides / 4)[0] - warped(centres - sides / 4)[0]
    return Sites(coordinates.T, values[cells] + log_prior, widths.T[:, :, None] * np.eye(len(warp)))


def within_prior(scales: Floats) -> Floats:
    """The same shapes, with no axis wider than the prior."""
    axes, lengths, _ = np.linalg.svd(scales)
    return np.asarray(axes * np.clip(lengths, 1e-14, PRIOR_SCALE)[:, None, :])


def laplace_mixture(modes: Sites, warp: Warp, beta: float) -> tuple[Mixture, Floats]:
    """Equally weighted normals for the modes of likelihood ** beta, and their log masses."""
    scales = triangular(within_prior(modes.scales / np.sqrt(beta)))
    # Against a face, the mass lies about a standard deviation inwards of the mode.
    sides = np.sign(modes.centres) * modes.is_at_face(warp) / np.linalg.norm(scales, axis=2)
    means = modes.centres - (scales @ scales.mT @ sides[:, :, None])[:, :, 0]
    mixture = Mixture(warp, np.full(len(modes), 1 / len(modes)), means, scales)
    _, log_prior = Points.from_warped(modes.centres.T, warp).warped(warp)
    return mixture, beta * (modes.values - log_prior) + log_prior + mixture.log_volumes


def outline_of(tree: Tree) -> Mixture:
    """One normal, wider than the partition's mass. Plateaus have no mode to tell their extent."""
    mean, cov = moments_about(tree, densest_centre(tree))
    variances, axes = np.linalg.eigh(OUTLINE_WIDENING * cov)
    scales = triangular((axes * np.sqrt(np.maximum(variances, 0)))[None])
    centre = mean + densest_centre(tree) - 0.5
    return Mixture(Warp(np.zeros(tree.n_dim, bool)), np.ones(1), centre[None], scales)
