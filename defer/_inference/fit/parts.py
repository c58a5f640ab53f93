"""A fit to the posterior is a weighted sum of parts, each a density of any family."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..._basics.typing import Flags, Floats, Indices
from ..._basics.weights import log_sums
from ..._core.cube import PRIOR_SCALE
from ..._families.base import Family, triangular
from ..._families.flow import Flow
from ..._families.mixture import NormalMixture
from ..._files.stored import Stored
from .cube import CubeTransform

# Stands for the log density where a family has overflowed, far from its mass.
LOG_NOTHING = -1e12
# Further or lighter modes keep their normals.
MAX_PARTS, LEAST_WEIGHT = 16, 0.005
# Two normals are of one mode if their means are this close, by the sum of their covariances.
TOUCHING_GAP = 4


@dataclass(frozen=True, eq=False)
class Part(Stored):
    transform: CubeTransform
    family: Family
    weight: float = 1.0
    age: int = 0  # updates since its learner began with this form

    def log_density(self, z: Floats) -> Floats:
        """Relative to the prior, as are all densities of z."""
        coordinates, log_prior = self.transform.forward(z)
        return finite(self.family.log_density(coordinates) - log_prior)

    def log_densities(self, z: Floats) -> Floats:
        """`(2, n)`: its own, and that of its wide form."""
        coordinates, log_prior = self.transform.forward(z)
        return finite(np.array(self.family.log_densities(coordinates)) - log_prior)

    def square_distances(self, z: Floats) -> Floats:
        """From the normal that a flow began as. Any other part may be near anywhere."""
        if not isinstance(self.family, Flow):
            return np.zeros(z.shape[1])
        return np.asarray(np.square(self.family.whitened(self.transform.forward(z)[0])).sum(axis=0))

    @property
    def normals(self) -> NormalMixture:
        assert isinstance(self.family, NormalMixture)
        return self.family

    def take(self, components: Flags | Indices) -> "Part":
        """Of a mixture. They keep their weights in the whole."""
        weight = self.weight * self.normals.weights[components].sum()
        return Part(self.transform, self.normals.take(components), weight)

    def converted(self, transform: CubeTransform) -> "Part":
        """Much the same mixture in other coordinates, matched a standard deviation out."""
        normals, n_dim = self.normals, self.normals.n_dim
        sides = normals.means[:, :, None] + np.concatenate([normals.scales, -normals.scales], 2)
        z = self.transform.inverse(sides.transpose(1, 0, 2).reshape(n_dim, -1))
        centres = transform.forward(self.transform.inverse(normals.means.T))[0].T[:, :, None]
        sides = transform.forward(z)[0].reshape(n_dim, len(centres), -1).transpose(1, 0, 2)
        # The nearer of each pair of sides: the other may lie beyond a knee or a boundary.
        pairs = np.stack(np.split(sides - centres, 2, axis=2))
        lengths = np.linalg.norm(pairs, axis=2, keepdims=True)
        scales = np.where(lengths[0] < lengths[1], pairs[0], -pairs[1])
        family = NormalMixture(normals.weights, centres[:, :, 0], triangular(scales))
        return replace(self, transform=transform, family=family)


Fit: TypeAlias = tuple[Part, ...]


def finite(log_densities: Floats) -> Floats:
    return np.where(abs(log_densities) < -LOG_NOTHING, log_densities, LOG_NOTHING)


def normalised_fit(parts: Sequence[Part]) -> Fit:
    total = sum(part.weight for part in parts)
    return tuple(replace(part, weight=part.weight / total) for part in parts)


def log_fit(fit: Fit, z: Floats) -> Floats:
    return log_sums(np.array([part.log_density(z) + math.log(part.weight) for part in fit]))


def prior_part(n_dim: int) -> Part:
    """The prior is one normal where every axis is open."""
    normal = NormalMixture(np.ones(1), np.zeros((1, n_dim)), PRIOR_SCALE * np.eye(n_dim)[None])
    return Part(CubeTransform(np.ones(n_dim, bool)), normal)


def merged(parts: Sequence[Part]) -> Part:
    """Mixtures as one, in the coordinates of the heaviest."""
    if len(parts) == 1:
        return parts[0]
    heaviest = max(parts, key=lambda part: part.weight)
    each = [part if part is heaviest else part.converted(heaviest.transform) for part in parts]
    weights = np.concatenate([part.weight * part.normals.weights for part in each])
    means = np.concatenate([part.normals.means for part in each])
    scales = np.concatenate([part.normals.scales for part in each])
    family = NormalMixture(weights / weights.sum(), means, scales)
    return Part(heaviest.transform, family, weights.sum())


def by_mode(fit: Fit, kind: type[Family]) -> Fit:
    """The parts of this family, and of the mixtures one for each heavy mode."""
    own = [part for part in fit if isinstance(part.family, kind)]
    if len(own) == len(fit):
        return fit
    part = merged([part for part in fit if not isinstance(part.family, kind)])
    masses = np.bincount(labels := islands(part.normals), part.weight * part.normals.weights)
    heaviest = np.argsort(-masses, kind="stable")[: max(MAX_PARTS - len(own), 0)]
    heaviest = heaviest[masses[heaviest] > LEAST_WEIGHT]
    own += [part.take(labels == label) for label in heaviest]
    if (is_left := ~np.isin(labels, heaviest)).any():
        own.append(part.take(is_left))
    return tuple(own)


def keeps_its_normals(part: Part) -> bool:
    """It is too light to learn, or holds the modes that `by_mode` left over."""
    is_mixture = isinstance(part.family, NormalMixture)
    return part.weight < LEAST_WEIGHT / 10 or (is_mixture and bool(islands(part.normals).any()))


def islands(normals: NormalMixture) -> Indices:
    """By component, a label shared with all that it touches, however indirectly."""
    from scipy.sparse.csgraph import connected_components

    covariances, squares = normals.scales @ normals.scales.mT, []
    for covariance, mean in zip(covariances, normals.means, strict=True):
        sums = (covariances + covariance) * (1 + 1e-12 * np.eye(normals.n_dim))
        offsets = (normals.means - mean)[..., None]
        squares.append((offsets * np.linalg.solve(sums, offsets)).sum(axis=(1, 2)))
    touches = np.array(squares) < TOUCHING_GAP**2
    return np.asarray(connected_components(touches, directed=False)[1], np.intp)
