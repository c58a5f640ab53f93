from libc.stdint cimport uint8_t, uint16_t

from .blocks cimport Blocks, item
from .grid cimport Grid
from .mass_sum cimport Mass, MassSum
from .tree cimport Tree
from .typedefs cimport axes_t, check, index_t

cdef enum:
    MAX_LOCATED = 32    # points that `locate` takes at once

# Cells are numbered as they are evaluated. A divided cell lives on as its middle child.
cdef struct Cell:
    double log_density
    index_t slot        # 3 * its fork + its side of the fork; -1 while it is the whole box
    uint16_t depth
    uint8_t is_chosen   # waits in the current step to be divided

# One trisection. Fork j made the cells 2j + 1 and 2j + 2; a division is a chain of forks.
cdef struct Fork:
    index_t child[3]    # low, middle, high: a fork, or ~cell
    index_t division
    axes_t long_axes    # of its children
    uint8_t axis


# The growing search tree. It is smaller than a Tree because it knows that cuts are thirds.
cdef class Partition:
    cdef readonly Grid grid
    cdef readonly Py_ssize_t n_cells, n_divisions
    cdef index_t root           # a fork, or ~0
    cdef Blocks cells, forks
    cdef Blocks divided         # by division, the cell
    cdef Blocks centres         # by division, that cell's centre in grid units
    cdef MassSum masses         # of all cells, in the unit cube

    cdef int plant(self, double log_density) except -1 nogil
    cdef axes_t long_axes(self, index_t cell) noexcept nogil
    cdef void centre(self, index_t cell, double* position) noexcept nogil
    cdef void child_points(self, index_t cell, double* points) noexcept nogil
    cdef int divide(self, index_t cell, const double* log_densities) except -1 nogil
    cdef void sum_afresh(self) noexcept nogil
    cdef void locate(self, const double* unit_points, int n, index_t* cells) noexcept nogil
    cdef Tree to_tree(self)


cdef inline Cell* cell_at(Partition partition, index_t cell) noexcept nogil:
    check(cell < partition.n_cells)
    return <Cell*>item(&partition.cells, cell, sizeof(Cell))


cdef inline Mass cell_mass(Partition partition, const Cell* cell) noexcept nogil:
    return Mass(cell.log_density, partition.grid.shapes[cell.depth].log_volume)


cdef inline int count_axes(axes_t axes) noexcept nogil:
    cdef int n = 0
    while axes:
        axes &= axes - 1
        n += 1
    return n
