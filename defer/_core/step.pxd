from .heaps cimport DepthHeaps
from .partition cimport Partition
from .typedefs cimport index_t


# The cells chosen for division, their new centres, and the values known so far. Values may come in
# any order; cells are divided in the order chosen, so how a step is cut up changes nothing.
cdef class Step:
    cdef Partition partition
    cdef DepthHeaps heaps
    cdef index_t* cells
    cdef double* points                 # in the user's coordinates
    cdef double* values                 # NaN until known
    cdef Py_ssize_t n_cells, n_points, capacity
    cdef Py_ssize_t n_cells_done        # already divided
    cdef Py_ssize_t n_points_done       # their points

    cdef int reserve(self, Py_ssize_t n_points) except -1 nogil
    cdef int add_whole_box(self) except -1 nogil
    cdef int add(self, index_t cell) except -1 nogil
    cdef Py_ssize_t first_unknown(self, Py_ssize_t start) noexcept nogil
    cdef bint divide_next(self) except -1 nogil
