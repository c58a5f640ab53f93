"""The piecewise-constant function that a run returns, and what can be asked of it."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._basics.axes import (
    as_axes,
    as_probabilities,
    as_slice,
    as_sub_box,
    check_separate,
    display_names,
    matching_axes,
    overlap_with_box,
)
from .._basics.box import Names, as_names
from .._basics.checks import as_count, as_floats, as_points
from .._basics.memory import as_n_draws
from .._basics.tables import Table, format_bound, format_to_scale
from .._basics.typing import Axes, BoundsLike, Count, Floats, RngLike
from .._basics.warnings import warn_if_beyond, warn_of_beyond
from .._core.alias import AliasTable
from .._core.clip import clip, log_probability_within
from .._core.leaves import LeafReader, densest_centre, entropy, moments_about
from .._core.overlay import kl_divergence
from .._core.project import project
from .._core.prune import prune
from .._core.tree import Tree, tree_from_arrays
from .._files.container import Record, Saveable
from .cellwise import Distribution, expectation, level_above, reweighted
from .origin import MOST_COARSENESS, Origin, coarseness_of

NO_MASS_ADVICE = (
    "Check that the function returns a log density, narrow the bounds, raise max_evals, "
    "or pass hints where you expect mass."
)

# The default limits on the cells of exact operations. An overlay is not stored, so costs only time.
MARGINAL_CELL_LIMIT = 5 * 10**6
OVERLAY_CELL_LIMIT = 5 * 10**7
# Of cells fitted to draws: the draws show them down to the level that this many lie below, and the
# box of one may cut this share off another.
LEAST_DRAWS_BELOW, MOST_CROPPED = 10, 1e-3
CELL_LIMIT_GROWTH = 4  # or this many times the cells that go in, if that is more


class Cells(NamedTuple):
    """The cells of an `Approximation`, one row each.

    Attributes:
        lower: Lower corners, `(n_cells, D)`. A cell includes its lower faces.
        upper: Upper corners, `(n_cells, D)`.
        log_density: The unnormalised log density in each cell.
        log_mass: Log density plus log volume. The masses sum to `exp(log_z)`.
    """

    lower: Floats
    upper: Floats
    log_density: Floats
    log_mass: Floats


class Approximation(Saveable):
    """A piecewise-constant function on a box. Immutable, and safe to share between threads.

    Get one from `defer.approximate`, `Sampler.approximation` or `defer.load`. An axis is given by
    its index or its name. Queries are exact for this function, and never call the original one.
    """

    _tree: Tree
    _names: Names
    _n_evals: int
    _history: Floats  # rows of (evaluations, log Z) from the run; none for a derived function
    _origin: Origin

    def __init__(self) -> None:
        raise TypeError("get an Approximation from defer.approximate, a Sampler or defer.load")

    @classmethod
    def _of(
        cls,
        tree: Tree,
        names: Names,
        n_evals: int,
        history: Floats | None = None,
        origin: Origin | None = None,
    ) -> Self:
        self = cls.__new__(cls)
        self._tree, self._names, self._n_evals = tree, names, n_evals
        self._history = np.empty((0, 2)) if history is None else history
        self._origin = origin or Origin()
        return self

    @property
    def log_z(self) -> float:
        """Log of the plain integral over the box: the sum of the cells' masses.

        For the evidence under a uniform prior, subtract the log of the box's volume.
        """
        return self._tree.log_z

    @property
    def n_dim(self) -> int:
        """The number of axes."""
        return self._tree.n_dim

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return self._tree.n_cells

    @property
    def n_evals(self) -> int:
        """The evaluations of the function that this result cost."""
        return self._n_evals

    @property
    def bounds(self) -> Floats:
        """The box, `(D, 2)`."""
        return np.column_stack([self._tree.lower, self._tree.upper])

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the axes, or None if the bounds gave none."""
        return self._names

    @cached_property
    def coarseness(self) -> float:
        """How much the function jumps between cells where its mass is: 0 if not at all.

        Each axis adds up to 1. Below about 0.1, `log_z` is good to a few hundredths unless a mode
        was missed. It costs no evaluations. A marginal or a slice has that of its source.
        """
        given = self._origin.coarseness
        return coarseness_of(self._tree) if given is None else given

    @property
    def reliable(self) -> bool:
        """Whether it has mass, and cells fine enough to trust. If not, `message` says why."""
        return not self._fault

    @property
    def message(self) -> str:
        """Why it is not `reliable` and what to try, or that it is."""
        return self._fault or "all diagnostics passed."

    def log_density(self, x: ArrayLike) -> Floats:
        """The unnormalised log density at points `(..., D)`; `-inf` outside the box."""
        return self._look_up(x, normalised=False)

    def logpdf(self, x: ArrayLike) -> Floats:
        """The normalised log density at points `(..., D)`."""
        self._require_mass()
        return self._look_up(x, normalised=True)

    def pdf(self, x: ArrayLike) -> Floats:
        """The normalised density at points `(..., D)`."""
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(self.logpdf(x))

    def sample(self, n: Count, *, rng: RngLike = None) -> Floats:
        """Independent draws `(n, D)`, in constant time each. The first call builds a table."""
        n = as_n_draws(n, self.n_dim)
        return self._alias_table.sample(n, np.random.default_rng(rng))

    def mean(self) -> Floats:
        """The mean, `(D,)`."""
        return self._moments[0].copy()

    def cov(self) -> Floats:
        """The covariance, `(D, D)`, spread within the cells included."""
        with np.errstate(under="ignore", over="ignore"):
            return self._moments[1] * self._widths[:, None] * self._widths

    def var(self) -> Floats:
        """The variance of each axis, `(D,)`."""
        return np.diag(self.cov()).copy()

    def std(self) -> Floats:
        """The standard deviation of each axis, `(D,)`."""
        with np.errstate(under="ignore"):
            return np.sqrt(np.diag(self._moments[1])) * self._widths

    def entropy(self) -> float:
        """The differential entropy of the normalised function, in nats."""
        self._require_mass()
        return entropy(self._tree)

    def mode(self) -> Floats:
        """The centre of the densest cell, `(D,)`."""
        self._require_mass()
        return densest_centre(self._tree)

    def cells(self) -> Cells:
        """Every cell, as a record of arrays."""
        lower, upper, log_density, log_probability = LeafReader(self._tree).read(self.n_cells)
        return Cells(lower, upper, log_density, log_probability + self.log_z)

    def quantile(self, q: ArrayLike) -> Floats:
        """Quantiles of each axis's marginal: `(D,)` for one level, `(len(q), D)` for several."""
        levels = as_probabilities(q)
        return np.stack([axis.quantile(levels) for axis in self._distributions], axis=-1)

    def probability(self, bounds: "BoundsLike | Mapping[Any, ArrayLike]") -> float:
        """The share of the mass in a sub-box, with the cells clipped exactly.

        Args:
            bounds: A `(low, high)` pair for each axis, or a mapping from some axes to pairs.
                Limits may be infinite, or lie outside the box.
        """
        lower, upper = as_sub_box(bounds, self._names, self.n_dim).T.copy()
        self._require_mass()
        return math.exp(log_probability_within(self._tree, lower, upper))

    def expect(self, g: Callable[[Floats], Any]) -> Any:
        """The mass-weighted mean of `g` at the cells' centres.

        Args:
            g: Takes points `(n, D)` and returns `(n,)` or `(n, ...)`. It is called on a bounded
                number of cells at a time, and only on those with mass.
        """
        self._require_mass()
        return expectation(self._tree, g)

    def marginal(self, dims: Axes, *, max_cells: Count | None = None) -> Self:
        """The integral over all other axes. It keeps `log_z`.

        Args:
            dims: The axes to keep, in the order that the result is to have.
            max_cells: Refuse a result with more cells. By default 5e6, or four times `n_cells`
                if that is more.
        """
        axes = as_axes(dims, self._names, self.n_dim)
        limit = as_cell_limit(max_cells, MARGINAL_CELL_LIMIT, self.n_cells)
        if axes == list(range(self.n_dim)):
            return self
        if len(axes) == self.n_dim:
            return self._derive(clip(self._tree, self._tree.lower, self._tree.upper, axes), axes)
        tree = project(self._tree, axes, limit)
        if tree is None:
            raise ValueError(
                f"the exact marginal on {len(axes)} axes has more than {limit:,} cells. Keep fewer "
                "axes, merge light cells first with prune(1e-6), or raise max_cells "
                "(32 bytes a cell)."
            )
        return self._derive(tree, axes)

    def conditional(self, values: Mapping[Any, float]) -> Self:
        """The slice over the other axes, with these fixed. Its `log_z` is the slice's integral.

        Args:
            values: A mapping from axis to value. A value on a face takes the cell above it.

        Raises:
            ValueError: A value lies outside the box, or the slice has no mass.
        """
        limits, free_axes = as_slice(values, self._names, self.bounds)
        self._require_mass()
        lower, upper = limits.T.copy()
        tree = clip(self._tree, lower, upper, free_axes)
        return self._derive_with_mass(tree, free_axes, f"on the slice at {values!r:.200}")

    def restrict(self, bounds: "BoundsLike | Mapping[Any, ArrayLike]") -> Self:
        """The same function on a sub-box. Its `log_z` is the integral over that.

        Args:
            bounds: As for `probability`. The new box is their overlap with this one.

        Raises:
            ValueError: The overlap is empty, or has no mass.
        """
        limits = overlap_with_box(bounds, self._names, self.bounds)
        self._require_mass()
        axes = list(range(self.n_dim))
        lower, upper = limits.T.copy()
        tree = clip(self._tree, lower, upper, axes)
        return self._derive_with_mass(tree, axes, f"within {limits.tolist()}")

    def reweight(self, log_factor: Callable[[Floats], Any]) -> Self:
        """This function times another one, taken at the cells' centres: a new prior or a condition.

        The cells stay as they are, so the result is coarse where this function has little mass.

        Args:
            log_factor: Takes points `(n, D)` and returns the factor's log `(n,)`, or booleans
                that are True where a condition holds.

        Raises:
            ValueError: The factor is NaN or `+inf` somewhere, or leaves no mass.
        """
        self._require_mass()
        tree = reweighted(self._tree, log_factor)
        axes = list(range(self.n_dim))
        return self._derive_with_mass(tree, axes, "at every centre where the factor is not")

    def prune(self, min_probability: float) -> Self:
        """Fewer cells: each subtree with less than this share of the mass becomes one cell.

        A merged cell keeps its subtree's mass, so `log_z` stays as it is.
        """
        least = as_floats("min_probability", min_probability)
        if least.shape != () or not 0 <= least <= 1:
            raise ValueError(
                f"min_probability must be a number from 0 to 1, but got {min_probability!r:.200}"
            )
        self._require_mass()
        return self._derive(prune(self._tree, float(least)), list(range(self.n_dim)))

    def mutual_information(
        self, dims_a: Axes, dims_b: Axes, *, max_cells: Count | None = None
    ) -> float:
        """The mutual information of two separate groups of axes, in nats.

        `max_cells` limits each of the three marginals that it takes, as in `marginal`.
        """
        a, b = (as_axes(dims, self._names, self.n_dim) for dims in (dims_a, dims_b))
        check_separate(a, b, self._names)
        self._require_mass()
        joint, of_a, of_b = (
            self.marginal(sorted(axes), max_cells=max_cells).entropy() for axes in (a + b, a, b)
        )
        return max(of_a + of_b - joint, 0.0)

    def kl_divergence(self, other: "Approximation", *, max_cells: Count | None = None) -> float:
        """KL(self || other) between the normalised functions, in nats.

        It is `inf` if this one has any mass where `other` has none, or outside `other`'s box.

        Args:
            other: On any box of the same axes. If both have names, axes are matched by name.
            max_cells: Refuse if the two partitions cut each other into more cells. By default
                5e7, or four times the cells of both if that is more.
        """
        if not isinstance(other, Approximation):
            raise TypeError(f"other must be an Approximation, but got {type(other).__name__}")
        other = other.marginal(matching_axes(self._names, self.n_dim, other._names, other.n_dim))
        limit = as_cell_limit(max_cells, OVERLAY_CELL_LIMIT, self.n_cells + other.n_cells)
        self._require_mass()
        other._require_mass()
        divergence = kl_divergence(self._within_reach_of(other)._tree, other._tree, limit)
        if divergence is None:
            raise ValueError(
                f"the two partitions cut each other into more than {limit:,} cells. Run both on "
                "the same bounds, so that their cells line up; merge light cells first with "
                "prune(1e-6); compare marginals; or raise max_cells, which costs only time."
            )
        return divergence

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        caption = (
            f"Approximation: {self.n_dim}-D, {self.n_cells:,} cell{'s' * (self.n_cells > 1)}, "
            f"{self.n_evals:,} evaluation{'s' * (self.n_evals != 1)}, log_z={self.log_z:z.4f}"
        )
        if self._origin.is_on_cube:
            caption += "\nIts axes are those of the prior's unit cube, not the parameters."
        if self.log_z > -math.inf and not self.reliable:
            caption += f"\nNOT RELIABLE: {self.message}"
        header = ["axis", "low", "high"]
        rows = [
            [name, format_bound(low, high - low), format_bound(high, high - low)]
            for name, (low, high) in zip(
                display_names(self._names, self.n_dim), self.bounds.tolist(), strict=True
            )
        ]
        if self.log_z == -math.inf:
            return Table(f"{caption} (no mass was found)", header, rows)
        for row, mean, std in zip(rows, self.mean().tolist(), self.std().tolist(), strict=True):
            row += [format_to_scale(mean, std), format_to_scale(std, std)]
        return Table(caption, [*header, "mean", "std"], rows)

    def _derive(self, tree: Tree, axes: list[int]) -> Self:
        names = self._names and tuple(self._names[axis] for axis in axes)
        origin = replace(self._origin, coarseness=self.coarseness, support=None)
        return self._of(tree, names, self._n_evals, origin=origin)

    @property
    def _fault(self) -> str:
        if self.log_z == -math.inf:
            return f"no mass was found in {self._n_evals} evaluations. {NO_MASS_ADVICE}"
        if self._origin.fault or self._origin.n_draws or self.coarseness <= MOST_COARSENESS:
            return self._origin.fault
        return (
            f"the cells are too coarse for this density (coarseness {self.coarseness:.2f}, above "
            f"{MOST_COARSENESS}), so log_z and all queries may be far off. Call defer.infer and "
            "take its result's `density`; in few dimensions, raise max_evals or narrow the bounds."
        )

    def _within_reach_of(self, other: "Approximation") -> "Approximation":
        """The box of cells that were fitted to draws is only where they end, and no edge."""
        if not other._origin.n_draws or (share := self.probability(other.bounds)) == 1:
            return self
        if share > 1 - MOST_CROPPED:
            return self.restrict(other.bounds)
        warn_of_beyond("much of the first density's mass")
        return self

    @cached_property
    def _least_shown(self) -> float:
        share = LEAST_DRAWS_BELOW / (self._origin.n_draws or math.inf)
        return level_above(self._tree, min(share, 0.02)) if share else -math.inf

    def _judged_logpdf(self, points: Floats) -> tuple[Floats, NDArray[np.bool_]]:
        """With whether each point lies beyond what the draws show, if it was fitted to any."""
        self._require_mass()
        values = self._tree.lookup(points, True)
        is_beyond = values + self.log_z < self._least_shown
        if (support := self._origin.support) is not None:
            is_beyond &= ((points >= support[:, 0]) & (points <= support[:, 1])).all(axis=1)
        else:
            is_beyond &= values > -math.inf
        return values, is_beyond

    def _derive_with_mass(self, tree: Tree, axes: list[int], where: str) -> Self:
        if tree.log_z == -math.inf:
            raise ValueError(f"no mass is left: the density is zero {where}")
        return self._derive(tree, axes)

    @cached_property
    def _distributions(self) -> list[Distribution]:
        self._require_mass()
        # One axis never has more cells than the whole, so no limit is met.
        return [Distribution.of(self.marginal(axis)._tree) for axis in range(self.n_dim)]

    @property
    def _widths(self) -> Floats:
        return self._tree.upper - self._tree.lower

    @cached_property
    def _alias_table(self) -> AliasTable:
        self._require_mass()
        return AliasTable(self._tree)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        """The mean, and the covariance in units of the box's widths."""
        origin = self.mode()
        with np.errstate(under="ignore"):
            # The first pass finds an origin about which the covariance cannot cancel.
            for _ in range(2):
                shift, cov = moments_about(self._tree, origin)
                origin = origin + shift * self._widths
        return origin, cov

    def _look_up(self, x: ArrayLike, *, normalised: bool) -> Floats:
        points, shape = as_points("x", x, self.n_dim)
        if self._origin.n_draws and self.log_z > -math.inf:
            warn_if_beyond(*self._judged_logpdf(points)[::-1])
        return self._tree.lookup(points, normalised).reshape(shape)[()]

    def _require_mass(self) -> None:
        if self.log_z == -math.inf:
            raise ValueError(f"no mass was found: the density is zero everywhere. {NO_MASS_ADVICE}")

    def _to_record(self) -> Record:
        lower, upper, axes, values = self._tree.to_arrays()
        record = Record(
            "approximation",
            {"names": self._names, "n_evals": self._n_evals},
            {
                "lower": lower,
                "upper": upper,
                "axes": axes,
                "values": values,
                "history": self._history,
            },
        )
        return self._origin.added_to(record)

    def _restore(self, record: Record) -> None:
        self._tree = tree_from_arrays(
            record.array("lower", np.float64, None),
            record.array("upper", np.float64, None),
            record.array("axes", np.int8, None),
            record.array("values", np.float64, None),
        )
        if not isinstance(names := record.fields["names"], list | tuple | None):
            raise ValueError("its names are not a list")
        self._names = as_names(names, self.n_dim)
        self._n_evals = as_count("n_evals", record.fields["n_evals"], least=0, most=2**63)
        self._history = record.array("history", np.float64, None, 2)
        self._origin = Origin.of(record, self.n_dim)
        evals, log_z = self._history.T
        if not ((evals >= 0) & (evals < math.inf) & (log_z < math.inf)).all():
            raise ValueError("its history holds an impossible value")


def as_cell_limit(max_cells: Count | None, least_default: int, n_cells_in: int) -> int:
    if max_cells is None:
        return max(least_default, CELL_LIMIT_GROWTH * n_cells_in)
    return as_count("max_cells", max_cells, most=2**62)
