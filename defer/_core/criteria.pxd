from numpy.random cimport bitgen_t

from .heaps cimport DepthHeaps
from .mass_sum cimport Mass
from .partition cimport MAX_LOCATED, Partition
from .step cimport Step
from .typedefs cimport MAX_DIM, index_t


# Decides which cells a step divides.
cdef class Chooser:
    cdef Step step
    cdef Partition partition
    cdef DepthHeaps heaps
    cdef readonly object bit_generator  # private to this run, so it needs no lock
    cdef bitgen_t* bits

    cdef bint linear, balls             # CR2, CR3
    cdef double log_alpha, log_beta, phi
    cdef int n_high, n_linear, n_ball   # the paper's M, l and b
    cdef Py_ssize_t batch_size          # CR1 is repeated until a step has this many points
    cdef bint scouting                  # the aim is to find the modes, not to weigh them
    cdef Py_ssize_t n_representer_points    # evaluations spent on CR2 and CR3

    cdef double[:, ::1] hints           # in the unit cube; rows before first_hint are finished
    cdef Py_ssize_t first_hint
    cdef Py_ssize_t n_hint_points       # evaluations spent on hints

    cdef double queue[MAX_LOCATED * MAX_DIM]    # representer points whose cells are not yet added
    cdef int n_queued

    cdef int choose(self) except -1 nogil
    cdef Mass average_mass(self, double log_factor) noexcept nogil
    cdef int follow_hints(self) except -1 nogil
    cdef int add_hull(self) except -1 nogil
    cdef int add_subspaces(self, const double* centres, int n_centres) except -1 nogil
    cdef int add_balls(
        self, const double* centres, const index_t* cells, int n_centres
    ) except -1 nogil
    cdef double* enqueue(self) except NULL nogil
    cdef int add_queued(self) except -1 nogil
