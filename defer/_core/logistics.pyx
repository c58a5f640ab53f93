"""Mixtures of logistic laws on the line, one for each point. Their parameters are `(K, n)`."""

from libc.math cimport INFINITY, exp, fabs, log
from libc.string cimport memcpy, memset

import numpy as np

from . cimport wide  # no-cython-lint

cdef extern from *:
    """
    DEFER_WIDE void defer_score(float *, float, float);
    """

cdef enum:
    MOST_STEPS = 200
    LANES = 64  # points handled together
    K = 5

N_LOGISTICS = K  # in each mixture of a network

# Further out than this many widths, a logistic's tail would underflow.
cdef double FARTHEST = 600, TOLERANCE = 1e-11


cdef struct Place:
    double below, above, density


cdef inline Place place_of(
    double x,
    const double[:, :] shares,
    const double[:, :] centres,
    const double[:, :] widths,
    Py_ssize_t i,
) noexcept nogil:
    cdef Place place = Place(0, 0, 0)
    cdef double offset, odds, near, far
    cdef Py_ssize_t k
    for k in range(shares.shape[0]):
        offset = (x - centres[k, i]) / widths[k, i]
        odds = exp(-min(fabs(offset), FARTHEST))
        near = 1 / (1 + odds)
        far = odds * near
        place.below += shares[k, i] * (near if offset > 0 else far)
        place.above += shares[k, i] * (far if offset > 0 else near)
        place.density += shares[k, i] * near * far / widths[k, i]
    return place


cdef int check_shapes(Py_ssize_t n, tables) except -1:
    if any(tuple(table.shape) != (tables[0].shape[0], n) for table in tables):
        raise ValueError("each point needs a share, a centre and a width for each logistic")
    return 0


def log_odds(
    const double[:] points,
    const double[:, :] shares,
    const double[:, :] centres,
    const double[:, :] widths,
):
    """Of the mass below each point against that above it; and the log density there."""
    check_shapes(len(points), (shares, centres, widths))
    result = np.empty((2, len(points)))
    cdef double[:, ::1] own = result
    cdef Place place
    cdef Py_ssize_t i
    for i in range(len(points)):
        place = place_of(points[i], shares, centres, widths, i)
        own[0, i], own[1, i] = log(place.below / place.above), log(place.density)
    return result[0], result[1]


def quantiles(
    const double[:] targets,
    const double[:, :] shares,
    const double[:, :] centres,
    const double[:, :] widths,
):
    """The points with these log odds, by Newton's steps within a shrinking bracket."""
    check_shapes(len(targets), (shares, centres, widths))
    result = np.empty(len(targets))
    cdef double[::1] own = result
    cdef double low, high, x, alone, excess, step, last_step
    cdef Place place
    cdef Py_ssize_t i, k
    cdef int _
    for i in range(len(targets)):
        low, high, x = INFINITY, -INFINITY, 0
        for k in range(shares.shape[0]):
            alone = centres[k, i] + widths[k, i] * targets[i]
            low, high, x = min(low, alone), max(high, alone), x + shares[k, i] * alone
        last_step = high - low
        for _ in range(MOST_STEPS):
            place = place_of(x, shares, centres, widths, i)
            excess = log(place.below / place.above) - targets[i]
            if not fabs(excess) > TOLERANCE:
                break
            low, high = (low, x) if excess > 0 else (x, high)
            step = -excess * place.below * place.above / place.density
            if not (low < x + step < high and fabs(step) < 0.7 * last_step):
                step = (low + high) / 2 - x
            if x + step == x:
                break
            x, last_step = x + step, fabs(step)
        own[i] = x
    return result


cdef inline float quick_exp(float x) noexcept nogil:
    """Good to 1e-5 within 40 of zero. The C library's does not vectorise."""
    cdef float y = 1
    cdef int k, _
    x *= <float>(1.0 / 64)
    for k in range(8, 0, -1):
        y = <float>1 + y * (x * <float>(1.0 / k))
    for _ in range(6):
        y *= y
    return y


cdef inline float within(float x, float least, float most) noexcept nogil:
    x = least if x < least else x
    return most if x > most else x


cdef void score "defer_score"(float* rows, float narrowest, float widest) noexcept nogil:
    """The outputs become their gradients, and the last row, of points, becomes their densities."""
    cdef float* shares = rows
    cdef float* offsets = rows + K * LANES
    cdef float* sharpness = rows + 2 * K * LANES
    cdef float* points = rows + 3 * K * LANES
    cdef float terms[K * LANES]
    cdef float turns[K * LANES]
    cdef float tops[LANES]
    cdef float totals[LANES]
    cdef float sums[LANES]
    cdef float x, above, one = 1
    cdef int k, i, j
    for i in range(LANES):
        tops[i], totals[i], sums[i] = shares[i], 0, 0
    for k in range(K):
        for i in range(LANES):
            tops[i] = max(tops[i], shares[k * LANES + i])
    for k in range(K):
        for i in range(LANES):
            j = k * LANES + i
            shares[j] = quick_exp(within(shares[j] - tops[i], -20, 0))
            totals[i] += shares[j]
            sharpness[j] = quick_exp(-within(sharpness[j], narrowest, widest))
            # Further out, single precision would underflow, and take many times as long.
            offsets[j] = within((points[i] - offsets[j]) * sharpness[j], -40, 40)
            x = quick_exp(offsets[j])
            above = one / (one + x)
            terms[j] = shares[j] * sharpness[j] * (x * above * above)
            turns[j] = one - above - above
            sums[i] += terms[j]
    for k in range(K):
        for i in range(LANES):
            j = k * LANES + i
            x = terms[j] / sums[i]
            shares[j] = x - shares[j] / totals[i]
            offsets[j], sharpness[j] = x * turns[j] * sharpness[j], x * turns[j] * offsets[j] - x
    for i in range(LANES):
        points[i] = sums[i] / totals[i]


def scored(const float[:, :] points, const float[:, :] outputs, float[:, :] gradients, log_widths):
    """The density of each axis's point, `(D, n)`. The gradients of its log are set too.

    An axis has K rows of outputs for each of the log shares, the centres and the log widths.
    """
    cdef Py_ssize_t axis, row, line, start, size, n_dim = points.shape[0], n = points.shape[1]
    if not (
        outputs.shape[0] == gradients.shape[0] == 3 * K * n_dim
        and outputs.shape[1] == gradients.shape[1] == n
        and (n < 2 or points.strides[1] == outputs.strides[1] == gradients.strides[1] == 4)
    ):
        raise ValueError("each point needs the outputs of every axis, in unbroken rows")
    result = np.empty((n_dim, n), np.float32)
    cdef float[:, ::1] densities = result
    cdef float rows[3 * K + 1][LANES]
    cdef float narrowest = log_widths[0], widest = log_widths[1]
    for axis in range(n_dim):
        for line in range((n + LANES - 1) // LANES):
            start = line * LANES
            size = min(n - start, LANES) * sizeof(float)
            if n - start < LANES:
                memset(rows, 0, sizeof(rows))
            for row in range(3 * K):
                memcpy(rows[row], &outputs[3 * K * axis + row, start], size)
            memcpy(rows[3 * K], &points[axis, start], size)
            score(rows[0], narrowest, widest)
            for row in range(3 * K):
                memcpy(&gradients[3 * K * axis + row, start], rows[row], size)
            memcpy(&densities[axis, start], rows[3 * K], size)
    return result
