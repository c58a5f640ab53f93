"""Mixtures of logistic laws on the line, one for each point. Their parameters are `(K, n)`."""

from libc.math cimport INFINITY, exp, fabs, log

import numpy as np

cdef enum:
    MOST_STEPS = 200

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
