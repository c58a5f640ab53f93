"""Increasing maps of a line, one for each row of points `(D, n)`.

A map's slope is linear between the knots and constant beyond them. It is given by its slopes and
its heights at the knots, `(D, K)`, which must agree.
"""

from cython cimport floating
from libc.math cimport sqrt

import numpy as np

cdef enum:
    N_KNOTS = 17
    N_CELLS = 36  # half a unit wide, from the first knot to the last

# Close together where a standardised variable has most of its mass.
KNOTS = np.array([-9, -6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9.0])
KNOTS.flags.writeable = False

cdef double knots[N_KNOTS]
cdef double per_width[N_KNOTS - 1]
cdef int piece_of_cell[N_CELLS + 1]
knots = KNOTS
per_width = 1 / np.diff(KNOTS)
piece_of_cell = np.searchsorted(KNOTS[1:N_KNOTS - 1], np.arange(N_CELLS + 1) / 2 - 9, "right")


cdef inline double clamped(double x) noexcept nogil:
    """NaN goes to the first knot, so that it indexes nothing out of bounds."""
    x = x if x > -9 else -9
    return x if x < 9 else 9


cdef int check_shapes(points, tables) except -1:
    if any(tuple(table.shape) != (points.shape[0], N_KNOTS) for table in tables):
        raise ValueError("each row of points needs a value at each knot")
    return 0


def apply_splines(
    const floating[:, ::1] points, const double[:, ::1] slopes, const double[:, ::1] heights
):
    """The images of the points, and the slopes there."""
    check_shapes(points, (slopes, heights))
    result = np.empty((2, points.shape[0], points.shape[1]), np.asarray(points).dtype)
    cdef floating[:, :, ::1] out = result
    cdef Py_ssize_t row, i
    cdef double inner, offset, slope
    cdef int k
    with nogil:
        for row in range(points.shape[0]):
            for i in range(points.shape[1]):
                inner = clamped(points[row, i])
                k = piece_of_cell[<int>(2 * inner + 18)]
                offset = inner - knots[k]
                slope = slopes[row, k]
                slope += (slopes[row, k + 1] - slope) * offset * per_width[k]
                out[0, row, i] = (
                    heights[row, k]
                    + 0.5 * offset * (slopes[row, k] + slope)
                    + (points[row, i] - inner) * slope
                )
                out[1, row, i] = slope
    return result[0], result[1]


def invert_splines(
    const double[:, ::1] images, const double[:, ::1] slopes, const double[:, ::1] heights
):
    check_shapes(images, (slopes, heights))
    result = np.empty((images.shape[0], images.shape[1]))
    cdef double[:, ::1] points = result
    cdef Py_ssize_t row, i
    cdef double inner, rise, slope, curvature
    cdef int k, j
    with nogil:
        for row in range(images.shape[0]):
            for i in range(images.shape[1]):
                inner = min(max(images[row, i], heights[row, 0]), heights[row, N_KNOTS - 1])
                k = 0
                for j in range(1, N_KNOTS - 1):
                    k += heights[row, j] <= inner
                rise, slope = inner - heights[row, k], slopes[row, k]
                curvature = (slopes[row, k + 1] - slope) * per_width[k]
                slope = sqrt(max(slope * slope + 2 * curvature * rise, 0))
                points[row, i] = (
                    knots[k] + 2 * rise / (slopes[row, k] + slope)
                    + (images[row, i] - inner) / slope
                )
    return result


def pull_back_splines(
    const float[:, ::1] points,
    const double[:, ::1] slopes,
    const float[:, ::1] scores,
    const float[::1] weights,
):
    """Carry the gradient of a log density, `scores`, from the images back to the points.

    The log density gains the log of each slope. Also returns the gradients of its weighted sum
    with respect to the slopes and to the heights.
    """
    check_shapes(points, (slopes,))
    if not (
        scores.shape[0] == points.shape[0]
        and scores.shape[1] == weights.shape[0] == points.shape[1]
    ):
        raise ValueError("each point needs a score and a weight")
    result = np.empty((points.shape[0], points.shape[1]), np.float32)
    gradients = np.zeros((2, points.shape[0], N_KNOTS))
    cdef float[:, ::1] pulled = result
    cdef double[:, :, ::1] sums = gradients
    cdef Py_ssize_t row, i
    cdef double inner, beyond, offset, share, step, slope, per_slope, by_image, by_slope
    cdef int k
    with nogil:
        for row in range(points.shape[0]):
            for i in range(points.shape[1]):
                inner = clamped(points[row, i])
                k = piece_of_cell[<int>(2 * inner + 18)]
                offset, beyond = inner - knots[k], points[row, i] - inner
                share, step = offset * per_width[k], slopes[row, k + 1] - slopes[row, k]
                slope = slopes[row, k] + step * share
                per_slope = 1 / slope
                pulled[row, i] = (
                    scores[row, i] * slope + (beyond == 0) * step * per_width[k] * per_slope
                )
                by_image = weights[i] * scores[row, i]
                by_slope = by_image * (0.5 * offset + beyond) + weights[i] * per_slope
                sums[0, row, k] += by_slope * (1 - share) + 0.5 * offset * by_image
                sums[0, row, k + 1] += by_slope * share
                sums[1, row, k] += by_image
    return result, gradients[0], gradients[1]
