from libc.math cimport INFINITY, log
from libc.stdlib cimport free, malloc

from .mass_sum cimport Mass, log_ratio
from .typedefs cimport check, index_t, out_of_memory

cdef enum:
    LEAF = -1
    MAX_AXES = 100  # more than the partition's loop takes, since a tree may be fitted to draws

# Nodes lie in pre-order: a branch, all of its lower side, then all of its upper side.
cdef struct Node:
    double value        # a branch's cut, strictly inside its box; a leaf's log density
    index_t upper       # a branch's child at or above the cut; its lower child is the next node
    index_t axis        # LEAF for a leaf


# A piecewise-constant function on a box, in the user's coordinates. Immutable.
cdef class Tree:
    cdef readonly int n_dim
    cdef readonly Py_ssize_t n_nodes, n_cells
    cdef readonly Py_ssize_t depth      # most branches above any leaf
    cdef readonly double log_z
    cdef Node* nodes
    cdef double low[MAX_AXES]
    cdef double high[MAX_AXES]
    cdef double log_box_volume
    cdef Mass total                     # with the volume as a share of the box
    cdef object subtree_cache

    cdef const double* log_probabilities(self) except NULL


# The only way to make a Tree: add its nodes in pre-order, and have them checked.
cdef class TreeBuilder:
    cdef Node* nodes
    cdef Py_ssize_t n_nodes, capacity

    cdef int reserve(self, Py_ssize_t capacity) except -1 nogil
    cdef Tree finish(self, int n_dim, const double* low, const double* high)


cdef inline int add_node(TreeBuilder builder, int axis, double value) except -1 nogil:
    if builder.n_nodes == builder.capacity:
        builder.reserve(2 * builder.capacity + 64)
    builder.nodes[builder.n_nodes] = Node(value, 0, axis)
    builder.n_nodes += 1
    return 0


cdef struct Frame:
    index_t branch
    bint on_upper_side
    double replaced_face

# A pre-order visit of a tree that keeps the box of the current node.
cdef struct Walk:
    const Node* nodes
    Py_ssize_t node
    int n_dim
    double low[MAX_AXES]
    double high[MAX_AXES]
    double per_width[MAX_AXES]  # 1 / the width of the tree's box
    Py_ssize_t n_frames, max_frames
    Frame* frames               # the branches above the current node


cdef inline int start_walk(Walk* walk, Tree tree) except -1 nogil:
    """Stand at the root. Pair it with `end_walk`."""
    cdef int axis
    walk.frames = <Frame*>malloc((tree.depth + 1) * sizeof(Frame))
    if walk.frames == NULL:
        return out_of_memory()
    walk.nodes, walk.node, walk.n_dim = tree.nodes, 0, tree.n_dim
    walk.n_frames, walk.max_frames = 0, tree.depth + 1
    for axis in range(tree.n_dim):
        walk.low[axis], walk.high[axis] = tree.low[axis], tree.high[axis]
        walk.per_width[axis] = 1 / (tree.high[axis] - tree.low[axis])
    return 0


cdef inline void end_walk(Walk* walk) noexcept nogil:
    free(walk.frames)


cdef inline void descend(Walk* walk) noexcept nogil:
    """From a branch to its lower child."""
    cdef const Node* branch = &walk.nodes[walk.node]
    check(walk.n_frames < walk.max_frames and 0 <= branch.axis < walk.n_dim)
    walk.frames[walk.n_frames] = Frame(<index_t>walk.node, False, walk.high[branch.axis])
    walk.n_frames += 1
    walk.high[branch.axis] = branch.value
    walk.node += 1


cdef inline bint skip(Walk* walk) noexcept nogil:
    """To the node after the current subtree. False if there is none."""
    cdef Frame* frame
    cdef const Node* branch
    while walk.n_frames > 0:
        frame = &walk.frames[walk.n_frames - 1]
        branch = &walk.nodes[frame.branch]
        if not frame.on_upper_side:
            walk.high[branch.axis] = frame.replaced_face
            frame.on_upper_side, frame.replaced_face = True, walk.low[branch.axis]
            walk.low[branch.axis] = branch.value
            walk.node = branch.upper
            return True
        walk.low[branch.axis] = frame.replaced_face
        walk.n_frames -= 1
    return False


cdef inline void descend_to_leaf(Walk* walk) noexcept nogil:
    while walk.nodes[walk.node].axis != LEAF:
        descend(walk)


cdef inline bint next_leaf(Walk* walk) noexcept nogil:
    if not skip(walk):
        return False
    descend_to_leaf(walk)
    return True


cdef inline double log_volume_share(const Walk* walk, const bint* is_ignored) noexcept nogil:
    """Log of the current box's volume over that of the tree's. With NULL, no axis is ignored."""
    cdef int axis
    cdef double share = 1, log_share = 0
    for axis in range(walk.n_dim):
        if is_ignored == NULL or not is_ignored[axis]:
            share *= (walk.high[axis] - walk.low[axis]) * walk.per_width[axis]
    if share > 1e-300:
        return log(share)
    for axis in range(walk.n_dim):
        if is_ignored == NULL or not is_ignored[axis]:
            log_share += log(walk.high[axis] - walk.low[axis]) + log(walk.per_width[axis])
    return log_share


cdef inline Mass leaf_mass(const Walk* walk) noexcept nogil:
    cdef double log_density = walk.nodes[walk.node].value
    # Most cells of a tree that was fitted to draws are empty, and need no volume.
    return Mass(log_density, log_volume_share(walk, NULL) if log_density > -INFINITY else 0)


cdef inline double leaf_log_probability(const Walk* walk, Tree tree) noexcept nogil:
    """The tree must have mass."""
    return log_ratio(leaf_mass(walk), tree.total)
