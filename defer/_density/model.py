"""What a `Density` holds, and its form in a file."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._basics.checks import as_count
from .._basics.typing import Floats
from .._families.base import Family
from .._families.mixture import NormalMixture
from .._files.container import Record
from .coordinates import Coordinates
from .parameters import Parameters
from .walls import Wall, places, values_at

# The draws show a density down to the level that this many of them lie below.
LEAST_DRAWS_BELOW, LEAST_SHARE_BELOW, MOST_SHARE_BELOW = 10, 3e-4, 0.02
N_FOR_LEVEL = 2**14
# Quasi-random draws stand in for integrals: this many, halved for each so many axes.
N_EVEN_DRAWS, AXES_PER_HALVING = 2**16, 40
SMALLEST_UNIFORM = 2.0**-53
LOST_LEVEL = 100.0
FURTHEST_FENCES = 10
DEFENSIVE_WIDTHS, DEFENSIVE_SHARES = (1.3, 4.0, 40.0), (0.9, 0.09, 0.01)
SHRINKINGS = 0.8, 0.5, 0.2


@dataclass(frozen=True, eq=False)
class Source:
    """What is kept of the draws that a density was fitted to."""

    n_eff: float
    fault: str  # why not to trust them, or empty
    points: Floats  # (m, P): some of them, with equal weights
    residuals: Floats  # (m,): the true log density less the fit's, or NaN where that is unknown
    fence: Floats  # (2, P): far outside all of them


@dataclass(frozen=True, eq=False)
class Model:
    parameters: Parameters
    walls: tuple[Wall, ...]
    coordinates: Coordinates
    family: Family
    source: Source
    log_z: float
    error: float
    is_exact: bool  # a closed form of the density that it came from
    # Away from its draws a fit's log density may be -1e12. So its values, but not its draws, give
    # this share to some wide normals.
    defensive_weight: float = 0.0

    def images(self, rows: Floats) -> tuple[Floats, Floats]:
        """In the family's coordinates; and the log of the Jacobian, -inf outside the support."""
        free, ties_hold = self.parameters.free_in(rows)
        moved, wall_slopes = places(self.walls, free)
        images, log_slopes = self.coordinates.forward(moved)
        return images, np.where(ties_hold, np.fmax(log_slopes + wall_slopes, -math.inf), -math.inf)

    def rows_at(self, images: Floats) -> Floats:
        free = values_at(self.walls, self.coordinates.inverse(images))
        for wall in self.walls:  # rounding may have carried it onto the far end
            low, high, *_ = self.parameters.domains[self.parameters.free[wall.axis]]
            free[wall.axis] = free[wall.axis].clip(
                math.nextafter(low, high), math.nextafter(high, low)
            )
        return self.parameters.completed(free)

    def logpdf(self, rows: Floats) -> Floats:
        images, log_slopes = self.images(rows)
        return self._defended(images, self.family.log_density(images)) + log_slopes

    def judged_logpdf(self, rows: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """With whether each row lies in the support, but beyond what the draws show."""
        images, log_slopes = self.images(rows)
        levels = np.fmax(self.family.log_density(images), -math.inf)
        is_beyond = (levels < self.least_level) & (log_slopes > -math.inf)
        return self._defended(images, levels) + log_slopes, is_beyond

    def drawn(self, uniforms: Floats) -> Floats:
        """Rows, for uniform numbers `(D + 1, n)`.

        One draw in 100,000 of a flow can be absurdly far out, and would wreck every moment. So
        those beyond the fence are drawn in.
        """
        rows = self.rows_at(self._drawn_images(uniforms))
        low, high = self.source.fence[:, self.parameters.own]
        for shrinking in SHRINKINGS:
            if not (is_out := ~((rows >= low) & (rows <= high)).all(axis=1)).any():
                break
            rows[is_out] = self.rows_at(self._drawn_images(uniforms[:, is_out], shrinking))
        return rows

    def transformed(self, z: Floats) -> Floats:
        """Rows, for standard normal z `(D, n)`. No likelihood is to meet the wildest of them."""
        low, high = self.source.fence[:, self.parameters.own]
        margin = FURTHEST_FENCES * (high - low)
        return self.rows_at(self.family.inverse(z)).clip(low - margin, high + margin)

    def even_draws(self) -> Floats:
        """Always the same."""
        from scipy.stats import qmc

        n_dim = self.family.n_dim
        sequence = qmc.Sobol(n_dim + 1, rng=0).random(N_EVEN_DRAWS >> n_dim // AXES_PER_HALVING)
        rows = self.drawn(sequence.T + 2.0**-31)
        # Far out, rounding can keep a flow's two maps from undoing each other.
        levels = self.family.log_density(self.images(rows)[0])
        return rows[levels > self.least_level - LOST_LEVEL]

    @property
    def share_beyond(self) -> float:
        """Of its own mass, what lies beyond the draws."""
        return min(max(LEAST_DRAWS_BELOW / self.source.n_eff, LEAST_SHARE_BELOW), MOST_SHARE_BELOW)

    @cached_property
    def least_level(self) -> float:
        uniforms = np.random.default_rng(0).random((self.family.n_dim + 1, N_FOR_LEVEL))
        levels = np.fmax(self.family.log_density(self._drawn_images(uniforms)), -1e300)
        return float(np.quantile(levels, self.share_beyond))

    def to_record(self) -> Record:
        fields = {
            "fault": self.source.fault,
            "is_exact": self.is_exact,
            "walls": [[wall.axis, wall.others] for wall in self.walls],
        }
        arrays = {
            "numbers": np.array([self.log_z, self.error, self.source.n_eff, self.defensive_weight]),
            "points": self.source.points,
            "residuals": self.source.residuals,
            "fence": self.source.fence,
            "wall_ends": np.array([wall[2:] for wall in self.walls], float).reshape(-1, 3),
        }
        record = Record("density", fields, arrays)
        for name in "parameters", "coordinates", "family":
            record = record.with_part(name, getattr(self, name).to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        parameters = Parameters.from_record(record.part("parameters"))
        log_z, error, n_eff, weight = record.array("numbers", np.float64, 4).tolist()
        if not (
            math.isfinite(log_z) and not error < 0 and 0 < n_eff < math.inf and 0 <= weight < 1
        ):
            raise ValueError("its evidence, error or number of draws is impossible")
        points = record.array("points", np.float64, None, len(parameters.domains))
        residuals = record.array("residuals", np.float64, len(points))
        fence = record.array("fence", np.float64, 2, len(parameters.domains))
        walls, listed = [], record.fields["walls"]
        all_ends = record.array("wall_ends", np.float64, len(listed), 3).tolist()
        for (axis, others), ends in zip(listed, all_ends, strict=True):
            axis = as_count("a wall's axis", axis, most=len(parameters.free) - 1)
            earlier = (as_count("a wall's axis", k, least=0, most=axis - 1) for k in others)
            walls.append(wall := Wall(axis, tuple(earlier), *ends))
            if abs(wall.sign) != 1 or wall.offset not in (0, 1) or math.isnan(wall.far):
                raise ValueError("its walls are malformed")
        self = cls(
            parameters,
            tuple(walls),
            Coordinates.from_record(record.part("coordinates")),
            Family.read(record.part("family")),
            Source(n_eff, str(record.fields["fault"]), points, residuals, fence),
            log_z,
            error,
            bool(record.fields["is_exact"]),
            weight,
        )
        self._check()
        return self

    def _check(self) -> None:
        """Whatever the family, its two maps must undo each other."""
        family, n_dim = self.family, len(self.parameters.free)
        limits = family.limits if isinstance(family, NormalMixture) else np.empty((0, 2))
        is_aligned = family.n_dim == n_dim == len(self.coordinates.axes)
        if not is_aligned or not np.array_equal(limits, self.coordinates.limits):
            raise ValueError("its family, coordinates and parameters differ in their axes")
        for axis, column in zip(self.coordinates.axes, self.parameters.free, strict=True):
            low, high, *_ = self.parameters.domains[column]
            is_walled = any(self.parameters.free[wall.axis] == column for wall in self.walls)
            if not (is_walled or low <= axis.low <= axis.high <= high):
                raise ValueError("its coordinates reach beyond its bounds")
        with np.errstate(all="ignore"):
            images = family.inverse(np.random.default_rng(0).standard_normal((n_dim, 9)))
            gaps = abs(family.inverse(family.forward(images)[0]) - images) / (1 + abs(images))
            is_finite = np.isfinite(family.log_density(images)).all()
            is_finite &= np.isfinite(self.rows_at(images)).all()
        if not (is_finite and np.median(gaps.max(axis=0)) < 1e-3):
            raise ValueError("its numbers are not those of a density")

    def _defended(self, images: Floats, levels: Floats) -> Floats:
        levels = np.fmax(levels, -math.inf)
        if not (weight := self.defensive_weight):
            return levels
        wide = np.fmax(self._wide_normals.log_density(images), -math.inf)
        return np.logaddexp(levels + math.log1p(-weight), wide + math.log(weight))

    @cached_property
    def _wide_normals(self) -> NormalMixture:
        n_dim, limits = self.family.n_dim, self.coordinates.limits
        means, spreads = np.zeros((len(DEFENSIVE_WIDTHS), n_dim)), np.ones(n_dim)
        if n := len(limits):  # these axes are not standardised
            images = self._drawn_images(np.random.default_rng(0).random((n_dim + 1, 200)))[:n]
            means[:, :n], spreads[:n] = images.mean(axis=1), images.std(axis=1) + 0.3
        scales = np.multiply.outer(DEFENSIVE_WIDTHS, np.diag(spreads))
        return NormalMixture(np.array(DEFENSIVE_SHARES), means, scales, limits)

    def _drawn_images(self, uniforms: Floats, scale: float = 1.0) -> Floats:
        from scipy.special import ndtri

        z = ndtri(np.maximum(uniforms[1:], SMALLEST_UNIFORM, order="C"))
        return self.family.draw(scale * z, uniforms[0])
