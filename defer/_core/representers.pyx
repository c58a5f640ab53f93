"""Representer points in the unit cube: on subspaces (CR2) and in balls (CR3)."""

from libc.math cimport INFINITY, fabs, floor, log, pow, sqrt

# A difference of centres that keeps less of its length than this lies in the span already.
cdef double RANK_TOLERANCE = 1e-7


cdef inline double dot(const double* a, const double* b, int n) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += a[i] * b[i]
    return total


cdef inline double reflect(double x) noexcept nogil:
    """Fold a coordinate into [0, 1]."""
    return x if 0 <= x <= 1 else fabs(x - 2 * floor(x / 2 + 0.5))


cdef inline double symmetric_uniform(bitgen_t* bits) noexcept nogil:
    return 2 * bits.next_double(bits.state) - 1


cdef bint span(
    const double* centres, int n_dim, unsigned int members, Subspace* subspace
) noexcept nogil:
    """Span the rows of `centres` whose bits are set. False if their rank is deficient."""
    cdef const double* rows[MAX_HIGH]
    cdef int axis, row, earlier, nearest = 0, n_rows = 0
    cdef double distance, least_distance = INFINITY
    for row in range(MAX_HIGH):
        if (members >> row) & 1:
            rows[n_rows] = centres + row * n_dim
            distance = 0
            for axis in range(n_dim):
                distance += (rows[n_rows][axis] - 0.5) * (rows[n_rows][axis] - 0.5)
            if distance < least_distance:
                nearest, least_distance = n_rows, distance
            n_rows += 1

    subspace.n_dim, subspace.rank = n_dim, 0
    for axis in range(n_dim):
        subspace.origin[axis], subspace.middle[axis] = rows[nearest][axis], 0
        for row in range(n_rows):
            subspace.middle[axis] += rows[row][axis]
        subspace.middle[axis] /= n_rows

    cdef double* direction
    cdef double length, left, overlap
    for row in range(n_rows):
        if row == nearest:
            continue
        direction = subspace.basis[subspace.rank]
        for axis in range(n_dim):
            direction[axis] = rows[row][axis] - subspace.origin[axis]
        length = sqrt(dot(direction, direction, n_dim))
        for earlier in range(subspace.rank):
            overlap = dot(direction, subspace.basis[earlier], n_dim)
            for axis in range(n_dim):
                direction[axis] -= overlap * subspace.basis[earlier][axis]
        left = sqrt(dot(direction, direction, n_dim))
        if not left > RANK_TOLERANCE * length:
            return False
        for axis in range(n_dim):
            direction[axis] /= left
        subspace.rank += 1
    return True


cdef void subspace_point(const Subspace* subspace, bitgen_t* bits, double* point) noexcept nogil:
    """A point whose coordinates in the basis are uniform in [-1, 1]."""
    cdef int axis, direction
    cdef double coordinate
    for axis in range(subspace.n_dim):
        point[axis] = subspace.origin[axis]
    for direction in range(subspace.rank):
        coordinate = symmetric_uniform(bits)
        for axis in range(subspace.n_dim):
            point[axis] += coordinate * subspace.basis[direction][axis]
    for axis in range(subspace.n_dim):
        point[axis] = reflect(point[axis])


cdef void ball_point(
    const double* centre, int n_dim, double radius, bitgen_t* bits, double* point
) noexcept nogil:
    """A uniform point of a ball: a normal vector (polar method), scaled to a random length."""
    cdef double normal[MAX_DIM]
    cdef double square, scale
    cdef int axis
    for axis in range(0, n_dim, 2):
        square = 0
        while not (0 < square < 1 and normal[axis] != 0):
            normal[axis], normal[axis + 1] = symmetric_uniform(bits), symmetric_uniform(bits)
            square = dot(&normal[axis], &normal[axis], 2)
        scale = sqrt(-2 * log(square) / square)
        normal[axis] *= scale
        normal[axis + 1] *= scale
    scale = radius * pow(bits.next_double(bits.state), 1.0 / n_dim)
    scale /= sqrt(dot(normal, normal, n_dim))
    for axis in range(n_dim):
        point[axis] = reflect(centre[axis] + scale * normal[axis])
