"""The queries that read a tree cell by cell in NumPy: the user's functions, and quantiles."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from .._basics.checks import call_vectorised
from .._basics.typing import Floats
from .._core.calling import ZERO_DENSITY_LIMIT
from .._core.leaves import LeafReader
from .._core.tree import Tree, tree_from_arrays

FIRST_CHUNK_CELLS = 512  # until the size of a function's values is known
CHUNK_NUMBERS = 2**18  # in a chunk's points, and in its values


def centres_of(lower: Floats, upper: Floats) -> Floats:
    with np.errstate(under="ignore"):
        return lower + (upper - lower) / 2


def expectation(tree: Tree, g: Callable[[Floats], Any]) -> Any:
    """The tree must have mass."""
    reader, chunk_cells = LeafReader(tree), FIRST_CHUNK_CELLS
    total = None
    while True:
        lower, upper, _, log_probability = reader.read(chunk_cells)
        if len(lower) == 0:
            return total
        with np.errstate(under="ignore"):
            probability = np.exp(log_probability)
        # g may well be undefined where there is no mass.
        if not (has_mass := probability > 0).any():
            continue
        values = call_vectorised("g", g, centres_of(lower[has_mass], upper[has_mass]))
        with np.errstate(all="ignore"):
            part = np.tensordot(probability[has_mass], values, axes=1)[()]
            if total is not None and np.shape(total) != part.shape:
                raise ValueError(
                    f"g must return values of one shape, but gave {np.shape(total)} for some "
                    f"points and {part.shape} for others"
                )
            total = part if total is None else total + part
        chunk_cells = max(CHUNK_NUMBERS // max(part.size, tree.n_dim), 16)


def reweighted(tree: Tree, log_factor: Callable[[Floats], Any]) -> Tree:
    reader, chunks = LeafReader(tree), []
    while True:
        lower, upper, log_density, _ = reader.read(CHUNK_NUMBERS // tree.n_dim)
        if len(lower) == 0:
            break
        if (has_mass := log_density > -math.inf).any():
            centres = centres_of(lower[has_mass], upper[has_mass])
            factors = as_log_factors(call_vectorised("log_factor", log_factor, centres), centres)
            with np.errstate(all="ignore"):
                log_density[has_mass] += factors
            if np.isposinf(log_density).any():
                raise ValueError("log_factor is too large: a log density overflows")
        chunks.append(log_density)
    lower, upper, axes, values = tree.to_arrays()
    values[axes < 0] = np.concatenate(chunks)
    return tree_from_arrays(lower, upper, axes, values)


def as_log_factors(values: NDArray[Any], centres: Floats) -> Floats:
    if values.size != len(centres) or values.dtype.kind == "c":
        raise ValueError(
            f"log_factor must return one real number or boolean a point, shape ({len(centres)},), "
            f"but gave {values.dtype.name} of shape {values.shape}"
        )
    if values.dtype.kind == "b":
        return np.where(values.ravel(), 0.0, -math.inf)
    factors = values.ravel().astype(np.float64)
    if not (is_valid := factors < math.inf).all():
        row = np.argmin(is_valid)
        raise ValueError(
            f"log_factor is {factors[row]} at {centres[row].tolist()}. "
            "It must be finite, or -inf for a factor of zero."
        )
    return np.where(factors > ZERO_DENSITY_LIMIT, factors, -math.inf)


def level_above(tree: Tree, share: float) -> float:
    """The log density that has this share of the mass in the cells below it."""
    _, _, log_density, log_probability = LeafReader(tree).read(tree.n_cells)
    order = np.argsort(log_density)
    with np.errstate(under="ignore"):
        below = np.cumsum(np.exp(log_probability[order]))
    return float(log_density[order[np.searchsorted(below, share)]])


class Distribution(NamedTuple):
    """The cells with mass of a one-axis tree, and the probability below each and below the end."""

    lower: Floats
    upper: Floats
    cumulative: Floats

    @classmethod
    def of(cls, tree: Tree) -> Self:
        lower, upper, log_density, log_probability = LeafReader(tree).read(tree.n_cells)
        has_mass = log_density > -math.inf
        with np.errstate(under="ignore"):
            cumulative = np.append(0.0, np.cumsum(np.exp(log_probability[has_mass])))
            return cls(lower[has_mass, 0], upper[has_mass, 0], cumulative / cumulative[-1])

    def quantile(self, levels: Floats) -> Floats:
        """The least x with this probability below it; at 0 and 1, the ends of the support."""
        cell = np.maximum(np.searchsorted(self.cumulative, levels) - 1, 0)
        below, above = self.cumulative[cell], self.cumulative[cell + 1]
        lower, upper = self.lower[cell], self.upper[cell]
        with np.errstate(under="ignore"):
            share = (levels - below) / np.where(above > below, above - below, 1)
            inside = np.minimum(lower + share * (upper - lower), upper)
        return np.where(levels == 1, self.upper[-1], inside)
