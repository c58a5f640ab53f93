"""The work of a flow's block that is not a product of matrices. Points are columns, `(D, n)`.

Each direction is shifted, scaled, and sent through a spline: an increasing map whose slope is
linear between the knots and constant beyond them. Splines are given by their slopes and their
heights at the knots, `(D, K)`, which must agree. The loops are short and plain, so they vectorise.
"""

from cython cimport floating
from libc.math cimport log, sqrt, sqrtf

import numpy as np

cdef enum:
    N_CELLS = 36  # half a unit wide, from the first knot to the last
    MAX_LOG_SCALE = 10

# Close together where a standardised variable has most of its mass.
KNOTS = np.array([-9, -6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9.0])
KNOTS.flags.writeable = False
# A point that is this far out has no density to speak of, and must not overflow.
FARTHEST = 1e15
cdef double FARTHEST_VALUE = FARTHEST

cdef double knots[N_KNOTS]
cdef double per_width[N_KNOTS - 1]
cdef int piece_of_cell[N_CELLS + 1]
knots = KNOTS
per_width = 1 / np.diff(KNOTS)
piece_of_cell = np.searchsorted(KNOTS[1:N_KNOTS - 1], np.arange(N_CELLS + 1) / 2 - 9, "right")


def _integration():
    ends = np.eye(N_KNOTS)
    rises = (ends[:, :N_KNOTS - 1] + ends[:, 1:]) * np.diff(KNOTS) / 2
    heights = np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
    return heights - heights[:, KNOTS == 0]


# From a spline's slopes at the knots to its heights there. It passes through the origin.
INTEGRATION = _integration()


cdef inline floating clamped(floating x) noexcept nogil:
    """NaN goes to the first knot, so that it indexes nothing out of bounds."""
    cdef floating first = -9, last = 9
    x = x if x > first else first
    return x if x < last else last


cdef inline void set_bends(const double* slopes, double* bends) noexcept nogil:
    """By piece, the spline's second derivative."""
    cdef int k
    for k in range(N_KNOTS - 1):
        bends[k] = (slopes[k + 1] - slopes[k]) * per_width[k]


cdef inline floating root(floating x) noexcept nogil:
    if floating is float:
        return sqrtf(x)
    else:
        return sqrt(x)


cdef inline floating small_exp(floating x) noexcept nogil:
    """Good to 1e-12, or to 1e-5, within MAX_LOG_SCALE. The C library's does not vectorise."""
    cdef floating y = 1
    cdef int k, _
    x *= <floating>(1.0 / 32)
    if floating is double:
        for k in range(10, 6, -1):
            y = 1 + y * (x * (1.0 / k))
    for k in range(6, 0, -1):
        y = <floating>1 + y * (x * <floating>(1.0 / k))
    for _ in range(5):
        y *= y
    return y


cdef int check_shapes(
    Py_ssize_t n_dim, const double[:, ::1] slopes, const double[:, ::1] heights
) except -1:
    if not (
        slopes.shape[0] == heights.shape[0] == n_dim
        and slopes.shape[1] == heights.shape[1] == N_KNOTS
    ):
        raise ValueError("each row of points needs a value at each knot")
    return 0


cdef void set_units(
    floating[:, ::1] inputs, const floating[::1] reaches, floating[:, ::1] values
) noexcept nogil:
    cdef Py_ssize_t row, i
    cdef floating x, height, per_both, curvature, one = 1
    cdef floating* own
    cdef floating* value
    for row in range(inputs.shape[0] if inputs.shape[1] else 0):
        own, value = &inputs[row, 0], &values[row, 0]
        curvature = one / (reaches[row] * reaches[row])
        for i in range(inputs.shape[1]):
            x = own[i]
            height = root(one + x * x * curvature)
            per_both = x / (height * (one + height))
            value[i] = per_both * height * x
            own[i] = per_both * (one + height)


def fill_units(double[:, ::1] inputs, const double[::1] reaches, double[:, ::1] values):
    """Set the values of hyperbolas with these reaches, and turn their inputs into their slopes."""
    if not (
        inputs.shape[0] == values.shape[0] == reaches.shape[0]
        and inputs.shape[1] == values.shape[1]
    ):
        raise ValueError("each input needs a reach and room for its value")
    set_units[double](inputs, reaches, values)


cdef void set_maps(
    const floating[:, ::1] directions,
    const floating[:, ::1] outputs,
    const double[:, ::1] slopes,
    const double[:, ::1] heights,
    floating[:, :, ::1] stack,
    double[::1] log_slopes,
    double[::1] products,
) noexcept nogil:
    """The stack gets the bound's factor, the inverse scales, the standardised directions and their
    images. The log of the Jacobian is added to `log_slopes`, and `products` is room to work in.
    """
    cdef Py_ssize_t row, i, n_dim = directions.shape[0], n = directions.shape[1]
    cdef double inner, offset, slope
    cdef floating x, damping, one = 1, per_bound = 1.0 / MAX_LOG_SCALE, farthest = FARTHEST_VALUE
    cdef double bends[N_KNOTS - 1]
    cdef int k
    products[:] = 1
    for row in range(n_dim):
        for i in range(n):
            x = outputs[n_dim + row, i] * per_bound
            damping = one / root(one + x * x)
            stack[0, row, i] = damping
            stack[1, row, i] = -outputs[n_dim + row, i] * damping
        for i in range(n):
            log_slopes[i] += stack[1, row, i]
            stack[1, row, i] = small_exp(stack[1, row, i])
        for i in range(n):
            x = (directions[row, i] - outputs[row, i]) * stack[1, row, i]
            x = farthest if x > farthest else x
            stack[2, row, i] = -farthest if x < -farthest else x
            stack[3, row, i] = clamped(x)
        set_bends(&slopes[row, 0], bends)
        for i in range(n):
            inner = stack[3, row, i]
            k = piece_of_cell[<int>(2 * inner + 18)]
            offset = inner - knots[k]
            slope = slopes[row, k] + bends[k] * offset
            stack[3, row, i] = (
                heights[row, k]
                + 0.5 * offset * (slopes[row, k] + slope)
                + (stack[2, row, i] - inner) * slope
            )
            products[i] *= slope
    for i in range(n):
        log_slopes[i] += log(products[i])


def apply_maps(
    const double[:, ::1] directions,
    const double[:, ::1] outputs,
    const double[:, ::1] slopes,
    const double[:, ::1] heights,
):
    """The images, and by point the log of the Jacobian.

    `outputs` holds the shifts, and then the log scales before they are bounded.
    """
    cdef Py_ssize_t n_dim = directions.shape[0], n = directions.shape[1]
    check_shapes(n_dim, slopes, heights)
    if outputs.shape[0] != 2 * n_dim or outputs.shape[1] != n or n_dim > MAX_DIM:
        raise ValueError("each direction needs a shift and a scale")
    stack, log_slopes = np.empty((4, n_dim, n)), np.zeros(n)
    set_maps[double](directions, outputs, slopes, heights, stack, log_slopes, np.empty(n))
    return stack[3], log_slopes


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
    check_shapes(images.shape[0], slopes, heights)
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


cdef void pull_back_maps(
    const float[:, :, ::1] stack,
    const double[:, ::1] slopes,
    const float[:, ::1] scores,
    const float[::1] weights,
    float[:, ::1] pulled,
    double[:, ::1] by_slope,
    double[:, ::1] by_height,
) noexcept nogil:
    """Carry the gradient of a weighted sum of log densities from the images back to the outputs.

    Each log density gains the log of the Jacobian. The splines' gradients are set too.
    """
    cdef Py_ssize_t row, i, n_dim = scores.shape[0], n = scores.shape[1]
    cdef double inner, beyond, offset, share, slope, per_slope, by_image, by_own
    cdef double bends[N_KNOTS - 1]
    cdef double by_end[N_KNOTS - 1]
    cdef float score, damping
    cdef int k
    by_slope[:, :] = 0
    by_height[:, :] = 0
    for row in range(n_dim):
        set_bends(&slopes[row, 0], bends)
        for k in range(N_KNOTS - 1):
            by_end[k] = 0
        for i in range(n):
            pulled[row, i] = clamped(stack[2, row, i])
        for i in range(n):
            inner, by_image = pulled[row, i], scores[row, i]
            k = piece_of_cell[<int>(2 * inner + 18)]
            offset, beyond = inner - knots[k], stack[2, row, i] - inner
            share, slope = offset * per_width[k], slopes[row, k] + bends[k] * offset
            per_slope = weights[i] / slope
            pulled[row, i] = by_image * slope + (beyond == 0) * bends[k] * per_slope
            by_own = by_image * (0.5 * offset + beyond) + per_slope
            by_slope[row, k] += by_own * (1 - share) + 0.5 * offset * by_image
            by_end[k] += by_own * share
            by_height[row, k] += by_image
        for k in range(N_KNOTS - 1):
            by_slope[row, k + 1] += by_end[k]
        for i in range(n):
            score, damping = pulled[row, i], stack[0, row, i]
            pulled[row, i] = -score * stack[1, row, i]
            pulled[n_dim + row, i] = (
                -(weights[i] + score * stack[2, row, i]) * damping * damping * damping
            )
