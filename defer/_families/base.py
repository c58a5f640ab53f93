"""What every family offers, and the arithmetic that they share."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._basics.typing import Flags, Floats
from .._files.container import Record
from .tails import log_wide, widened

MAX_DIMENSIONS = 100
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# Narrower than this, floats no longer tell a component's draws apart.
LEAST_SCALE = 1e-14


class Family(ABC):
    """A normalised density, with a map from standard normal coordinates z that gives its draws."""

    kind: ClassVar[str]  # its name in files

    @staticmethod
    def read(record: Record) -> "Family":
        """Of whichever kind the record is."""
        for family in Family.__subclasses__():
            if family.kind == record.kind:
                return family.from_record(record)
        raise ValueError(f"it holds an unknown family of densities, {record.kind!r}")

    @property
    @abstractmethod
    def n_dim(self) -> int: ...

    @abstractmethod
    def forward(self, points: Floats, /) -> tuple[Floats, Floats]:
        """The z of each point, and the log of the volume there for a unit volume of z."""

    @abstractmethod
    def inverse(self, z: Floats, /) -> Floats: ...

    def log_density(self, points: Floats) -> Floats:
        z, log_volumes = self.forward(points)
        return log_normal(z) - log_volumes

    def draw(self, z: Floats, choices: Floats) -> Floats:
        """As `inverse` in law, but it may also use a uniform number a draw, to be quicker."""
        return self.inverse(z)

    def log_densities(self, points: Floats) -> tuple[Floats, Floats]:
        """Its own, and that of its wide form, which covers what a fit is likely to have missed."""
        z, log_volumes = self.forward(points)
        unit = np.zeros((1, len(z))), np.eye(len(z))[None], np.full(1, -len(z) * LOG_ROOT_2PI)
        return log_normal(z) - log_volumes, log_wide(z, *unit) - log_volumes

    def draw_both(self, z: Floats, choices: Floats, is_wide: Flags, rng: Generator) -> Floats:
        """As `draw`, but some from the wide form."""
        z = z.copy()
        z[:, is_wide] = widened(z[:, is_wide], choices[is_wide], rng)
        return self.inverse(z)

    def marginal(self, axes: Sequence[int]) -> "Family | None":
        """On these axes, which ascend. None if there is no closed form."""
        return None

    def conditional(self, axes: Sequence[int], values: Floats) -> "tuple[Family, float] | None":
        """With these axes fixed, and their log density. None if there is no closed form."""
        return None

    @abstractmethod
    def to_record(self) -> Record: ...

    @classmethod
    @abstractmethod
    def from_record(cls, record: Record) -> Self:
        """The record may be damaged."""


def log_normal(z: Floats) -> Floats:
    return np.asarray(-0.5 * np.einsum("in,in->n", z, z) - len(z) * LOG_ROOT_2PI)


def compact(array: Floats) -> NDArray[Any]:
    """In single precision if that loses nothing, as for weights that were trained in it."""
    with np.errstate(all="ignore"):
        single = array.astype(np.float32)
    return single if np.array_equal(single, array) else array


def finite_array(record: Record, name: str, *shape: int | None) -> Floats:
    """The counterpart of `compact`."""
    is_single = record.arrays[name].dtype == np.float32
    array = record.array(name, np.float32 if is_single else np.float64, *shape)
    if not np.isfinite(array).all():
        raise ValueError(f"its array {name!r} is not finite")
    return array.astype(np.float64)


def stored_weights(record: Record) -> Floats:
    weights = finite_array(record, "weights", None)
    if not ((weights > 0) & (weights <= 1)).all() or abs(weights.sum() - 1) > 1e-9:
        raise ValueError("its weights are not shares of a whole")
    return weights


def triangular(factors: Floats) -> Floats:
    """The Cholesky factors of F F', from a stack of F, without squaring their condition."""
    lower = np.asarray(np.linalg.qr(factors.mT, mode="r")).mT
    axes = np.arange(lower.shape[1])
    lower = lower * np.where(lower[:, axes, axes] < 0, -1.0, 1.0)[:, None, :]
    lower[:, axes, axes] = np.maximum(lower[:, axes, axes], LEAST_SCALE)
    return np.ascontiguousarray(lower)


def pick(weights: Floats, choices: Floats) -> tuple[NDArray[np.intp], Floats]:
    """Indices for uniform numbers, and where in its index's interval each fell: uniform again."""
    edges = np.concatenate([[0], np.cumsum(weights)])
    positions = np.minimum(choices, 1 - 2**-52) * edges[-1]
    indices = np.searchsorted(edges, positions, side="right") - 1
    spare = (positions - edges[indices]) / (edges[indices + 1] - edges[indices])
    return indices, np.clip(spare, 2**-53, 1 - 2**-53)
