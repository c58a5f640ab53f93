"""Laplace's approximations at the modes, as starts for a fit and as checks on it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._basics.typing import Flags, Floats, Indices
from ..._basics.weights import log_sum, normalised
from ..._core.cube import KNEE_Z, PRIOR_SCALE
from ..._families.base import triangular
from ..._families.mixture import NormalMixture
from ..._files.stored import Stored
from .cube import KNEE, CubeTransform
from .folding import Folding, images
from .parts import Fit, Part, log_fit

# Laplace's approximation can be far out, so a mode must be very light to be left out.
LEAST_LOG_SHARE = -12
# A fit misses a mode if its log density there is this much too low.
LOG_SHORTFALL = 3
WIDE = 0.5  # a standard deviation, over the length on which the cube bends in z


@dataclass(frozen=True, eq=False)
class Laplace(Stored):
    """Normals at modes, in the coordinates of `CubeTransform(is_unbounded)`."""

    centres: Floats  # (m, D)
    values: Floats  # (m,), the log posterior density there
    scales: Floats  # (m, D, D), Cholesky factors

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def log_masses(self) -> Floats:
        widths = math.sqrt(2 * math.pi) * np.diagonal(self.scales, axis1=1, axis2=2)
        return np.asarray(self.values + np.log(widths).sum(axis=1))

    def take(self, rows: slice | Flags | Indices) -> "Laplace":
        return Laplace(self.centres[rows], self.values[rows], self.scales[rows])

    def joined(self, other: "Laplace") -> "Laplace":
        return Laplace(
            np.concatenate([self.centres, other.centres]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.scales, other.scales]),
        )


def max_components(n_dim: int) -> int:
    """Fewer in more dimensions, since each costs more of the method's own time there."""
    return 2400 // (n_dim + 2)


class KnownModes:
    """What the search has found, as the fit needs it: folded, and clear of periodic boundaries."""

    def __init__(
        self, laplace: Laplace, folding: Folding, is_unbounded: Flags, is_periodic: Flags
    ) -> None:
        self.folding, self.is_periodic = folding, is_periodic
        # By mode, what tells if it has changed. A climb may end no higher, but far wider.
        self.marks = np.column_stack([laplace.values, laplace.log_masses])
        self.transform = CubeTransform(is_unbounded)
        self.numbers = np.empty(0, np.intp)  # by normal, its mode's index in the search
        self.log_mass = -math.inf
        if not len(laplace):
            return
        log_masses = laplace.log_masses
        numbers = np.argsort(-log_masses, kind="stable")
        numbers = numbers[log_masses[numbers] - log_masses.max() > LEAST_LOG_SHARE]
        self.transform, opened = self._opened(laplace.take(numbers))
        normals = self._normals_at(opened)
        self.log_mass = log_sum(log_masses[numbers])
        if len(folding) > 1:
            normals, rows = self._folded(normals)
            self.log_mass += math.log(normals.weights.sum() * len(folding))
            normals, numbers = normals.take(np.arange(len(rows))), numbers[rows]
        self.numbers = numbers
        self.part = self._offset(normals)

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def n_effective(self) -> float:
        return float(1 / np.square(self.part.normals.weights).sum()) if len(self) else 0.0

    @cached_property
    def tops(self) -> Floats:
        """By normal, a column of z."""
        return self.part.transform.inverse(self.part.normals.means.T)

    @cached_property
    def log_heights(self) -> Floats:
        """The log likelihood that the normals give there."""
        log_priors = self.part.transform.forward(self.tops)[1]
        return np.asarray(self.part.normals.log_heights - log_priors + self.log_mass)

    def heaviest(self, among: Flags | None = None) -> Part:
        """As many of the normals as a mixture may have."""
        rows = np.arange(len(self)) if among is None else np.flatnonzero(among)
        return self.part.take(rows[: max_components(self.part.normals.n_dim)])

    def missed_by(self, fit: Fit, log_z: float) -> Flags:
        return self.log_shortfalls(fit, log_z) > LOG_SHORTFALL

    def log_shortfalls(self, fit: Fit, log_z: float) -> Floats:
        """By normal, how much too low the fit is there. Its own draws give `log_z`."""
        log_z = max(log_z, self.log_mass - 50)
        does_matter = np.log(self.part.normals.weights) + self.log_mass - log_z > LEAST_LOG_SHARE
        # The centre of a mode that the fold cuts may have images where no folded fit need reach.
        log_fits = log_fit(fit, self.folding.folded(self.tops))
        return np.where(does_matter, self.log_heights - log_z - log_fits, -np.inf)

    def _opened(self, laplace: Laplace) -> tuple[CubeTransform, Laplace]:
        """With those axes open that the mass fills, or on which it leans against a face.

        There a normal in z is the better one, and in many dimensions the errors multiply.
        """
        was_open, z = self.transform.is_open, self.transform.inverse(laplace.centres.T).T
        slopes = np.exp(-0.5 * np.square(np.where(was_open, 0, z).clip(-KNEE_Z, KNEE_Z)))
        # With the other axes held, since a thin ridge must stay straight.
        spreads = 1 / np.linalg.norm(np.linalg.inv(laplace.scales), axis=1) / slopes / PRIOR_SCALE
        is_wide = normalised(laplace.log_masses) @ (spreads * np.hypot(1, z) > WIDE) > 0.5
        is_wide &= ~self.is_periodic & ~was_open
        is_wide = images(is_wide[:, None] * 1.0, self.folding.group).all(axis=1)
        transform, slopes = CubeTransform(was_open | is_wide), np.where(is_wide, slopes, 1)
        centres = np.where(is_wide, PRIOR_SCALE * z, laplace.centres)
        values = laplace.values + np.log(slopes).sum(axis=1)
        return transform, Laplace(centres, values, laplace.scales / slopes[:, :, None])

    def _normals_at(self, laplace: Laplace) -> NormalMixture:
        axes, lengths, _ = np.linalg.svd(laplace.scales)
        scales = triangular(axes * lengths.clip(max=PRIOR_SCALE)[:, None, :])
        # Against a face, the mass lies about a standard deviation inwards of the mode.
        has_face = ~self.transform.is_open & ~self.is_periodic
        sides = np.sign(laplace.centres) * ((abs(laplace.centres) > KNEE - 2e-3) & has_face)
        sides /= np.linalg.norm(scales, axis=2)
        means = laplace.centres - (scales @ scales.mT @ sides[:, :, None])[:, :, 0]
        return NormalMixture(normalised(laplace.log_masses), means, scales)

    def _folded(self, normals: NormalMixture) -> tuple[NormalMixture, Indices]:
        """Each at its image nearest to the anchor, once; and the row that each came from.

        A mode that the fold cuts in two has a normal at either image, with its share of the weight.
        """
        (n_modes, n_dim), folding = normals.means.shape, self.folding
        n = int(np.clip(2e6 / (n_modes * len(folding)), 4, 200))
        steps = 1.5 * np.random.default_rng(0).standard_normal((n_dim, n))
        points = np.hstack(list(normals.means[:, :, None] + normals.scales @ steps))
        nearest = folding.nearest(self.transform.inverse(points))
        pairs = np.column_stack([np.arange(n_modes).repeat(n), nearest])
        pairs, counts = np.unique(pairs, axis=0, return_counts=True)
        rows, symmetries = pairs[:, 0], pairs[:, 1:, None]
        means, scales = (
            np.take_along_axis(np.concatenate([each, -each], axis=1)[rows], symmetries, 1)
            for each in (normals.means[:, :, None], normals.scales)
        )
        weights, means, scales = (
            normals.weights[rows] * counts / n,
            means[:, :, 0],
            triangular(scales),
        )
        is_first = np.ones(len(rows), bool)
        for row, whitening in enumerate(np.linalg.inv(scales)):
            offsets = (means[row + 1 :] - means[row]) @ whitening.T
            is_first[row + 1 :] &= np.square(offsets).sum(axis=1) > 1
        return NormalMixture(weights[is_first], means[is_first], scales[is_first]), rows[is_first]

    def _offset(self, normals: NormalMixture) -> Part:
        """With each periodic boundary moved to where it is furthest from the modes."""
        offsets, places = np.zeros(normals.n_dim), np.arange(64) / 64
        for axis in np.flatnonzero(self.is_periodic):
            gaps = abs((places[:, None] - normals.means[:, axis]) % 1 - 0.5)
            widths = np.linalg.norm(normals.scales[:, axis], axis=1) + places[1]
            nearby = np.exp(-gaps / widths) @ normals.weights
            if nearby.min() < 0.5 * nearby[0]:
                offsets[axis] = -places[nearby.argmin()]
        means = np.where(offsets != 0, (normals.means + offsets + 0.5) % 1 - 0.5, normals.means)
        offsets[~self.is_periodic] = np.nan
        return Part(replace(self.transform, offsets=offsets), replace(normals, means=means))
