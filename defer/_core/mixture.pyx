"""The inner loops of mixture densities and of their fit.

Points are columns, `(D, n)`. A component is a mean, a lower-triangular whitening matrix and a
height: its density at its mean, on any scale that the caller chooses.
"""

from libc.math cimport INFINITY, log
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

import numpy as np

from . cimport wide  # no-cython-lint

cdef extern from *:
    """
    DEFER_WIDE void defer_distances(
        double const *, int, double const *, double const *, double *, double *);
    DEFER_WIDE void defer_add_tails(double const *, double, double, int, double *);
    DEFER_WIDE void defer_add_normals(double const *, double, double *, double *);
    DEFER_WIDE void defer_lower(double *, double, double *);
    DEFER_WIDE void defer_add_moments(
        double const *, int, double const *, double const *, double const *, double *);
    DEFER_WIDE void defer_times_axis(double const *, double, double const *, double *);
    """

cdef enum:
    MAX_DIM = 100  # a block of points must fit on the stack
    BLOCK = 32  # points handled together
    SUMS = 8    # kept apart for each moment, so that adding to them vectorises

# The degrees of freedom and the scale of the t from which a single axis may be drawn.
AXIS_DOF, AXIS_SCALE = 3, 3.0


cdef void distances "defer_distances"(
    const double* block,
    int n_dim,
    const double* mean,
    const double* whitening,
    double* squares,
    double* by_axis,
) noexcept nogil:
    """Squared whitened distances of a block of points from one component. `by_axis` may be NULL."""
    cdef double offsets[MAX_DIM][BLOCK]
    cdef double whitened[BLOCK]
    cdef double total[BLOCK]
    cdef double factor
    cdef int row, column, i
    for row in range(n_dim):
        for i in range(BLOCK):
            offsets[row][i] = block[row * BLOCK + i] - mean[row]
    for i in range(BLOCK):
        total[i] = 0
    for row in range(n_dim):
        for i in range(BLOCK):
            whitened[i] = 0
        for column in range(row + 1):
            factor = whitening[row * n_dim + column]
            for i in range(BLOCK):
                whitened[i] += factor * offsets[column][i]
        for i in range(BLOCK):
            whitened[i] *= whitened[i]
            total[i] += whitened[i]
        if by_axis != NULL:
            memcpy(by_axis + row * BLOCK, whitened, sizeof(whitened))
    for i in range(BLOCK):
        squares[i] = total[i]


cdef void add_tails "defer_add_tails"(
    const double* squares, double height, double per_dof, int power, double* sums
) noexcept nogil:
    """Add height * (1 + square / dof) ** -power."""
    cdef double base[BLOCK]
    cdef double product[BLOCK]
    cdef int i
    for i in range(BLOCK):
        base[i] = 1 / (1 + squares[i] * per_dof)
        product[i] = height
    while True:
        if power & 1:
            for i in range(BLOCK):
                product[i] *= base[i]
        power >>= 1
        if power == 0:
            break
        for i in range(BLOCK):
            base[i] *= base[i]
    for i in range(BLOCK):
        sums[i] += product[i]


cdef void add_normals "defer_add_normals"(
    const double* squares, double height, double* terms, double* sums
) noexcept nogil:
    """Set terms to height * exp(-square / 2), good to 1e-11, and add them to the sums."""
    # The C library's exp does not vectorise. This is 2**n times a series in the remainder.
    cdef double whole[BLOCK]
    cdef double series[BLOCK]
    cdef uint64_t bits[BLOCK]
    cdef double x, rounder = 6755399441055744.0 + 1023  # leaves n + 1023 in the lowest bits
    cdef int i
    for i in range(BLOCK):
        x = -0.5 * squares[i] if squares[i] < 400 else -200
        whole[i] = x * 1.4426950408889634 + rounder
        x -= (whole[i] - rounder) * 0.6931471805599453
        series[i] = 1 + x * (1 + x * (1.0 / 2 + x * (1.0 / 6 + x * (1.0 / 24 + x * (
            1.0 / 120 + x * (1.0 / 720 + x * (1.0 / 5040 + x * (1.0 / 40320 + x * (
                1.0 / 362880)))))))))
        series[i] *= height if squares[i] < 400 else 0
    memcpy(bits, whole, sizeof(bits))
    for i in range(BLOCK):
        bits[i] <<= 52
    memcpy(whole, bits, sizeof(bits))
    for i in range(BLOCK):
        series[i] *= whole[i]
        sums[i] += series[i]
    memcpy(terms, series, sizeof(series))


cdef void lower "defer_lower"(double* squares, double drop, double* least) noexcept nogil:
    """Take the drop off the squares, and keep the least so far at each point."""
    cdef double own[BLOCK]
    cdef int i
    for i in range(BLOCK):
        own[i] = squares[i] - drop
    for i in range(BLOCK):
        least[i] = own[i] if own[i] < least[i] else least[i]
    memcpy(squares, own, sizeof(own))


cdef void times_axis "defer_times_axis"(
    const double* squares, double height, const double* normals, double* products
) noexcept nogil:
    """Multiply by the normal's term plus height * (1 + square) ** -2."""
    cdef double base
    cdef int i
    for i in range(BLOCK):
        base = 1 + squares[i]
        products[i] *= normals[i] + height / (base * base)


cdef void add_moments "defer_add_moments"(
    const double* block,
    int n_dim,
    const double* mean,
    const double* whitening,
    const double* weights,
    double* sums,
) noexcept nogil:
    """Add the lower triangle of weight * v v', row by row, for v = (the whitened point, 1)."""
    cdef double v[MAX_DIM + 1][BLOCK]
    cdef double own[BLOCK]
    cdef double factor, middle
    cdef int row, column, i
    for row in range(n_dim):
        for i in range(BLOCK):
            own[i] = 0
        for column in range(row + 1):
            factor, middle = whitening[row * n_dim + column], mean[column]
            for i in range(BLOCK):
                own[i] += factor * (block[column * BLOCK + i] - middle)
        for i in range(BLOCK):
            v[row][i] = own[i]
    for i in range(BLOCK):
        v[n_dim][i] = 1
    for row in range(n_dim + 1):
        for i in range(BLOCK):
            own[i] = weights[i] * v[row][i]
        for column in range(row + 1):
            for i in range(SUMS):
                sums[i] += (
                    own[i] * v[column][i]
                    + own[i + SUMS] * v[column][i + SUMS]
                    + own[i + 2 * SUMS] * v[column][i + 2 * SUMS]
                    + own[i + 3 * SUMS] * v[column][i + 3 * SUMS]
                )
            sums += SUMS


cdef inline int load_block(
    const double[:, ::1] points, Py_ssize_t start, double* block
) noexcept nogil:
    """Returns the number of points; a short block repeats its last one."""
    cdef int axis, i, n = <int>min(<Py_ssize_t>BLOCK, points.shape[1] - start)
    for axis in range(points.shape[0]):
        for i in range(BLOCK):
            block[axis * BLOCK + i] = points[axis, start + min(i, n - 1)]
    return n


cdef int check_shapes(points, means, whitening, heights) except -1:
    n_dim, n_parts = points.shape[0], heights.shape[0]
    if not (
        1 <= n_dim <= MAX_DIM
        and tuple(means.shape) == (n_parts, n_dim)
        and tuple(whitening.shape) == (n_parts, n_dim, n_dim)
    ):
        raise ValueError("the points and the components differ in shape")
    return 0


def wide_sums(
    const double[:, ::1] points,
    const double[:, ::1] means,
    const double[:, :, ::1] whitening,
    const double[::1] heights,
    double variance,
    int dof,
    double chance,
):
    """`(3, n)`: sums over the components of three wider shapes, each times the height.

    They are exp(-r² / 2 variance); (1 + r² / dof) ** -((dof + D) / 2), for an even dof + D; and a
    product over the whitened axes, each normal but for this chance of a t, on the normal's scale.
    """
    check_shapes(points, means, whitening, heights)
    cdef int axis, i, n_dim = <int>points.shape[0]
    if dof < 1 or (dof + n_dim) % 2:
        raise ValueError("dof must be positive, and dof + D even")
    result = np.zeros((3, points.shape[1] + BLOCK))
    cdef double[:, ::1] sums = result
    cdef double block[MAX_DIM * BLOCK]
    cdef double by_axis[MAX_DIM][BLOCK]
    cdef double squares[BLOCK]
    cdef double terms[BLOCK]
    cdef double products[BLOCK]
    cdef double per_square = AXIS_SCALE**-2, height = chance * (8 / np.pi) ** 0.5 / AXIS_SCALE
    cdef Py_ssize_t k, start = 0
    with nogil:
        while start < points.shape[1]:
            load_block(points, start, block)
            for k in range(heights.shape[0]):
                distances(block, n_dim, &means[k, 0], &whitening[k, 0, 0], squares, by_axis[0])
                add_tails(squares, heights[k], 1.0 / dof, (dof + n_dim) // 2, &sums[1, start])
                for i in range(BLOCK):
                    squares[i] /= variance
                    products[i] = heights[k]
                add_normals(squares, heights[k], terms, &sums[0, start])
                for axis in range(n_dim):
                    add_normals(by_axis[axis], 1 - chance, terms, squares)
                    for i in range(BLOCK):
                        by_axis[axis][i] *= per_square
                    times_axis(by_axis[axis], height, terms, products)
                for i in range(BLOCK):
                    sums[2, start + i] += products[i]
            start += BLOCK
    return result[:, :points.shape[1]]


def log_mixture(
    const double[:, ::1] points,
    const double[:, ::1] means,
    const double[:, :, ::1] whitening,
    const double[::1] log_heights,
    bint with_shares=False,
):
    """The log of the sum of height * exp(-r² / 2), however far out the point.

    With `with_shares`, also each component's share of that sum, `(K, n)`; otherwise None.
    """
    check_shapes(points, means, whitening, log_heights)
    cdef Py_ssize_t k, start = 0, n_parts = means.shape[0], n_points = points.shape[1]
    cdef double[:, ::1] squares = np.empty((n_parts, BLOCK)), terms = np.empty((n_parts, BLOCK))
    cdef double[:, ::1] shares = np.empty((n_parts, n_points * with_shares))
    cdef double[::1] result = np.empty(n_points)
    cdef double block[MAX_DIM * BLOCK]
    cdef double least[BLOCK]
    cdef double sums[BLOCK]
    cdef int i, n, n_dim = <int>points.shape[0]
    with nogil:
        while start < n_points:
            n = load_block(points, start, block)
            for i in range(BLOCK):
                least[i], sums[i] = INFINITY, 0
            for k in range(n_parts):
                distances(block, n_dim, &means[k, 0], &whitening[k, 0, 0], &squares[k, 0], NULL)
                lower(&squares[k, 0], 2 * log_heights[k], least)
            for k in range(n_parts):
                for i in range(BLOCK):
                    squares[k, i] -= least[i]
                add_normals(&squares[k, 0], 1, &terms[k, 0], sums)
            for i in range(n):
                result[start + i] = log(sums[i]) - 0.5 * least[i]
                sums[i] = 1 / sums[i] if sums[i] > 0 else 0
            for k in range(n_parts * with_shares):
                for i in range(n):
                    shares[k, start + i] = terms[k, i] * sums[i]
            start += BLOCK
    return np.asarray(result), np.asarray(shares) if with_shares else None


def whitened_moments(
    const double[:, ::1] points,
    const double[:, ::1] means,
    const double[:, :, ::1] whitening,
    const double[:, ::1] shares,
    const double[::1] weights,
    double least_share,
):
    """By component, the sum of share * weight * v v' for v = (the whitened point, 1).

    A component passes over the points of which its share is not above `least_share`.
    """
    check_shapes(points, means, whitening, shares[:, 0])
    cdef Py_ssize_t k, point, n_points = points.shape[1]
    cdef int axis, i, n, n_dim = <int>points.shape[0]
    if not n_points == shares.shape[1] == weights.shape[0]:
        raise ValueError("each point needs a weight, and a share for each component")
    rows, columns = np.tril_indices(n_dim + 1)
    cdef double[:, :, ::1] sums = np.zeros((means.shape[0], len(rows), SUMS))
    cdef double block[MAX_DIM * BLOCK]
    cdef double own_weights[BLOCK]
    cdef Py_ssize_t owned[BLOCK]
    with nogil:
        for k in range(means.shape[0]):
            point = 0
            while point < n_points:
                n = 0
                while n < BLOCK and point < n_points:
                    owned[n] = point
                    n += shares[k, point] > least_share
                    point += 1
                if n == 0:
                    break
                for i in range(BLOCK):
                    owned[i] = owned[i] if i < n else owned[0]
                    own_weights[i] = shares[k, owned[i]] * weights[owned[i]] * (i < n)
                for axis in range(n_dim):
                    for i in range(BLOCK):
                        block[axis * BLOCK + i] = points[axis, owned[i]]
                add_moments(
                    block, n_dim, &means[k, 0], &whitening[k, 0, 0], own_weights, &sums[k, 0, 0]
                )
    moments = np.empty((means.shape[0], n_dim + 1, n_dim + 1))
    moments[:, rows, columns] = moments[:, columns, rows] = np.sum(sums, axis=2)
    return moments


def square_distances(
    const double[:, ::1] points, const double[:, ::1] means, const double[:, :, ::1] whitening
):
    """Whitened, by component and point."""
    check_shapes(points, means, whitening, means[:, 0])
    result = np.empty((means.shape[0], points.shape[1] + BLOCK))
    cdef double[:, ::1] squares = result
    cdef double block[MAX_DIM * BLOCK]
    cdef Py_ssize_t k, start = 0
    cdef int n_dim = <int>points.shape[0]
    with nogil:
        while start < points.shape[1]:
            load_block(points, start, block)
            for k in range(means.shape[0]):
                distances(block, n_dim, &means[k, 0], &whitening[k, 0, 0], &squares[k, start], NULL)
            start += BLOCK
    return result[:, :points.shape[1]]
