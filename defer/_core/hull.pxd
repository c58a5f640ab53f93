from .grid cimport MAX_LEVEL
from .heaps cimport DepthHeaps
from .mass_sum cimport Mass
from .typedefs cimport MAX_DIM, index_t

cdef enum:
    MAX_HULL = MAX_DIM * MAX_LEVEL  # one cell a depth


cdef int hull_cells(DepthHeaps heaps, Mass least, index_t* cells) noexcept nogil
