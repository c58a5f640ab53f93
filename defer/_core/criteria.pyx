"""The choice of cells for a step: the user's hints first, then the paper's three criteria."""

from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport log
from libc.string cimport memcpy

from .hull cimport MAX_HULL, hull_cells
from .mass_sum cimport total_mass
from .partition cimport cell_at
from .representers cimport MAX_HIGH, Subspace, ball_point, span, subspace_point

import numpy as np

HIGH_CELL_LIMIT = MAX_HIGH

cdef enum:
    HINT_LEVEL = 16         # a hint is followed down to cells of 3**-16 = 2e-8 of the box
    HINTS_AT_ONCE = 16      # so that among many hints some get all the way down
    HINT_HEAD_START = 2000  # beyond this many evaluations, hints get half of them


cdef class Chooser:
    def __cinit__(
        self, Step step not None, criteria, Py_ssize_t batch_size, bit_generator, bint scouting
    ):
        self.step, self.partition, self.heaps = step, step.partition, step.heaps
        self.bit_generator = bit_generator
        self.bits = <bitgen_t*>PyCapsule_GetPointer(bit_generator.capsule, "BitGenerator")

        cdef int n_dim = self.partition.grid.n_dim
        self.linear, self.balls, self.phi = criteria.linear, criteria.balls, criteria.phi
        self.log_alpha, self.log_beta = log(criteria.alpha), log(criteria.beta)
        self.n_high = min(5, n_dim) if criteria.n_high is None else criteria.n_high
        self.n_linear = criteria.n_linear
        self.n_ball = n_dim if criteria.n_ball is None else criteria.n_ball
        if self.n_high > MAX_HIGH:
            raise ValueError(f"n_high must be at most {MAX_HIGH}")
        self.batch_size, self.scouting = batch_size, scouting
        self.hints = np.empty((0, n_dim))

    def counters(self):
        return np.array([self.n_hint_points, self.n_representer_points], np.int64)

    def restore_counters(self, counters, Py_ssize_t n_points):
        if len(counters) != 2 or not all([0 <= count <= n_points for count in counters]):
            raise ValueError("the counters do not fit the run")
        self.n_hint_points, self.n_representer_points = counters

    cdef int choose(self) except -1 nogil:
        """Fill the empty step. It stays empty only if no cell can be divided."""
        if self.partition.n_cells == 0:
            return self.step.add_whole_box()

        cdef index_t high[MAX_HIGH]
        cdef double centres[MAX_HIGH * MAX_DIM]
        cdef int k, n_high = 0, n_dim = self.partition.grid.n_dim
        cdef Py_ssize_t n_hull_points
        self.follow_hints()
        if self.step.n_points == 0:
            if (self.linear or self.balls) and not (
                self.scouting and 2 * self.n_representer_points > self.partition.n_cells
            ):
                n_high = self.heaps.heaviest_cells(
                    self.n_high, self.average_mass(self.log_alpha), high
                )
            for k in range(n_high):
                self.partition.centre(high[k], centres + k * n_dim)
            for k in range(n_high * n_dim):
                centres[k] /= self.partition.grid.size
            self.add_hull()
            n_hull_points = self.step.n_points
            if self.linear:
                self.add_subspaces(centres, n_high)
            if self.balls:
                self.add_balls(centres, high, n_high)
            self.add_queued()
            self.n_representer_points += self.step.n_points - n_hull_points
        while self.step.n_points < self.batch_size and self.add_hull():
            pass
        return 0

    cdef Mass average_mass(self, double log_factor) noexcept nogil:
        """factor * Z / (N + 1)"""
        cdef Mass mass = total_mass(&self.partition.masses)
        mass.log_volume += log_factor - log(self.partition.n_cells + 1.0)
        return mass

    cdef int follow_hints(self) except -1 nogil:
        if 2 * (self.n_hint_points - HINT_HEAD_START) > self.partition.n_cells:
            return 0
        cdef Py_ssize_t row, n_followed = 0
        cdef index_t cell
        for row in range(self.first_hint, self.hints.shape[0]):
            self.partition.locate(&self.hints[row, 0], 1, &cell)
            if self.partition.grid.shapes[cell_at(self.partition, cell).depth].level < HINT_LEVEL:
                self.n_hint_points += self.step.add(cell)
                n_followed += 1
                if n_followed == HINTS_AT_ONCE:
                    break
            elif row == self.first_hint:
                self.first_hint += 1
        return 0

    cdef int add_hull(self) except -1 nogil:
        """CR1, among the cells not yet chosen. Returns how many it adds."""
        cdef index_t cells[MAX_HULL]
        cdef int k, n_cells = hull_cells(self.heaps, self.average_mass(self.log_beta), cells)
        for k in range(n_cells):
            self.step.add(cells[k])
        return n_cells

    cdef int add_subspaces(self, const double* centres, int n_centres) except -1 nogil:
        """CR2: for every two or more centres, their mean and random points of their span."""
        cdef Subspace subspace
        cdef unsigned int members
        cdef int _
        for members in range(3, 1u << n_centres):
            if members & (members - 1) == 0:
                continue
            if not span(centres, self.partition.grid.n_dim, members, &subspace):
                continue
            memcpy(self.enqueue(), subspace.middle, subspace.n_dim * sizeof(double))
            for _ in range(self.n_linear):
                subspace_point(&subspace, self.bits, self.enqueue())
        return 0

    cdef int add_balls(
        self, const double* centres, const index_t* cells, int n_centres
    ) except -1 nogil:
        """CR3: random points of a ball a little wider than each high-mass cell."""
        cdef double diameter, radius
        cdef int k, _, n_dim = self.partition.grid.n_dim
        for k in range(n_centres):
            diameter = self.partition.grid.shapes[cell_at(self.partition, cells[k]).depth].diameter
            radius = self.phi * diameter / 2
            for _ in range(self.n_ball):
                ball_point(centres + k * n_dim, n_dim, radius, self.bits, self.enqueue())
        return 0

    cdef double* enqueue(self) except NULL nogil:
        """Room for the next representer point."""
        if self.n_queued == MAX_LOCATED:
            self.add_queued()
        self.n_queued += 1
        return self.queue + (self.n_queued - 1) * self.partition.grid.n_dim

    cdef int add_queued(self) except -1 nogil:
        """Add the cells that hold the queued points, in order, and empty the queue."""
        cdef index_t cells[MAX_LOCATED]
        cdef int row, n = self.n_queued
        self.n_queued = 0
        self.partition.locate(self.queue, n, cells)
        for row in range(n):
            self.step.add(cells[row])
        return 0
