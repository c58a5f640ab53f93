from .blocks cimport Blocks
from .mass_sum cimport Mass
from .partition cimport Partition
from .typedefs cimport index_t

cdef packed struct Entry:
    double log_density
    index_t cell

# A binary max-heap; among equal densities the older cell comes first.
cdef struct Heap:
    Py_ssize_t size
    Blocks entries


# The paper's heaps by abscissa. A cell's abscissa depends on its depth alone, so they form an
# array. They hold the cells that can be divided and are not yet chosen. The entry of a cell that
# was chosen from the middle of a heap stays there, stale, until it surfaces: a top is never stale.
cdef class DepthHeaps:
    cdef Partition partition
    cdef Heap* heaps                # by depth, below the grid's max_depth
    cdef int n_heaps
    cdef double* top                # by depth, the top's log density; NaN if the heap is empty
    cdef int shallowest, deepest    # the heaps outside this range are empty

    cdef int reserve(self, int first_depth, int n_depths) except -1 nogil
    cdef void push(self, index_t cell) noexcept nogil
    cdef index_t top_cell(self, int depth) noexcept nogil
    cdef void choose(self, index_t cell) noexcept nogil
    cdef int heaviest_depth(self) noexcept nogil
    cdef int heaviest_cells(self, int max_cells, Mass least, index_t* cells) noexcept nogil
    cdef int n_abscissas(self) noexcept nogil


cdef inline bint is_occupied(DepthHeaps heaps, int depth) noexcept nogil:
    return heaps.top[depth] == heaps.top[depth]


cdef inline Mass top_mass(DepthHeaps heaps, int depth) noexcept nogil:
    return Mass(heaps.top[depth], heaps.partition.grid.shapes[depth].log_volume)
