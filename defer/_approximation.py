"""The piecewise-constant function that a run returns, and what can be asked of it."""

import math
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from ._box import Names, as_names
from ._checks import as_count, as_points
from ._core.alias import AliasTable
from ._core.leaves import LeafReader, densest_centre, entropy, moments_about
from ._core.tree import Tree, tree_from_arrays
from ._running.files import Record, Saveable
from ._typing import Count, Floats, RngLike

NO_MASS_ADVICE = (
    "Check that the function returns a log density, narrow the bounds, raise max_evals, "
    "or pass hints where you expect mass."
)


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

    Get one from `defer.approximate`, `Sampler.approximation` or `defer.load`.
    """

    _tree: Tree
    _names: Names
    _n_evals: int
    _history: Floats  # rows of (evaluations, log Z) from the run; none for a derived function

    def __init__(self) -> None:
        raise TypeError("get an Approximation from defer.approximate, a Sampler or defer.load")

    @classmethod
    def _of(cls, tree: Tree, names: Names, n_evals: int, history: Floats | None = None) -> Self:
        self = cls.__new__(cls)
        self._tree, self._names, self._n_evals = tree, names, n_evals
        self._history = np.empty((0, 2)) if history is None else history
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
        n = as_count("n", n, least=0, most=2**40)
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
        return self._tree.lookup(points, normalised).reshape(shape)[()]

    def _require_mass(self) -> None:
        if self.log_z == -math.inf:
            raise ValueError(f"no mass was found: the density is zero everywhere. {NO_MASS_ADVICE}")

    def _to_record(self) -> Record:
        lower, upper, axes, values = self._tree.to_arrays()
        return Record(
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

    def _restore(self, record: Record) -> None:
        self._tree = tree_from_arrays(
            record.array("lower", np.float64, None),
            record.array("upper", np.float64, None),
            record.array("axes", np.int8, None),
            record.array("values", np.float64, None),
        )
        self._names = as_names(record.fields["names"], self.n_dim)
        self._n_evals = as_count("n_evals", record.fields["n_evals"], least=0, most=2**63)
        self._history = record.array("history", np.float64, None, 2)
