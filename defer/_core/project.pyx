"""The exact marginal of a tree.

One pass rewrites the tree as a sum of functions of the kept axes alone: a branch on a dropped axis
adds its two sides, and a branch on a kept axis stays, as a Cut. The sum is then made one tree from
the top down. Each of its boxes has a list of the cuts that cross it, and a floor: the sum of the
terms that are constant on it. Terms are only ever added, so the far tails keep their digits.
"""

cimport cython
from libc.math cimport INFINITY, fabs, log

from .blocks cimport Blocks, item, release, reserve
from .interrupts cimport poll_signals
from .mass_sum cimport Mass, MassSum, add_mass, empty_sum, total_mass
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
    log_volume_share,
    skip,
    start_walk,
)
from .typedefs cimport index_t

cdef enum:
    DROPPED = -1

# Cuts lie in pre-order. Each side of one is a constant plus any number of further cuts.
cdef struct Cut:
    double position
    double log_constant[2]  # by side, relative to the tree's reference density
    index_t end[2]          # by side, the first cut after it; the upper side starts at end[0]
    int axis                # of the marginal

# A side of a cut whose leaves are still being summed.
cdef struct OpenSide:
    MassSum constant
    Py_ssize_t depth        # of the side's node in the source
    index_t cut
    int side

# A run of cuts that are added together: `first`, the one at its end[1], and so on up to `end`.
cdef struct Terms:
    index_t first, end

# A branch of the marginal above the current box.
cdef struct Split:
    MassSum floor
    Py_ssize_t first, end   # its part of `crossing`
    double position, replaced_face
    int axis
    bint on_upper_side


def project(Tree tree not None, list axes not None, Py_ssize_t max_cells):
    """The integral over all but `axes`, or None if it has more than `max_cells` cells."""
    if not 0 < len(axes) == len(set(axes) & set(range(tree.n_dim))):
        raise ValueError(f"the axes must be different ones of the tree's, not {axes}")
    cdef Projection projection = Projection(tree, axes)
    cdef TreeBuilder builder = TreeBuilder()
    cdef bint fits
    with nogil:
        gather_cuts(projection)
        fits = write_nodes(projection, builder, max_cells)
    return builder.finish(projection.n_kept, projection.low, projection.high) if fits else None


cdef inline void* top(Blocks* stack, Py_ssize_t size, size_t item_size) except NULL nogil:
    """The last item of a stack of this size, which may have just grown."""
    if size > stack.capacity:
        reserve(stack, size, item_size)
    return item(stack, size - 1, item_size)


@cython.final
@cython.internal
cdef class Projection:
    cdef Tree tree
    cdef Walk walk
    cdef int n_kept
    cdef bint is_kept[MAX_AXES]
    cdef int new_axis[MAX_AXES]     # by axis of the source
    cdef double log_reference, log_dropped_volume
    cdef Blocks cuts                # the lower side of cut 0 is the whole function
    cdef Blocks open_sides, postponed, splits
    cdef Blocks crossing            # the lists of the boxes from the root to the current one
    cdef Py_ssize_t n_cuts, n_crossing, work

    # The current box of the marginal.
    cdef double low[MAX_AXES]
    cdef double high[MAX_AXES]
    cdef MassSum floor
    cdef Py_ssize_t n_across[MAX_AXES]  # by axis, the cuts that cross it
    cdef double most_central[MAX_AXES]  # and the position of the one nearest its middle

    def __cinit__(self, Tree tree not None, list axes not None):
        self.tree, self.n_kept = tree, len(axes)
        self.log_reference = tree.total.log_density if tree.log_z > -INFINITY else 0
        cdef int axis, kept
        for axis in range(tree.n_dim):
            if axis in axes:
                self.new_axis[axis] = kept = axes.index(axis)
                self.low[kept], self.high[kept] = tree.low[axis], tree.high[axis]
                self.is_kept[axis] = True
            else:
                self.new_axis[axis] = DROPPED
                self.log_dropped_volume += log(tree.high[axis] - tree.low[axis])
        start_walk(&self.walk, tree)

    def __dealloc__(self):
        end_walk(&self.walk)
        release(&self.cuts)
        release(&self.open_sides)
        release(&self.postponed)
        release(&self.splits)
        release(&self.crossing)


cdef inline Cut* cut_at(Projection self, index_t cut) noexcept nogil:
    return <Cut*>item(&self.cuts, cut, sizeof(Cut))


cdef int gather_cuts(Projection self) except -1 nogil:
    cdef Walk* walk = &self.walk
    cdef const Node* node
    cdef Py_ssize_t n_open = 1
    cdef OpenSide* current = open_cut(self, n_open, 0, 0)
    while True:
        node = &walk.nodes[walk.node]
        if node.axis != LEAF:
            descend(walk)
            if self.new_axis[node.axis] != DROPPED:
                n_open += 1
                current = open_cut(self, n_open, self.new_axis[node.axis], node.value)
            continue
        if node.value > -INFINITY:
            add_mass(&current.constant, Mass(node.value, log_volume_share(walk, self.is_kept)))
        skip(walk)
        while current.depth >= walk.n_frames:
            close_side(self, current)
            if current.side == 0 and current.depth > 0:
                current.side = 1
                current.constant = empty_sum()
                break
            n_open -= 1
            if n_open == 0:
                return 0
            current = <OpenSide*>item(&self.open_sides, n_open - 1, sizeof(OpenSide))


cdef inline OpenSide* open_cut(
    Projection self, Py_ssize_t n_open, int axis, double position
) except NULL nogil:
    self.n_cuts += 1
    cdef Cut* cut = <Cut*>top(&self.cuts, self.n_cuts, sizeof(Cut))
    cut.axis, cut.position = axis, position
    cdef OpenSide* side = <OpenSide*>top(&self.open_sides, n_open, sizeof(OpenSide))
    side.constant = empty_sum()
    side.depth, side.cut, side.side = self.walk.n_frames, <index_t>(self.n_cuts - 1), 0
    return side


cdef inline void close_side(Projection self, const OpenSide* side) noexcept nogil:
    cdef Cut* cut = cut_at(self, side.cut)
    cdef Mass constant = total_mass(&side.constant)
    cut.log_constant[side.side] = (constant.log_density - self.log_reference) + constant.log_volume
    cut.end[side.side] = <index_t>self.n_cuts


cdef bint write_nodes(Projection self, TreeBuilder builder, Py_ssize_t max_cells) except -1 nogil:
    """False if there are too many. Otherwise the current box ends as the whole one."""
    cdef Py_ssize_t first = 0, n_splits = 0, n_cells = 1
    cdef Split* split
    cdef Mass level
    cdef int axis
    self.floor = empty_sum()
    add_mass(&self.floor, Mass(cut_at(self, 0).log_constant[0], 0))
    add_terms(self, Terms(1, cut_at(self, 0).end[0]))
    while True:
        if self.n_crossing > first:
            n_cells += 1
            if n_cells > max_cells:
                return False
            axis = busiest_axis(self)
            n_splits += 1
            split = <Split*>top(&self.splits, n_splits, sizeof(Split))
            split.floor = self.floor
            split.first, split.end = first, self.n_crossing
            split.axis, split.position = axis, self.most_central[axis]
            split.on_upper_side, split.replaced_face = False, self.high[axis]
            add_node(builder, axis, split.position)
            self.high[axis] = split.position
        else:
            level = total_mass(&self.floor)
            level.log_volume += self.log_dropped_volume
            add_node(builder, LEAF, self.log_reference + (level.log_density + level.log_volume))
            while True:
                if n_splits == 0:
                    return True
                split = <Split*>item(&self.splits, n_splits - 1, sizeof(Split))
                if not split.on_upper_side:
                    break
                self.low[split.axis] = split.replaced_face
                n_splits -= 1
            self.high[split.axis] = split.replaced_face
            split.on_upper_side, split.replaced_face = True, self.low[split.axis]
            self.low[split.axis] = split.position
        first = split.end
        inherit(self, split)


cdef inline int busiest_axis(Projection self) noexcept nogil:
    """Any crossing cut leads to the same cells. This axis copies the fewest to both sides."""
    cdef int axis, busiest = 0
    for axis in range(1, self.n_kept):
        if self.n_across[axis] > self.n_across[busiest]:
            busiest = axis
    return busiest


cdef inline int inherit(Projection self, const Split* split) except -1 nogil:
    """Set the floor and the crossing cuts of the current box from those of its parent."""
    cdef Py_ssize_t row
    cdef index_t cut
    cdef int axis
    self.floor, self.n_crossing = split.floor, split.end
    for axis in range(self.n_kept):
        self.n_across[axis] = 0
    for row in range(split.first, split.end):
        cut = (<index_t*>item(&self.crossing, row, sizeof(index_t)))[0]
        add_terms(self, Terms(cut, cut + 1))
    return 0


cdef inline int add_terms(Projection self, Terms terms) except -1 nogil:
    """List the cuts that cross the current box. Of any other, add the side that holds the box."""
    cdef Py_ssize_t n_postponed = 0
    cdef const Cut* cut
    cdef int side
    while True:
        while terms.first >= terms.end:
            if n_postponed == 0:
                return 0
            n_postponed -= 1
            terms = (<Terms*>item(&self.postponed, n_postponed, sizeof(Terms)))[0]
        poll_signals(&self.work, 1)
        cut = cut_at(self, terms.first)
        if self.low[cut.axis] < cut.position < self.high[cut.axis]:
            list_as_crossing(self, terms.first, cut)
            terms.first = cut.end[1]
            continue
        if cut.end[1] < terms.end:
            n_postponed += 1
            (<Terms*>top(&self.postponed, n_postponed, sizeof(Terms)))[0] = Terms(
                cut.end[1], terms.end
            )
        side = self.low[cut.axis] >= cut.position
        add_mass(&self.floor, Mass(cut.log_constant[side], 0))
        terms = Terms(cut.end[0] if side else terms.first + 1, cut.end[side])


cdef inline int list_as_crossing(Projection self, index_t index, const Cut* cut) except -1 nogil:
    self.n_crossing += 1
    (<index_t*>top(&self.crossing, self.n_crossing, sizeof(index_t)))[0] = index
    # Splitting near the middle keeps the lists short where the cuts do not line up.
    cdef int axis = cut.axis
    cdef double middle = self.low[axis] + (self.high[axis] - self.low[axis]) / 2
    if (
        self.n_across[axis] == 0
        or fabs(cut.position - middle) < fabs(self.most_central[axis] - middle)
    ):
        self.most_central[axis] = cut.position
    self.n_across[axis] += 1
    return 0
