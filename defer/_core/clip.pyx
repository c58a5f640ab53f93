"""The part of a tree inside a sub-box or on a slice, and the share of the mass in a sub-box."""

from libc.math cimport INFINITY, fmax, fmin, log

from .mass_sum cimport Mass, MassSum, add_mass, empty_sum, total_mass
from .narrowed cimport narrow, settle
from .tree cimport (
    LEAF,
    MAX_AXES,
    Node,
    Tree,
    TreeBuilder,
    Walk,
    add_node,
    descend,
    end_walk,
    skip,
    start_walk,
)

cdef enum Overlap:
    APART
    PARTLY
    INSIDE


def clip(Tree tree not None, const double[::1] lower, const double[::1] upper, list axes not None):
    """The tree within a sub-box, over `axes` in that order. Other axes need lower == upper."""
    cdef int axis
    cdef int new_axis[MAX_AXES]
    cdef double low[MAX_AXES]
    cdef double high[MAX_AXES]
    if not lower.shape[0] == upper.shape[0] == tree.n_dim:
        raise ValueError(f"the sub-box needs {tree.n_dim} axes")
    if not len(axes) == len(set(axes) & set(range(tree.n_dim))):
        raise ValueError(f"the axes must be different ones of the tree's, not {axes}")
    for axis in range(tree.n_dim):
        if not tree.low[axis] <= lower[axis] <= upper[axis] <= tree.high[axis]:
            raise ValueError(f"the sub-box leaves the tree's box on axis {axis}")
        if axis in axes:
            new_axis[axis] = axes.index(axis)
            low[new_axis[axis]], high[new_axis[axis]] = lower[axis], upper[axis]
        elif lower[axis] < upper[axis]:
            raise ValueError(f"axis {axis} is neither kept nor fixed")

    cdef TreeBuilder builder = TreeBuilder()
    cdef const Node* node
    cdef Walk walk
    start_walk(&walk, tree)
    try:
        with nogil:
            narrow(&walk, &lower[0], &upper[0])
            while True:
                node = settle(&walk)
                if node.axis != LEAF:
                    add_node(builder, new_axis[node.axis], node.value)
                    descend(&walk)
                    continue
                add_node(builder, LEAF, node.value)
                if not skip(&walk):
                    break
    finally:
        end_walk(&walk)
    return builder.finish(len(axes), low, high)


def log_probability_within(Tree tree not None, const double[::1] lower, const double[::1] upper):
    """Log of the share of the mass between the limits, which may be infinite."""
    if not lower.shape[0] == upper.shape[0] == tree.n_dim:
        raise ValueError(f"the sub-box needs {tree.n_dim} axes")
    cdef const double* log_probabilities = tree.log_probabilities()
    cdef const double* low = &lower[0]
    cdef const double* high = &upper[0]
    cdef MassSum masses = empty_sum()
    cdef double log_probability
    cdef Overlap overlap
    cdef Walk walk
    with nogil:
        start_walk(&walk, tree)
        while True:
            log_probability = log_probabilities[walk.node]
            overlap = APART if log_probability == -INFINITY else overlap_with(&walk, low, high)
            if overlap == INSIDE:
                add_mass(&masses, Mass(log_probability, 0))
            elif overlap == PARTLY:
                if walk.nodes[walk.node].axis != LEAF:
                    descend(&walk)
                    continue
                add_mass(&masses, Mass(log_probability, log_share_within(&walk, low, high)))
            if not skip(&walk):
                break
        end_walk(&walk)
    cdef Mass total = total_mass(&masses)
    return fmin(total.log_density + total.log_volume, 0)


cdef inline Overlap overlap_with(
    const Walk* walk, const double* low, const double* high
) noexcept nogil:
    cdef Overlap overlap = INSIDE
    cdef int axis
    for axis in range(walk.n_dim):
        if not max(low[axis], walk.low[axis]) < min(high[axis], walk.high[axis]):
            return APART
        if low[axis] > walk.low[axis] or high[axis] < walk.high[axis]:
            overlap = PARTLY
    return overlap


cdef inline double log_share_within(
    const Walk* walk, const double* low, const double* high
) noexcept nogil:
    cdef double log_share = 0, side, common
    cdef int axis
    for axis in range(walk.n_dim):
        side = walk.high[axis] - walk.low[axis]
        common = fmin(high[axis], walk.high[axis]) - fmax(low[axis], walk.low[axis])
        if common < side:
            log_share += log(common / side)
    return log_share
