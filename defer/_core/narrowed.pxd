# A Walk whose box has been narrowed visits only the part of its tree inside that box, provided
# that it calls `settle` after each move. An axis may be narrowed to a single value.

from .tree cimport LEAF, Node, Walk


cdef inline Py_ssize_t deepest_around(
    const Node* nodes, Py_ssize_t node, const double* low, const double* high
) noexcept nogil:
    """From `node` down to the first that is a leaf, or whose cut passes through the box."""
    while nodes[node].axis != LEAF:
        if low[nodes[node].axis] >= nodes[node].value:
            node = nodes[node].upper
        elif high[nodes[node].axis] <= nodes[node].value:
            node += 1
        else:
            break
    return node


cdef inline void narrow(Walk* walk, const double* low, const double* high) noexcept nogil:
    cdef int axis
    for axis in range(walk.n_dim):
        walk.low[axis], walk.high[axis] = low[axis], high[axis]


cdef inline const Node* settle(Walk* walk) noexcept nogil:
    walk.node = deepest_around(walk.nodes, walk.node, walk.low, walk.high)
    return &walk.nodes[walk.node]
