"""The work of a flow's block that is not a product of matrices. Points are columns, `(D, n)`.

Each direction is shifted, scaled, and sent through a spline: an increasing map whose slope is
linear between the knots and constant beyond them. Splines are given by their slopes and their
heights at the knots, `(D, K)`, which must agree. The loops are short and plain, so they vectorise.
"""

from cython cimport floating
from libc.math cimport log, sqrt, sqrtf

import numpy as np

cdef enum:
    N_KNOTS = 17
    N_CELLS = 36  # half a unit wide, from the first knot to the last
    MAX_LOG_SCALE = 10
    MAX_DIM = 100  # so many slopes can be multiplied without underflow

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


cdef inline floating root(floating x) noexcept nogil:
    if floating is float:
        return sqrtf(x)
    else:
        return sqrt(x)


cdef inline floating small_exp(floating x) noexcept nogil:
    """Good to 1e-12 within MAX_LOG_SCALE. The C library's does not vectorise."""
    cdef floating y = 1
    cdef int k, _
    x *= <floating>(1.0 / 32)
    for k in range(10, 0, -1):
        y = <floating>1 + y * x * <floating>(1.0 / k)
    for _ in range(5):
        y *= y
    return y


cdef int check_shapes(points, tables) except -1:
    if any(tuple(table.shape) != (points.shape[0], N_KNOTS) for table in tables):
        raise ValueError("each row of points needs a value at each knot")
    return 0


def fill_units(floating[:, ::1] inputs, const floating[::1] reaches, floating[:, ::1] values):
    """Set the values of hyperbolas with these reaches, and turn their inputs into their slopes."""
    if not (
        inputs.shape[0] == values.shape[0] == reaches.shape[0]
        and inputs.shape[1] == values.shape[1]
    ):
        raise ValueError("each input needs a reach and room for its value")
    cdef Py_ssize_t row, i
    cdef floating x, height, per_both, curvature, one = 1
    cdef floating* own
    cdef floating* value
    with nogil:
        for row in range(inputs.shape[0] if inputs.shape[1] else 0):
            own, value = &inputs[row, 0], &values[row, 0]
            curvature = one / (reaches[row] * reaches[row])
            for i in range(inputs.shape[1]):
                x = own[i]
                height = root(one + x * x * curvature)
                per_both = x / (height * (one + height))
                value[i] = per_both * height * x
                own[i] = per_both * (one + height)


def apply_maps(
    const floating[:, ::1] directions,
    const floating[:, ::1] outputs,
    const double[:, ::1] slopes,
    const double[:, ::1] heights,
    floating farthest,
):
    """`outputs` holds the shifts, and then the log scales before they are bounded.

    Returns a stack of the bound's factor, the inverse scales, the standardised directions and
    their images; and by point the log of the Jacobian.
    """
    check_shapes(directions, (slopes, heights))
    cdef Py_ssize_t row, i, n_dim = directions.shape[0], n = directions.shape[1]
    if outputs.shape[0] != 2 * n_dim or outputs.shape[1] != n or n_dim > MAX_DIM:
        raise ValueError("each direction needs a shift and a scale")
    result = np.empty((4, n_dim, n), np.asarray(directions).dtype)
    sums = np.zeros(n, result.dtype)
    cdef floating[:, :, ::1] out = result
    cdef floating[::1] log_slopes = sums
    cdef double[::1] products = np.ones(n)
    cdef double inner, offset, slope
    cdef floating x, damping, one = 1, per_bound = 1.0 / MAX_LOG_SCALE
    cdef int k
    with nogil:
        for row in range(n_dim):
            for i in range(n):
                x = outputs[n_dim + row, i] * per_bound
                damping = one / root(one + x * x)
                out[0, row, i] = damping
                out[1, row, i] = -outputs[n_dim + row, i] * damping
            for i in range(n):
                log_slopes[i] += out[1, row, i]
                out[1, row, i] = small_exp(out[1, row, i])
            for i in range(n):
                x = (directions[row, i] - outputs[row, i]) * out[1, row, i]
                x = farthest if x > farthest else x
                out[2, row, i] = -farthest if x < -farthest else x
            for i in range(n):
                x = out[2, row, i]
                inner = clamped(x)
                k = piece_of_cell[<int>(2 * inner + 18)]
                offset = inner - knots[k]
                slope = slopes[row, k]
                slope += (slopes[row, k + 1] - slope) * offset * per_width[k]
                out[3, row, i] = (
                    heights[row, k] + 0.5 * offset * (slopes[row, k] + slope) + (x - inner) * slope
                )
                products[i] *= slope
        for i in range(n):
            log_slopes[i] += log(products[i])
    return result, sums


def scales_of(const double[::1] outputs):
    """The scales that `apply_maps` takes these outputs to mean."""
    result = np.empty(outputs.shape[0])
    cdef double[::1] scales = result
    cdef Py_ssize_t i
    cdef double x
    for i in range(outputs.shape[0]):
        x = outputs[i] / MAX_LOG_SCALE
        scales[i] = small_exp(outputs[i] / sqrt(1 + x * x))
    return result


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


def pull_back_maps(
    const float[:, :, ::1] stack,
    const double[:, ::1] slopes,
    const float[:, ::1] scores,
    const float[::1] weights,
):
    """Carry the gradient of a log density, `scores`, from the images back to the outputs.

    The log density gains the log of the Jacobian. Also returns the gradients of its weighted sum
    with respect to the splines' slopes and heights.
    """
    check_shapes(scores, (slopes,))
    cdef Py_ssize_t row, i, n_dim = scores.shape[0], n = scores.shape[1]
    if not (
        stack.shape[0] == 4 and stack.shape[1] == n_dim and stack.shape[2] == weights.shape[0] == n
    ):
        raise ValueError("each point needs a score and a weight")
    result = np.empty((2 * n_dim, n), np.float32)
    gradients = np.zeros((2, n_dim, N_KNOTS))
    cdef float[:, ::1] pulled = result
    cdef double[:, :, ::1] sums = gradients
    cdef double inner, beyond, offset, share, step, slope, per_slope, by_image, by_slope
    cdef float score, damping, one = 1
    cdef int k
    with nogil:
        for row in range(n_dim):
            for i in range(n):
                inner = clamped(stack[2, row, i])
                k = piece_of_cell[<int>(2 * inner + 18)]
                offset, beyond = inner - knots[k], stack[2, row, i] - inner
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
            for i in range(n):
                score, damping = pulled[row, i], stack[0, row, i]
                pulled[row, i] = -score * stack[1, row, i]
                pulled[n_dim + row, i] = (
                    -(one + score * stack[2, row, i]) * damping * damping * damping
                )
    return result, gradients[0], gradients[1]
