"""What the method needs of a prior, and of each entry of one."""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._basics.box import Names
from ..._basics.typing import Flags, Floats
from ..._density.model import Model
from ..._families.base import MAX_DIMENSIONS

Layout: TypeAlias = dict[str, int | slice]

# Each draw holds every column, so 100,000 draws of this many fill 8 GB.
MAX_COLUMNS = 10_000
# Beyond this z, floats no longer hold the tail's probability.
FURTHEST_Z = 37.0


class Earlier(NamedTuple):
    """A part of the prior that stands for an earlier result."""

    columns: NDArray[np.int64]
    model: Model


class Prior(ABC):
    """A map from D independent standard normal coordinates z to P columns of parameters."""

    n_dim: int
    names: Names  # (P,)
    free_names: Names  # (D,)
    layout: Layout | None  # the columns of each name as the user gave it
    support: Floats  # (P, 2)
    is_unbounded: Flags  # (D,)
    is_periodic: Flags  # (D,)
    periodic_columns: Flags  # (P,); the support of each is one period
    discrete_columns: Flags  # (P,)
    # (2, D): how far below and above zero each axis can be computed. If even the median
    # overflows, as for a very vague inverse gamma, one of the two is negative.
    furthest_scores: Floats
    is_box: bool  # whether `box_parameters` and `box_log_density` of the support are this prior
    # What probes of a transform suggest: its ranges (P, 2), and which columns are derived.
    edges: Floats | None = None
    derived_columns: Flags | None = None
    earlier: tuple[Earlier, ...] = ()
    ordered_columns: Flags | None = None  # (P,): never below the column before
    # (P, 2): the centre and scale of each flat, unbounded column, and NaN for the others.
    flat_places: Floats | None = None
    has_flat: bool = False  # an entry of density 1, bounded or not

    @abstractmethod
    def parameters(self, z: Floats) -> Floats:
        """Rows `(n, P)` for columns `(D, n)`."""

    @abstractmethod
    def is_usable(self, points: Floats) -> Flags:
        """False where the prior gave out or is zero. The likelihood must not see such a point."""

    def log_density(self, points: Floats) -> Floats | None:
        """Of the user's own prior, where it is known. For a discrete entry it is a mass."""
        return None

    def log_correction(self, z: Floats, points: Floats) -> Floats | None:
        """The log of the prior's density over the one that `parameters` gives, if they differ."""
        return None

    @abstractmethod
    def unit_hints(self, hints: ArrayLike) -> Floats:
        """The user's hints as rows of the unit cube."""

    def unit_points(self, points: Floats, names: Names) -> Floats | None:
        """Draws of an earlier model as rows of the unit cube, if the prior can be inverted."""
        return None


class Entry(ABC):
    """A part of a prior, independent of the rest. z is `(d, n)` and values are `(p, n)`."""

    is_discrete = False

    def __init__(self, support: ArrayLike, furthest: ArrayLike) -> None:
        self.support = np.array(support, np.float64).reshape(-1, 2)
        self.furthest = np.array(furthest, np.float64).reshape(2, -1)
        self.n_dim: int = self.furthest.shape[1]

    @property
    def leading(self) -> list[int]:
        """For each axis, the column that it is named after."""
        return list(range(self.n_dim))

    @property
    def is_unbounded(self) -> Flags:
        """By axis. The method then works in z, and not in the cube."""
        return np.asarray(np.isinf(self.support[self.leading]).any(axis=1))

    @property
    def discrete_columns(self) -> Flags:
        return np.full(len(self.support), self.is_discrete)

    @abstractmethod
    def from_z(self, z: Floats) -> Floats: ...

    @abstractmethod
    def to_unit(self, values: Floats) -> Floats: ...

    @abstractmethod
    def log_density(self, values: Floats) -> Floats | None: ...


def full_reach(n_dim: int) -> Floats:
    return np.full((2, n_dim), FURTHEST_Z)


def check_size(n_dim: int, n_columns: int = 0) -> None:
    if n_dim > MAX_DIMENSIONS:
        raise ValueError(
            f"infer takes 1 to {MAX_DIMENSIONS} dimensions, but the prior has {n_dim:,} or more; "
            "fixed and derived parameters do not count"
        )
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"a prior may give at most {MAX_COLUMNS:,} values a point, fixed and derived ones "
            f"included, but this one gives {n_columns:,} or more"
        )
