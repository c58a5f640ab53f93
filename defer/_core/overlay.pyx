"""Two trees laid over each other. The overlay's cells are visited and never stored."""

cimport cython
from libc.math cimport INFINITY, exp
from libc.stdlib cimport free, malloc

from .interrupts cimport poll_signals
from .narrowed cimport deepest_around, narrow, settle
from .tree cimport (
    LEAF,
    Node,
    Tree,
    Walk,
    descend,
    end_walk,
    leaf_log_probability,
    skip,
    start_walk,
)
from .typedefs cimport mass_t, out_of_memory


def kl_divergence(Tree p not None, Tree q not None, Py_ssize_t max_cells):
    """KL(p || q) in nats, or None if the overlay has more than `max_cells` cells where p > 0.

    The boxes may differ; q is zero outside its own.
    """
    if p.n_dim != q.n_dim or p.log_z == -INFINITY or q.log_z == -INFINITY:
        raise ValueError("the trees must have mass, and the same number of axes")
    cdef Overlay overlay = Overlay(p, q)
    cdef double divergence
    with nogil:
        divergence = overlay.divergence(max_cells)
    return None if overlay.n_cells > max_cells else max(divergence, 0.0)


@cython.final
@cython.internal
cdef class Overlay:
    cdef Tree p, q
    cdef Walk p_walk
    cdef Walk q_walk            # narrowed to the current leaf of p
    cdef Py_ssize_t* around     # by depth in p, the deepest node of q that covers p's node
    cdef double* upper_shares   # by frame of q_walk, its upper side's share of that leaf
    cdef Py_ssize_t n_cells

    def __cinit__(self, Tree p not None, Tree q not None):
        self.p, self.q = p, q
        start_walk(&self.p_walk, p)
        start_walk(&self.q_walk, q)
        self.around = <Py_ssize_t*>malloc((p.depth + 1) * sizeof(Py_ssize_t))
        self.upper_shares = <double*>malloc((q.depth + 1) * sizeof(double))
        if self.around == NULL or self.upper_shares == NULL:
            out_of_memory()

    def __dealloc__(self):
        end_walk(&self.p_walk)
        end_walk(&self.q_walk)
        free(self.around)
        free(self.upper_shares)

    cdef double divergence(self, Py_ssize_t max_cells) except? -1 nogil:
        cdef Walk* walk = &self.p_walk
        cdef Py_ssize_t depth, n_before, work = 0
        cdef mass_t total = 0
        cdef double log_ratio
        while self.n_cells <= max_cells:
            depth = walk.n_frames
            self.around[depth] = deepest_around(
                self.q.nodes, self.around[depth - 1] if depth else 0, walk.low, walk.high
            )
            if walk.nodes[walk.node].axis != LEAF:
                descend(walk)
                continue
            if walk.nodes[walk.node].value > -INFINITY:
                n_before = self.n_cells
                log_ratio = self.mean_log_ratio()
                # Before the product: a probability that underflows is still positive.
                if log_ratio == INFINITY:
                    return INFINITY
                total += exp(leaf_log_probability(walk, self.p)) * log_ratio
                # In a very deep q, finding the leaf's cells costs more than visiting them.
                poll_signals(&work, self.n_cells - n_before + self.q.depth // 16)
            if not skip(walk):
                break
        return <double>total + (relative_log_z(self.q) - relative_log_z(self.p))

    cdef double mean_log_ratio(self) noexcept nogil:
        """The mean of log(p / q) over the current leaf of p, each taken from its reference."""
        cdef const Walk* leaf = &self.p_walk
        cdef Walk* walk = &self.q_walk
        cdef double log_p = leaf.nodes[leaf.node].value - self.p.total.log_density
        cdef double low, high, share = 1, mean = 0
        cdef const Node* node
        cdef int axis
        for axis in range(leaf.n_dim):
            if leaf.low[axis] < self.q.low[axis] or leaf.high[axis] > self.q.high[axis]:
                return INFINITY
        narrow(walk, leaf.low, leaf.high)
        walk.node = self.around[leaf.n_frames]
        while True:
            node = settle(walk)
            if node.axis != LEAF:
                low, high = walk.low[node.axis], walk.high[node.axis]
                self.upper_shares[walk.n_frames] = share * ((high - node.value) / (high - low))
                share *= (node.value - low) / (high - low)
                descend(walk)
                continue
            if node.value == -INFINITY:
                return INFINITY
            mean += share * (log_p - (node.value - self.q.total.log_density))
            self.n_cells += 1
            if not skip(walk):
                return mean
            share = self.upper_shares[walk.n_frames - 1]


cdef inline double relative_log_z(Tree tree) noexcept nogil:
    """Log Z, less the reference log density."""
    return tree.total.log_volume + tree.log_box_volume
