"""The tree behind every approximation: a binary space partition with a log density a leaf."""

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_MIN
from libc.math cimport NAN, exp, fmax, fmin, isfinite, isnan, log1p
from libc.stdint cimport int8_t
from libc.stdlib cimport realloc

from .mass_sum cimport MassSum, add_mass, empty_sum, total_mass
from .typedefs cimport MAX_CELLS

import numpy as np

cnp.import_array()

cdef enum:
    LANES = 8   # searches in flight at once, so that their cache misses overlap


cdef class TreeBuilder:
    def __dealloc__(self):
        free(self.nodes)

    cdef int reserve(self, Py_ssize_t capacity) except -1 nogil:
        capacity = min(capacity, 2 * <Py_ssize_t>MAX_CELLS)
        if capacity <= self.n_nodes:
            return out_of_memory()
        cdef Node* nodes = <Node*>realloc(self.nodes, capacity * sizeof(Node))
        if nodes == NULL:
            return out_of_memory()
        self.nodes, self.capacity = nodes, capacity
        return 0

    cdef Tree finish(self, int n_dim, const double* low, const double* high):
        """Hand the nodes to a new Tree, or raise ValueError if they do not make one."""
        if not 1 <= n_dim <= MAX_AXES:
            raise ValueError(f"a tree has 1 to {MAX_AXES} axes, not {n_dim}")
        cdef Tree tree = Tree.__new__(Tree, BUILDER_KEY)
        cdef int axis
        tree.n_dim = n_dim
        for axis in range(n_dim):
            if not DBL_MIN <= high[axis] - low[axis] < INFINITY:
                raise ValueError(f"axis {axis} of the tree has no finite, positive width")
            tree.low[axis], tree.high[axis] = low[axis], high[axis]
            tree.log_box_volume += log(high[axis] - low[axis])
        tree.nodes, tree.n_nodes = self.nodes, self.n_nodes
        self.nodes, self.n_nodes, self.capacity = NULL, 0, 0

        cdef Walk walk
        cdef const char* fault
        tree.depth = tree.n_nodes   # until it is known
        start_walk(&walk, tree)
        with nogil:
            fault = link_and_weigh(tree, &walk)
        end_walk(&walk)
        if fault != NULL:
            raise ValueError(f"the tree is malformed: {fault.decode()}")
        return tree


cdef const char* link_and_weigh(Tree tree, Walk* walk) noexcept nogil:
    """Check each node, link the upper children and sum the masses. Returns the fault, if any."""
    cdef MassSum masses = empty_sum()
    cdef Py_ssize_t position
    cdef Node* node
    tree.depth = 0
    for position in range(tree.n_nodes):
        node = &tree.nodes[position]
        walk.node = position
        if node.axis != LEAF:
            if not 0 <= node.axis < tree.n_dim:
                return "a branch cuts an axis that does not exist"
            if not walk.low[node.axis] < node.value < walk.high[node.axis]:
                return "a cut lies outside its cell"
            descend(walk)
            continue
        if not node.value < INFINITY:
            return "a log density is NaN or +inf"
        add_mass(&masses, leaf_mass(walk))
        tree.n_cells += 1
        tree.depth = max(tree.depth, walk.n_frames)
        if skip(walk):
            tree.nodes[walk.frames[walk.n_frames - 1].branch].upper = <index_t>(position + 1)
        elif position + 1 < tree.n_nodes:
            return "nodes follow the last leaf"
        else:
            tree.total = total_mass(&masses)
            tree.log_z = tree.total.log_density + (tree.total.log_volume + tree.log_box_volume)
            return NULL
    return "a branch lacks a child"


cdef object BUILDER_KEY = object()


def tree_from_arrays(
    const double[::1] lower,
    const double[::1] upper,
    const int8_t[::1] axes,
    const double[::1] values,
):
    """The checked inverse of `Tree.to_arrays`."""
    if lower.shape[0] != upper.shape[0] or axes.shape[0] != values.shape[0]:
        raise ValueError("the tree is malformed: its arrays differ in length")
    if lower.shape[0] == 0 or axes.shape[0] == 0:
        raise ValueError("the tree is malformed: it is empty")
    cdef TreeBuilder builder = TreeBuilder()
    cdef Py_ssize_t node
    with nogil:
        builder.reserve(axes.shape[0])
        for node in range(axes.shape[0]):
            add_node(builder, axes[node], values[node])
    return builder.finish(<int>min(lower.shape[0], MAX_AXES + 1), &lower[0], &upper[0])


cdef class Tree:
    def __cinit__(self, key):
        if key is not BUILDER_KEY:
            raise TypeError("use tree_from_arrays to make a Tree")

    def __dealloc__(self):
        free(self.nodes)

    @property
    def lower(self):
        return np.array([self.low[axis] for axis in range(self.n_dim)])

    @property
    def upper(self):
        return np.array([self.high[axis] for axis in range(self.n_dim)])

    def to_arrays(self):
        """The box, then each node's axis (-1 for a leaf) and value in pre-order."""
        axes_array, values_array = np.empty(self.n_nodes, np.int8), np.empty(self.n_nodes)
        cdef int8_t[::1] axes = axes_array
        cdef double[::1] values = values_array
        cdef Py_ssize_t node
        with nogil:
            for node in range(self.n_nodes):
                axes[node], values[node] = <int8_t>self.nodes[node].axis, self.nodes[node].value
        return self.lower, self.upper, axes_array, values_array

    def lookup(self, const double[:, ::1] points, bint normalised=False):
        """The log density at each point: -inf outside the box, NaN for a NaN coordinate."""
        if points.shape[1] != self.n_dim:
            raise ValueError(f"points need {self.n_dim} coordinates, not {points.shape[1]}")
        result = np.empty(points.shape[0])
        cdef double[::1] values = result
        cdef Py_ssize_t row
        cdef double log_volume = self.total.log_volume + self.log_box_volume
        if points.shape[0] == 0:
            return result
        with nogil:
            search(self, &points[0, 0], points.shape[0], &values[0])
            if normalised:
                for row in range(values.shape[0]):
                    values[row] = (values[row] - self.total.log_density) - log_volume
        return result

    cdef const double* log_probabilities(self) except NULL:
        """By node, the log of its subtree's share of the mass. Computed on first use."""
        with cython.critical_section(self):
            if self.subtree_cache is None:
                computed = subtree_log_probabilities(self)
                # That lets other threads in. One may have got here first, and be reading its copy.
                if self.subtree_cache is None:
                    self.subtree_cache = computed
            return <const double*>cnp.PyArray_DATA(self.subtree_cache)


cdef object subtree_log_probabilities(Tree tree):
    if not isfinite(tree.log_z):
        return np.full(tree.n_nodes, -INFINITY)
    result = np.empty(tree.n_nodes)
    cdef double[::1] shares = result
    cdef Py_ssize_t node
    cdef double larger, smaller
    cdef Walk walk
    with nogil:
        start_walk(&walk, tree)
        descend_to_leaf(&walk)
        while True:
            shares[walk.node] = leaf_log_probability(&walk, tree)
            if not next_leaf(&walk):
                break
        end_walk(&walk)
        for node in range(tree.n_nodes - 1, -1, -1):
            if tree.nodes[node].axis != LEAF:
                larger = fmax(shares[node + 1], shares[tree.nodes[node].upper])
                smaller = fmin(shares[node + 1], shares[tree.nodes[node].upper])
                shares[node] = larger
                if smaller > larger - 40:
                    shares[node] += log1p(exp(smaller - larger))
    return result


cdef inline bint is_outside(Tree tree, const double* point, double* value) noexcept nogil:
    cdef int axis
    cdef bint outside = False
    value[0] = -INFINITY
    for axis in range(tree.n_dim):
        if not tree.low[axis] <= point[axis] <= tree.high[axis]:
            outside = True
            if isnan(point[axis]):
                value[0] = NAN
    return outside


cdef void search(Tree tree, const double* points, Py_ssize_t n, double* values) noexcept nogil:
    cdef Py_ssize_t rows[LANES]
    cdef index_t at[LANES]
    cdef Py_ssize_t next_row = 0
    cdef int lane, n_busy = 0
    cdef index_t goes_up
    cdef const Node* node
    while True:
        while n_busy < LANES and next_row < n:
            if not is_outside(tree, points + next_row * tree.n_dim, &values[next_row]):
                rows[n_busy], at[n_busy] = next_row, 0
                n_busy += 1
            next_row += 1
        if n_busy == 0:
            return
        for lane in range(n_busy - 1, -1, -1):
            check(at[lane] < tree.n_nodes)
            node = &tree.nodes[at[lane]]
            if node.axis == LEAF:
                values[rows[lane]] = node.value
                n_busy -= 1
                rows[lane], at[lane] = rows[n_busy], at[n_busy]
            else:
                # A mask in place of a branch, which would be mispredicted half the time.
                goes_up = -<index_t>(points[rows[lane] * tree.n_dim + node.axis] >= node.value)
                at[lane] = (node.upper & goes_up) | ((at[lane] + 1) & ~goes_up)
