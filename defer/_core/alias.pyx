"""Constant-time draws from a tree: Walker's alias table over its cells."""

from libc.math cimport exp

from .tree cimport (
    Tree,
    Walk,
    descend_to_leaf,
    end_walk,
    leaf_log_probability,
    next_leaf,
    start_walk,
)
from .typedefs cimport check, index_t, mass_t, out_of_memory, prefetch
from .uniforms cimport Uniforms, next_uniform, seeded_uniforms

import mmap
from contextlib import suppress

import numpy as np

cdef enum:
    LAG = 32            # draws between the prefetch of a slot and its use
    CACHE_LINE = 64     # bytes

# Its cell's box follows it in memory: by axis, the lower and the upper face. So in up to three
# dimensions, a draw that keeps its slot's own cell reads a single cache line.
cdef struct Slot:
    double keep     # the chance that a draw of this slot takes its own cell
    index_t alias   # the cell that it takes otherwise

cdef struct Slots:
    char* first
    Py_ssize_t size, stride

# What passes between the three stages of the draws in flight.
cdef struct Pending:
    index_t pick        # a slot, chosen uniformly
    double coin         # decides between its own cell and its alias
    const double* box   # of the draw that was picked LAG draws earlier


cdef inline Slot* slot_at(Slots slots, index_t cell) noexcept nogil:
    check(0 <= cell < slots.size)
    return <Slot*>(slots.first + cell * slots.stride)


cdef inline double* box_at(Slots slots, index_t cell) noexcept nogil:
    return <double*>(slot_at(slots, cell) + 1)


cdef object fresh_pages(Py_ssize_t n_bytes):
    """Huge pages make random reads much faster, and memory that malloc reuses does not get them."""
    try:
        pages = mmap.mmap(-1, n_bytes, access=mmap.ACCESS_COPY)
    except OSError:
        out_of_memory()
    with suppress(AttributeError, OSError):     # not every system has them
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


cdef class AliasTable:
    """Holds the cells of positive probability, in pre-order. The tree must have mass."""

    cdef Slots slots
    cdef char[::1] memory
    cdef int n_dim

    def __cinit__(self, Tree tree not None):
        cdef Py_ssize_t n_bytes = sizeof(Slot) + 2 * tree.n_dim * sizeof(double)
        cdef Py_ssize_t half_line = CACHE_LINE // 2
        self.n_dim, self.slots.stride = tree.n_dim, (n_bytes + half_line - 1) & -half_line
        # Room left over by cells without mass is never touched, and so costs no memory.
        self.memory = fresh_pages(tree.n_cells * self.slots.stride)
        self.slots.first = &self.memory[0]
        cdef index_t[::1] waiting = np.empty(tree.n_cells, np.int32)
        with nogil:
            collect_cells(&self.slots, tree)
            pair_slots(self.slots, waiting)
        if self.slots.size == 0:
            raise ValueError("a tree without mass cannot be sampled")

    def probabilities(self):
        """The chance of drawing each held cell, as the table implies it."""
        cdef index_t cell, n = <index_t>self.slots.size
        cdef double[::1] shares = np.zeros(n)
        cdef const Slot* slot
        for cell in range(n):
            slot = slot_at(self.slots, cell)
            shares[cell] += slot.keep / n
            shares[slot.alias] += (1 - slot.keep) / n
        return np.asarray(shares)

    def sample(self, Py_ssize_t n, generator):
        """The generator seeds a private stream, which is faster to draw from."""
        result = np.empty((n, self.n_dim))
        cdef double[:, ::1] draws = result
        a, b, c = generator.bit_generator.random_raw(3).tolist()
        cdef Uniforms stream = seeded_uniforms(a, b, c)
        if n > 0:
            with nogil:
                draw(self.slots, stream, &draws[0, 0], n, self.n_dim)
        return result


cdef void draw(
    Slots slots, Uniforms stream, double* draws, Py_ssize_t n, Py_ssize_t n_dim
) noexcept nogil:
    """A draw reads a slot and then a box, at random. Other draws go on while it waits for them."""
    cdef Py_ssize_t row
    cdef Pending ring[LAG]
    cdef Pending* pending
    for row in range(LAG):
        pick_slot(slots, &stream, &ring[row])
    for row in range(LAG):
        find_box(slots, &ring[row], n_dim)
        pick_slot(slots, &stream, &ring[row])
    for row in range(n):
        pending = &ring[<size_t>row % LAG]
        draw_in_box(pending.box, &stream, draws + row * n_dim, n_dim)
        find_box(slots, pending, n_dim)
        pick_slot(slots, &stream, pending)


cdef inline void pick_slot(Slots slots, Uniforms* stream, Pending* pending) noexcept nogil:
    cdef double x = next_uniform(stream) * slots.size
    pending.pick = <index_t>min(<Py_ssize_t>x, slots.size - 1)
    pending.coin = x - pending.pick
    prefetch(slot_at(slots, pending.pick))


cdef inline void find_box(Slots slots, Pending* pending, Py_ssize_t n_dim) noexcept nogil:
    cdef const Slot* slot = slot_at(slots, pending.pick)
    # A mask in place of a branch, which would often be mispredicted.
    cdef index_t takes_alias = -<index_t>(pending.coin >= slot.keep)
    pending.box = box_at(slots, (slot.alias & takes_alias) | (pending.pick & ~takes_alias))
    cdef const char* line = <const char*>pending.box - <size_t>pending.box % CACHE_LINE
    while line < <const char*>(pending.box + 2 * n_dim):
        prefetch(line)
        line += CACHE_LINE


cdef inline void draw_in_box(
    const double* box, Uniforms* stream, double* point, Py_ssize_t n_dim
) noexcept nogil:
    cdef Py_ssize_t axis
    cdef double x, low, high
    for axis in range(n_dim):
        low, high = box[2 * axis], box[2 * axis + 1]
        x = low + next_uniform(stream) * (high - low)
        # Rounding must not carry a draw onto the upper face, which is a neighbour's.
        point[axis] = x if x < high else low


cdef int collect_cells(Slots* slots, Tree tree) except -1 nogil:
    """Add a slot for each cell with mass, with its probability as `keep`."""
    cdef int axis
    cdef index_t cell
    cdef double probability
    cdef double* box
    cdef Walk walk
    start_walk(&walk, tree)
    descend_to_leaf(&walk)
    while True:
        probability = exp(leaf_log_probability(&walk, tree))
        if probability > 0:
            cell = <index_t>slots.size
            slots.size += 1
            slot_at(slots[0], cell)[0] = Slot(probability, cell)
            box = box_at(slots[0], cell)
            for axis in range(tree.n_dim):
                box[2 * axis], box[2 * axis + 1] = walk.low[axis], walk.high[axis]
        if not next_leaf(&walk):
            break
    end_walk(&walk)
    return 0


cdef void pair_slots(Slots slots, index_t[::1] waiting) noexcept nogil:
    """Turn probabilities into a table, by topping up each light slot from a heavy one."""
    cdef Py_ssize_t n = slots.size, n_light = 0, first_heavy = n
    cdef index_t cell
    cdef Slot* slot
    cdef Slot* light
    cdef mass_t total = 0, left
    for cell in range(n):
        total += slot_at(slots, cell).keep
    for cell in range(n):
        slot = slot_at(slots, cell)
        slot.keep = <double>(slot.keep * n / total)
        if slot.keep < 1:
            waiting[n_light] = cell
            n_light += 1
        else:
            first_heavy -= 1
            waiting[first_heavy] = cell
    while n_light > 0 and first_heavy < n:
        cell = waiting[first_heavy]
        slot = slot_at(slots, cell)
        left = slot.keep
        while n_light > 0 and left >= 1:
            n_light -= 1
            light = slot_at(slots, waiting[n_light])
            light.alias = cell
            left -= 1 - <mass_t>light.keep
        slot.keep = <double>left
        if left < 1:
            first_heavy += 1
            waiting[n_light] = cell
            n_light += 1
    # Slots still unpaired are full but for rounding, and are their own alias.
