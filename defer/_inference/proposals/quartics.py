"""Polynomials of degree four, by least squares, on the two sides of planes."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._families.base import triangular
from ..._files.stored import Stored

RIDGE = 1e-10


def n_terms(n_dim: int) -> int:
    return math.comb(n_dim + 4, 4)


@dataclass(frozen=True, eq=False)
class Quartic(Stored):
    """A quadratic form in the monomials of degree up to two, which is quick to evaluate."""

    centre: Floats
    whitening: Floats
    form: Floats

    @classmethod
    def fitted(cls, coordinates: Floats, values: Floats, weights: Floats) -> Self:
        """To points `(D, n)`, with weights that sum to 1."""
        centre, scale = centre_and_scale(coordinates, weights)
        whitening = np.asarray(np.linalg.inv(scale), np.float64)
        monomials = low_monomials(whitening @ (coordinates - centre[:, None]))
        left, right = factors_of_terms(len(centre))
        roots = np.sqrt(weights)
        terms = (monomials * roots)[left]
        terms *= monomials[right]
        gram = terms @ terms.T
        gram[np.diag_indices_from(gram)] *= 1 + RIDGE
        form = np.zeros((len(monomials), len(monomials)))
        form[left, right] = np.linalg.solve(gram, terms @ (roots * values))
        return cls(centre, whitening, form)

    def at(self, coordinates: Floats) -> Floats:
        monomials = low_monomials(self.whitening @ (coordinates - self.centre[:, None]))
        return np.asarray(np.einsum("in,in->n", monomials, self.form @ monomials))


@dataclass(frozen=True, eq=False)
class Plane(Stored):
    normal: Floats
    offset: float

    @classmethod
    def halving(cls, coordinates: Floats, weights: Floats) -> Self:
        """Across the points' longest axis, and through a gap if they form two clumps."""
        centre, scale = centre_and_scale(coordinates, weights)
        normal = np.linalg.svd(scale)[0][:, 0]
        positions, offset = normal @ coordinates, float(normal @ centre)
        for _ in range(5):
            sides = positions > offset
            means = np.bincount(sides, weights * positions) / np.bincount(sides, weights)
            offset = float(means.mean())
        return cls(normal, offset)

    def is_above(self, coordinates: Floats) -> NDArray[np.bool_]:
        return np.asarray(self.normal @ coordinates > self.offset)


@dataclass(frozen=True, eq=False)
class Halves(Stored):
    plane: Plane
    below: "Quartic | Halves"
    above: "Quartic | Halves"

    def at(self, coordinates: Floats) -> Floats:
        is_above, values = self.plane.is_above(coordinates), np.empty(coordinates.shape[1])
        for half, is_inside in ((self.below, ~is_above), (self.above, is_above)):
            values[is_inside] = half.at(coordinates.compress(is_inside, axis=1))
        return values


def centre_and_scale(coordinates: Floats, weights: Floats) -> tuple[Floats, Floats]:
    centre = coordinates @ weights
    return centre, triangular(((coordinates - centre[:, None]) * np.sqrt(weights))[None])[0]


def low_monomials(coordinates: Floats) -> Floats:
    """The products of every pair from 1 and the coordinates."""
    linear = np.vstack([np.ones(coordinates.shape[1]), coordinates])
    return np.concatenate([row * linear[index:] for index, row in enumerate(linear)])


@cache
def factors_of_terms(n_dim: int) -> tuple[list[int], list[int]]:
    """For each monomial of degree up to four, two `low_monomials` whose product it is."""
    pairs = list(combinations_with_replacement(range(n_dim + 1), 2))
    terms = list(combinations_with_replacement(range(n_dim + 1), 4))
    return [pairs.index(term[:2]) for term in terms], [pairs.index(term[2:]) for term in terms]
