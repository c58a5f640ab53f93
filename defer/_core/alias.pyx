"""Constant-time draws from a tree: Walker's alias table over its cells."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport exp
from numpy.random cimport bitgen_t

from .tree cimport (
    Tree,
    Walk,
    descend_to_leaf,
    end_walk,
    leaf_log_probability,
    next_leaf,
    start_walk,
)
from .typedefs cimport index_t, mass_t, prefetch

import numpy as np

cdef enum:
    BATCH = 64  # draws whose cache misses overlap

cdef packed struct Slot:
    double keep     # the chance that a draw of this slot takes its own cell
    index_t alias   # the cell that it takes otherwise

cdef object SLOT = np.dtype([("keep", np.float64), ("alias", np.int32)])


cdef class AliasTable:
    """Holds the cells of positive probability, in pre-order. The tree must have mass."""

    cdef Slot[::1] slots
    cdef double[:, :, ::1] boxes    # by cell and axis, the lower and the upper face

    def __cinit__(self, Tree tree not None):
        # Rows left over by cells without mass are never touched, and so cost no memory.
        self.slots = np.empty(tree.n_cells, SLOT)
        self.boxes = np.empty((tree.n_cells, tree.n_dim, 2))
        cdef index_t[::1] waiting = np.empty(tree.n_cells, np.int32)
        cdef Py_ssize_t n_kept
        with nogil:
            n_kept = self.collect_cells(tree)
        if n_kept == 0:
            raise ValueError("a tree without mass cannot be sampled")
        self.slots = self.slots[:n_kept]
        with nogil:
            pair_slots(self.slots, waiting)

    cdef Py_ssize_t collect_cells(self, Tree tree) except -1 nogil:
        cdef Py_ssize_t n_kept = 0
        cdef int axis
        cdef double probability
        cdef Walk walk
        start_walk(&walk, tree)
        descend_to_leaf(&walk)
        while True:
            probability = exp(leaf_log_probability(&walk, tree))
            if probability > 0:
                self.slots[n_kept].keep, self.slots[n_kept].alias = probability, <index_t>n_kept
                for axis in range(tree.n_dim):
                    self.boxes[n_kept, axis, 0] = walk.low[axis]
                    self.boxes[n_kept, axis, 1] = walk.high[axis]
                n_kept += 1
            if not next_leaf(&walk):
                break
        end_walk(&walk)
        return n_kept

    def probabilities(self):
        """The chance of drawing each held cell, as the table implies it."""
        cdef Py_ssize_t cell, n = self.slots.shape[0]
        cdef double[::1] shares = np.zeros(n)
        for cell in range(n):
            shares[cell] += self.slots[cell].keep / n
            shares[self.slots[cell].alias] += (1 - self.slots[cell].keep) / n
        return np.asarray(shares)

    def sample(self, Py_ssize_t n, generator):
        result = np.empty((n, self.boxes.shape[1]))
        cdef double[:, ::1] draws = result
        bit_generator = generator.bit_generator
        cdef bitgen_t* bits = <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")
        cdef Py_ssize_t start = 0
        with bit_generator.lock, nogil:
            while start < n:
                self.draw_batch(bits, &draws[start, 0], min(<Py_ssize_t>BATCH, n - start))
                start += BATCH
        return result

    cdef void draw_batch(self, bitgen_t* bits, double* draws, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t row, axis, n_dim = self.boxes.shape[1], n_slots = self.slots.shape[0]
        cdef index_t cells[BATCH]
        cdef double coins[BATCH]
        cdef index_t options[2]
        cdef const double* box
        cdef double x
        for row in range(n):
            x = bits.next_double(bits.state) * n_slots
            cells[row] = <index_t>min(<Py_ssize_t>x, n_slots - 1)
            coins[row] = x - cells[row]
            prefetch(&self.slots[cells[row]])
        for row in range(n):
            options[0], options[1] = cells[row], self.slots[cells[row]].alias
            cells[row] = options[coins[row] >= self.slots[cells[row]].keep]
            box = &self.boxes[cells[row], 0, 0]
            for axis in range(0, 2 * n_dim, 8):
                prefetch(box + axis)
            prefetch(box + 2 * n_dim - 1)
        for row in range(n * n_dim):
            draws[row] = bits.next_double(bits.state)
        for row in range(n):
            box = &self.boxes[cells[row], 0, 0]
            for axis in range(n_dim):
                x = box[2 * axis] + draws[axis] * (box[2 * axis + 1] - box[2 * axis])
                # Rounding must not carry a draw onto the upper face, which is a neighbour's.
                draws[axis] = x if x < box[2 * axis + 1] else box[2 * axis]
            draws += n_dim


cdef void pair_slots(Slot[::1] slots, index_t[::1] waiting) noexcept nogil:
    """Turn probabilities into a table, by topping up each light slot from a heavy one."""
    cdef Py_ssize_t n = slots.shape[0], n_light = 0, first_heavy = n
    cdef index_t cell, light
    cdef mass_t total = 0, left
    for cell in range(n):
        total += slots[cell].keep
    for cell in range(n):
        slots[cell].keep = <double>(slots[cell].keep * n / total)
        if slots[cell].keep < 1:
            waiting[n_light] = cell
            n_light += 1
        else:
            first_heavy -= 1
            waiting[first_heavy] = cell
    while n_light > 0 and first_heavy < n:
        cell = waiting[first_heavy]
        left = slots[cell].keep
        while n_light > 0 and left >= 1:
            n_light -= 1
            light = waiting[n_light]
            slots[light].alias = cell
            left -= 1 - <mass_t>slots[light].keep
        slots[cell].keep = <double>left
        if left < 1:
            first_heavy += 1
            waiting[n_light] = cell
            n_light += 1
    # Slots still unpaired are full but for rounding, and are their own alias.
