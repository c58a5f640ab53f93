"""A normalising flow: a change of coordinates that makes one mode a standard normal.

After a whitening come blocks of three maps each:

1. a linear map, which finds the directions that matter;
2. a shift and a scale for each direction, from a small network of the directions before it, which
   straighten ridges and even out funnels;
3. a spline for each direction, which mends skewed and heavy margins.

The inverse and the Jacobian are exact, however poor the fit. Points are columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._core.flow import KNOTS, Passage
from .._files.container import Record
from .._files.stored import Stored
from .base import Family, compact, finite_array

# A unit is a hyperbola: a parabola within its reach, and a line beyond. Those of long reach follow
# a bend out past the data, and those of short reach add the detail.
SHORT_REACH, LONG_REACH = 1.0, 30.0


@dataclass(frozen=True, eq=False)
class Block(Stored):
    """The first column of each matrix multiplies a one."""

    linear: Floats  # (D, 1 + D)
    hidden: Floats  # (H, 1 + D), from the directions to the units
    output: Floats  # (2 D, 1 + D + H), from the features to the shifts and the log scales
    log_slopes: Floats  # (D, K), of the splines at their knots
    degrees: NDArray[np.int64]  # (H,), ascending: how many directions each unit sees
    reaches: Floats  # (H,)
    # If given, the linear map is fixed, and so many directions set the scales of the others.
    n_drivers: int | None = None

    @classmethod
    def identity(cls, n_dim: int, n_units: int, rng: np.random.Generator) -> "Block":
        # Early directions, such as hyperparameters, drive all the others, and get more units.
        places = (np.arange(n_units) + 0.5) / max(n_units, 1)
        degrees = np.ceil((n_dim - 1) * places**1.5).astype(np.int64)
        hidden = rng.standard_normal((n_units, 1 + n_dim))
        seen = np.arange(n_dim) < degrees[:, None]
        hidden[:, 1:] *= 0.5 * seen / np.sqrt(np.maximum(degrees, 1))[:, None]
        hidden[np.arange(n_units), degrees] = 1
        reaches = np.where(np.arange(n_units) % 2, SHORT_REACH, LONG_REACH)
        output = np.zeros((2 * n_dim, 1 + n_dim + n_units))
        log_slopes = np.zeros((n_dim, len(KNOTS)))
        return cls(np.eye(n_dim, 1 + n_dim, 1), hidden, output, log_slopes, degrees, reaches)

    @property
    def is_affine(self) -> bool:
        """With no units it is a normal whose scales may flare, and extrapolates far."""
        return not len(self.degrees)

    def apply(self, points: Floats) -> tuple[Floats, Floats]:
        """The images, and by point the log of the Jacobian, less the linear map's."""
        return self._passage().forward(points)

    def inverse(self, images: Floats) -> Floats:
        return self._unmixing @ (self._passage().directions(images) - self.linear[:, :1])

    def _passage(self) -> Passage:
        """A fresh one, since threads may share a block."""
        matrices = self.linear, self.hidden, self.output
        return Passage(*matrices, self.degrees, self.reaches, np.exp(self.log_slopes))

    def to_record(self) -> Record:
        names = "linear", "hidden", "output", "log_slopes", "reaches"
        arrays = {name: compact(getattr(self, name)) for name in names}
        return Record("block", {}, arrays | {"degrees": self.degrees})

    @classmethod
    def from_record(cls, record: Record, n_dim: int) -> Self:
        n_units = len(degrees := record.array("degrees", np.int64, None))
        block = cls(
            finite_array(record, "linear", n_dim, 1 + n_dim),
            finite_array(record, "hidden", n_units, 1 + n_dim),
            finite_array(record, "output", 2 * n_dim, 1 + n_dim + n_units),
            finite_array(record, "log_slopes", n_dim, len(KNOTS)),
            degrees,
            finite_array(record, "reaches", n_units),
        )
        # The maps skip these weights, so no later check would see them.
        ranks = np.arange(n_dim + 1)
        is_later = np.tile(ranks[:-1], 2)[:, None] < np.append(ranks, degrees)
        if block.output[is_later].any() or block.hidden[degrees[:, None] < ranks].any():
            raise ValueError("its weights are not those of a density: an axis sees a later one")
        return block

    @cached_property
    def _unmixing(self) -> Floats:
        return np.asarray(np.linalg.inv(self.linear[:, 1:]), float)


@dataclass(frozen=True, eq=False)
class Flow(Stored, Family):
    kind = "flow"

    origin: Floats
    whitening: Floats  # (D, D)
    blocks: tuple[Block, ...]

    @property
    def n_dim(self) -> int:
        return len(self.origin)

    def whitened(self, coordinates: Floats) -> Floats:
        return self.whitening @ (coordinates - self.origin[:, None])

    def forward(self, coordinates: Floats) -> tuple[Floats, Floats]:
        latent = self.whitened(coordinates)
        log_volumes = np.full(latent.shape[1], -self._log_determinant)
        for block in self.blocks:
            latent, log_slopes = block.apply(latent)
            log_volumes -= log_slopes
        return latent, log_volumes

    def inverse(self, latent: Floats) -> Floats:
        whitened = np.ascontiguousarray(latent)
        for block in reversed(self.blocks):
            whitened = block.inverse(whitened)
        return np.linalg.solve(self.whitening, whitened) + self.origin[:, None]

    def deepened(self, n_units: int, rng: np.random.Generator) -> "Flow":
        """The same map, with one more block to train."""
        block = Block.identity(len(self.origin), n_units, rng)
        return replace(self, blocks=(*self.blocks, block))

    def to_record(self) -> Record:
        arrays = {"origin": self.origin, "whitening": self.whitening}
        record = Record(self.kind, {"n_blocks": len(self.blocks)}, arrays)
        for number, block in enumerate(self.blocks):
            record = record.with_part(str(number), block.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record) -> Self:
        n_dim = len(origin := finite_array(record, "origin", None))
        numbers = range(record.fields["n_blocks"])
        blocks = tuple(Block.from_record(record.part(str(number)), n_dim) for number in numbers)
        return cls(origin, finite_array(record, "whitening", n_dim, n_dim), blocks)

    @property
    def n_weights(self) -> int:
        matrices = [each for b in self.blocks for each in (b.linear, b.hidden, b.output)]
        return sum(int(np.count_nonzero(each)) for each in matrices)

    @cached_property
    def _log_determinant(self) -> float:
        matrices = [self.whitening, *(block.linear[:, 1:] for block in self.blocks)]
        return float(np.linalg.slogdet(matrices)[1].sum())
