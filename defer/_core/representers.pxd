from numpy.random cimport bitgen_t

from .typedefs cimport MAX_DIM

cdef enum:
    MAX_HIGH = 12   # CR2 visits every subset of the high-mass cells

# The affine span of some centres, in the unit cube.
cdef struct Subspace:
    int n_dim, rank
    double middle[MAX_DIM]              # the centres' mean
    double origin[MAX_DIM]              # the one nearest the cube's centre
    double basis[MAX_HIGH][MAX_DIM]     # orthonormal


cdef bint span(
    const double* centres, int n_dim, unsigned int members, Subspace* subspace
) noexcept nogil
cdef void subspace_point(const Subspace* subspace, bitgen_t* bits, double* point) noexcept nogil
cdef void ball_point(
    const double* centre, int n_dim, double radius, bitgen_t* bits, double* point
) noexcept nogil
