"""Arbitrary approximations for Hypothesis, and a dense grid as the obvious version of one."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st
from scipy.special import logsumexp

import defer
from defer._core.tree import tree_from_arrays

LEAF = -1
INTERVALS = [(0.0, 1.0), (-3.0, 6.0), (-1.0, 0.5), (1e-22, 4e-22), (-2e9, 1e9)]

log_densities = st.one_of(st.floats(-4, 4), st.sampled_from([0.0, -math.inf, -2000.0]))
# Thirds and halves make cuts in different cells coincide.
shares = st.one_of(st.sampled_from([1 / 3, 1 / 2, 2 / 3]), st.floats(0.01, 0.99))


def from_nodes(bounds, nodes, names=None):
    """An approximation from (axis, cut) and (LEAF, log density) pairs in pre-order."""
    lower, upper = np.array(bounds, dtype=float).T.copy()
    axes, values = zip(*nodes, strict=True)
    tree = tree_from_arrays(lower, upper, np.array(axes, np.int8), np.array(values, float))
    return defer.Approximation._of(tree, names, 0)


def steps(*log_values, names=None):
    """Equal steps on [0, 1]."""
    n, nodes = len(log_values), []
    for index, value in enumerate(log_values[:-1]):
        nodes += [(0, (index + 1) / n), (LEAF, value)]
    return from_nodes([(0, 1)], [*nodes, (LEAF, log_values[-1])], names)


def boxes(min_dim=1):
    return st.lists(st.sampled_from(INTERVALS), min_size=min_dim, max_size=4)


@st.composite
def arbitrary_trees(draw, bounds, values):
    nodes, pending = [], [(np.array(bounds, dtype=float), draw(st.integers(0, 16)))]
    while pending:
        box, n_cuts = pending.pop()
        if n_cuts == 0:
            nodes.append((LEAF, draw(values)))
            continue
        axis = draw(st.integers(0, len(box) - 1))
        low, high = box[axis]
        cut = low + draw(shares) * (high - low)
        if not low < cut < high:
            pending.append((box, 0))
            continue
        below, above, n_below = box.copy(), box.copy(), draw(st.integers(0, n_cuts - 1))
        below[axis, 1] = above[axis, 0] = cut
        nodes.append((axis, cut))
        pending += [(above, n_cuts - 1 - n_below), (below, n_below)]
    return from_nodes(bounds, nodes)


@st.composite
def grown_trees(draw, bounds, has_zeros):
    low, high = np.array(bounds).T
    peak = np.array([draw(shares) for _ in bounds])
    radius = draw(st.sampled_from([0.6, math.inf])) if has_zeros else math.inf

    def log_density(x):
        distance = np.linalg.norm((x - low) / (high - low) - peak, axis=1)
        return np.where(distance < radius, -20 * distance**2, -np.inf)

    sampler = defer.Sampler(bounds, rng=0)
    for _ in range(draw(st.integers(1, 6))):
        sampler.tell(log_density(sampler.ask()))
    return sampler.approximation()


@st.composite
def approximations(draw, bounds=None, *, min_dim=1, has_zeros=True):
    """Those with some mass."""
    bounds = draw(boxes(min_dim)) if bounds is None else bounds
    values = log_densities if has_zeros else log_densities.filter(math.isfinite)
    trees = st.one_of(arbitrary_trees(bounds, values), grown_trees(bounds, has_zeros))
    return draw(trees.filter(lambda approx: approx.log_z > -math.inf))


@st.composite
def positions(draw, approx, axis):
    """A coordinate in the box, as often as not on a face of a cell."""
    low, high = approx.bounds[axis]
    faces = faces_of(approx)[axis].tolist()
    return draw(st.one_of(st.sampled_from(faces), shares.map(lambda s: low + s * (high - low))))


@st.composite
def sub_boxes(draw, approx):
    limits = []
    for axis in range(approx.n_dim):
        ends = st.one_of(positions(approx, axis), st.sampled_from([-math.inf, math.inf]))
        pairs = st.lists(ends, min_size=2, max_size=2, unique=True).map(sorted)
        limits.append(draw(st.one_of(st.just([-math.inf, math.inf]), pairs)))
    return np.array(limits)


@st.composite
def some_axes(draw, n_dim, *, least=1, most=None):
    order = draw(st.permutations(range(n_dim)))
    return order[: draw(st.integers(least, n_dim if most is None else most))]


def faces_of(*approximations):
    corners = np.vstack([corner for each in approximations for corner in each.cells()[:2]])
    return [np.unique(column) for column in corners.T]


@dataclass
class DenseGrid:
    """A log density for each box of a full grid."""

    edges: list
    log_density: np.ndarray

    @classmethod
    def of(cls, approx, edges=None):
        """Painted from `cells()`, on edges that include every face between their two ends."""
        edges = faces_of(approx) if edges is None else edges
        log_density = np.full([len(each) - 1 for each in edges], -np.inf)
        for lower, upper, value, _ in zip(*approx.cells(), strict=True):
            inside = [
                (low <= each[:-1]) & (each[1:] <= high)
                for each, low, high in zip(edges, lower, upper, strict=True)
            ]
            log_density[np.ix_(*inside)] = value
        return cls(edges, log_density)

    def log_volume(self, axes):
        sides = np.ix_(*(np.log(np.diff(each)) for each in self.edges))
        return functools.reduce(np.add, (sides[axis] for axis in axes), 0.0)

    @property
    def log_mass(self):
        return self.log_density + self.log_volume(range(len(self.edges)))

    @property
    def log_z(self):
        return logsumexp(self.log_mass)

    def marginal(self, axes):
        dropped = tuple(axis for axis in range(len(self.edges)) if axis not in axes)
        terms = (self.log_density + self.log_volume(dropped)).transpose(*axes, *dropped)
        summed = logsumexp(terms.reshape(*terms.shape[: len(axes)], -1), axis=-1)
        return DenseGrid([self.edges[axis] for axis in axes], summed)

    def conditional(self, values):
        index = tuple(
            np.count_nonzero(each[1:-1] <= values[axis]) if axis in values else slice(None)
            for axis, each in enumerate(self.edges)
        )
        edges = [each for axis, each in enumerate(self.edges) if axis not in values]
        return DenseGrid(edges, self.log_density[index])


def clipped_grid(approx, limits):
    """None if the overlap with the box has no volume."""
    edges = [np.unique(np.clip(f, *pair)) for f, pair in zip(faces_of(approx), limits, strict=True)]
    return DenseGrid.of(approx, edges) if all(len(each) > 1 for each in edges) else None


def assert_same_function(approx, grid):
    np.testing.assert_array_equal(approx.bounds, [each[[0, -1]] for each in grid.edges])
    for faces, edges in zip(faces_of(approx), grid.edges, strict=True):
        assert np.isin(faces, edges).all()
    painted = DenseGrid.of(approx, grid.edges).log_density
    np.testing.assert_allclose(painted, grid.log_density, rtol=1e-13, atol=1e-11)
    np.testing.assert_allclose(approx.log_z, grid.log_z, rtol=1e-13, atol=1e-11)
