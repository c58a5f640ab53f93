"""One step of the loop, from the choice of its cells to their division."""

from libc.math cimport NAN, isnan
from libc.stdlib cimport free, realloc

from .grid cimport to_user
from .partition cimport cell_at, count_axes
from .typedefs cimport out_of_memory


cdef inline int grow(void** memory, size_t size) except -1 nogil:
    cdef void* grown = realloc(memory[0], size)
    if grown == NULL:
        return out_of_memory()
    memory[0] = grown
    return 0


cdef class Step:
    def __cinit__(self, DepthHeaps heaps not None):
        self.heaps, self.partition = heaps, heaps.partition

    def __dealloc__(self):
        free(self.cells)
        free(self.points)
        free(self.values)

    cdef int reserve(self, Py_ssize_t n_points) except -1 nogil:
        if n_points > self.capacity:
            grow(<void**>&self.cells, 2 * n_points * sizeof(index_t))
            grow(<void**>&self.values, 2 * n_points * sizeof(double))
            grow(<void**>&self.points, 2 * n_points * self.partition.grid.n_dim * sizeof(double))
            self.capacity = 2 * n_points
        return 0

    cdef int add_whole_box(self) except -1 nogil:
        """The first step, which evaluates the centre of the box and divides nothing."""
        cdef int axis
        self.reserve(1)
        for axis in range(self.partition.grid.n_dim):
            self.points[axis] = to_user(self.partition.grid, axis, self.partition.grid.size / 2)
        self.values[0], self.n_points = NAN, 1
        return 0

    cdef int add(self, index_t cell) except -1 nogil:
        """Choose a cell. Returns its number of points: none if already chosen or too small."""
        if cell_at(self.partition, cell).is_chosen:
            return 0
        cdef int row, n_new = 2 * count_axes(self.partition.long_axes(cell))
        if n_new == 0:
            return 0
        self.reserve(self.n_points + n_new)
        self.heaps.choose(cell)
        self.partition.child_points(cell, self.points + self.n_points * self.partition.grid.n_dim)
        for row in range(n_new):
            self.values[self.n_points + row] = NAN
        self.cells[self.n_cells] = cell
        self.n_cells += 1
        self.n_points += n_new
        return n_new

    cdef Py_ssize_t first_unknown(self, Py_ssize_t start) noexcept nogil:
        """The first point from `start` on that has no value, or `n_points`."""
        while start < self.n_points and not isnan(self.values[start]):
            start += 1
        return start

    cdef bint divide_next(self) except -1 nogil:
        """Divide the next cell, if all its values are known. The last one leaves the step empty."""
        if self.n_points == 0:
            return False
        cdef const double* values = self.values + self.n_points_done
        if self.partition.n_cells == 0:
            if isnan(values[0]):
                return False
            self.heaps.reserve(0, 1)
            self.partition.plant(values[0])
            self.heaps.push(0)
            self.n_points = 0
            return True

        cdef index_t child, cell = self.cells[self.n_cells_done]
        cdef int row, n_cuts = count_axes(self.partition.long_axes(cell))
        for row in range(2 * n_cuts):
            if isnan(values[row]):
                return False
        self.heaps.reserve(cell_at(self.partition, cell).depth + 1, n_cuts)
        self.partition.divide(cell, values)
        self.heaps.push(cell)
        for child in range(self.partition.n_cells - 2 * n_cuts, self.partition.n_cells):
            self.heaps.push(child)
        self.n_cells_done += 1
        self.n_points_done += 2 * n_cuts
        if self.n_cells_done == self.n_cells:
            self.n_cells = self.n_points = self.n_cells_done = self.n_points_done = 0
        return True
