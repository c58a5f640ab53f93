"""Passes over the leaves of a tree: the cells themselves, and their moments."""

from libc.math cimport INFINITY, NAN, exp, isnan, nextafter, tanh

from .mass_sum cimport Mass, log_ratio
from .tree cimport (
    MAX_AXES,
    Tree,
    Walk,
    descend_to_leaf,
    end_walk,
    leaf_log_probability,
    leaf_mass,
    next_leaf,
    start_walk,
)
from .typedefs cimport mass_t

import numpy as np


cdef class LeafReader:
    """Reads the cells of a tree in pre-order, as many at a time as the caller has room for."""

    cdef Tree tree
    cdef Walk walk
    cdef Py_ssize_t n_left

    def __cinit__(self, Tree tree not None):
        self.tree, self.n_left = tree, tree.n_cells
        start_walk(&self.walk, tree)
        descend_to_leaf(&self.walk)

    def __dealloc__(self):
        end_walk(&self.walk)

    def read(self, size_t max_cells):
        """Lower and upper corners, log densities and log probabilities of the next cells."""
        cdef Py_ssize_t row, n = min(max_cells, <size_t>self.n_left)
        cdef int axis, n_dim = self.tree.n_dim
        arrays = np.empty((n, n_dim)), np.empty((n, n_dim)), np.empty(n), np.empty(n)
        cdef double[:, ::1] lower = arrays[0], upper = arrays[1]
        cdef double[::1] log_density = arrays[2], log_probability = arrays[3]
        self.n_left -= n
        with nogil:
            for row in range(n):
                for axis in range(n_dim):
                    lower[row, axis], upper[row, axis] = self.walk.low[axis], self.walk.high[axis]
                log_density[row] = self.walk.nodes[self.walk.node].value
                log_probability[row] = (
                    leaf_log_probability(&self.walk, self.tree)
                    if log_density[row] > -INFINITY else -INFINITY
                )
                next_leaf(&self.walk)
        return arrays


def moments_about(Tree tree not None, const double[::1] origin):
    """The mean and covariance of (x - origin) / width, spread within the cells included.

    The covariance keeps its digits if `origin` is near the mean. The tree must have mass.
    """
    cdef int i, j, n_dim = tree.n_dim
    if origin.shape[0] != n_dim:
        raise ValueError(f"origin needs {n_dim} coordinates")
    cdef mass_t first[MAX_AXES]
    # Too large for the stack of a thread on some systems.
    cdef unsigned char[::1] room = np.zeros(n_dim * n_dim * sizeof(mass_t), np.uint8)
    cdef mass_t* second = <mass_t*>&room[0]
    cdef double offset[MAX_AXES]
    cdef double probability, side
    cdef Walk walk
    with nogil:
        for i in range(n_dim):
            first[i] = 0
        start_walk(&walk, tree)
        descend_to_leaf(&walk)
        while True:
            probability = exp(leaf_log_probability(&walk, tree))
            if probability > 0:
                for i in range(n_dim):
                    side = (walk.high[i] - walk.low[i]) * walk.per_width[i]
                    offset[i] = (walk.low[i] - origin[i]) * walk.per_width[i] + side / 2
                    first[i] += probability * offset[i]
                    second[i * n_dim + i] += probability * side * side / 12
                    for j in range(i + 1):
                        second[i * n_dim + j] += probability * offset[i] * offset[j]
            if not next_leaf(&walk):
                break
        end_walk(&walk)

    mean, cov = np.empty(n_dim), np.empty((n_dim, n_dim))
    for i in range(n_dim):
        mean[i] = first[i]
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = second[i * n_dim + j] - first[i] * first[j]
    return mean, cov


def entropy(Tree tree not None):
    """The differential entropy in nats. The tree must have mass."""
    cdef mass_t total = 0
    cdef Mass mass
    cdef double log_probability
    cdef Walk walk
    with nogil:
        start_walk(&walk, tree)
        descend_to_leaf(&walk)
        while True:
            mass = leaf_mass(&walk)
            if mass.log_density > -INFINITY:
                log_probability = log_ratio(mass, tree.total)
                total += exp(log_probability) * (mass.log_volume - log_probability)
            if not next_leaf(&walk):
                break
        end_walk(&walk)
    return <double>total + tree.log_box_volume


def densest_centre(Tree tree not None):
    """The centre of the first cell of highest density."""
    result = np.empty(tree.n_dim)
    cdef double[::1] centre = result
    cdef double highest = -INFINITY
    cdef int axis
    cdef Walk walk
    with nogil:
        start_walk(&walk, tree)
        descend_to_leaf(&walk)
        while True:
            if walk.nodes[walk.node].value > highest:
                highest = walk.nodes[walk.node].value
                for axis in range(tree.n_dim):
                    centre[axis] = walk.low[axis] + (walk.high[axis] - walk.low[axis]) / 2
            if not next_leaf(&walk):
                break
        end_walk(&walk)
    return result


def coarseness(Tree tree not None, Py_ssize_t n_picks):
    """Over cells picked evenly by mass, the mean of a sum over axes of tanh²(half a jump).

    A jump is that of the log density across the middle of a face, and an axis has the mean of its
    faces inside the box. With none, nothing shows how the function varies, and it counts 1.
    The tree must have mass.
    """
    if n_picks < 1:
        raise ValueError("at least one cell must be picked")
    cdef int axis, side, n_faces, n_dim = tree.n_dim
    cdef Py_ssize_t k, n = 0, n_picked = 0, n_due
    cdef double passed = 0, own, total = 0
    cdef double[:, ::1] values = np.empty((n_picks, 2))  # a cell's log density, and its picks
    beyond = np.empty((n_picks, n_dim, 2, n_dim))
    cdef double[:, :, :, ::1] points = beyond
    cdef Walk walk
    with nogil:
        start_walk(&walk, tree)
        descend_to_leaf(&walk)
        while True:
            if walk.nodes[walk.node].value > -INFINITY:
                passed += exp(leaf_log_probability(&walk, tree))
            n_due = min(<Py_ssize_t>(passed * n_picks + 0.5), n_picks)
            if n_due > n_picked:
                values[n, 0], values[n, 1] = walk.nodes[walk.node].value, n_due - n_picked
                for axis in range(n_dim):
                    own = walk.low[axis] + (walk.high[axis] - walk.low[axis]) / 2
                    for k in range(n_dim):
                        points[n, k, 0, axis] = points[n, k, 1, axis] = own
                    # A cell has its lower faces. NaN stands for a face of the box.
                    own = nextafter(walk.low[axis], -INFINITY)
                    points[n, axis, 0, axis] = own if walk.low[axis] > tree.low[axis] else NAN
                    own = walk.high[axis]
                    points[n, axis, 1, axis] = own if own < tree.high[axis] else NAN
                n, n_picked = n + 1, n_due
            if not next_leaf(&walk):
                break
        end_walk(&walk)
    cdef double[::1] across = tree.lookup(beyond[:n].reshape(-1, n_dim))
    cdef double jump
    for k in range(n):
        for axis in range(n_dim):
            own, n_faces = 0, 0
            for side in range(2):
                jump = across[(k * n_dim + axis) * 2 + side] - values[k, 0]
                if not isnan(jump):
                    own, n_faces = own + tanh(jump / 2) ** 2, n_faces + 1
            total += values[k, 1] * (own / n_faces if n_faces else 1)
    return total / max(n_picked, 1)
