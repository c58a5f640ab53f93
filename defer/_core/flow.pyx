"""The work of a flow's block that is not a product of matrices. Points are columns, `(D, n)`.

Each direction is shifted, scaled, and sent through a spline: an increasing map whose slope is
linear between the knots and constant beyond them. Splines are given by their slopes and their
heights at the knots, `(D, K)`, which must agree. The loops are short and plain, so they vectorise.
"""

from cython cimport floating
from libc.math cimport log, sqrt, sqrtf

import numpy as np

from . cimport wide  # no-cython-lint

cdef extern from *:
    """
    #define DEFER_ROWS(fused, real) \\
        DEFER_WIDE void fused##defer_units(Py_ssize_t, real, real *, real *); \\
        DEFER_WIDE void fused##defer_map( \\
            Py_ssize_t, real const *, real const *, real const *, real const *, real *, \\
            Py_ssize_t, double *, double *);
    DEFER_ROWS(__pyx_fuse_0, float)
    DEFER_ROWS(__pyx_fuse_1, double)
    DEFER_WIDE void defer_pull_back(
        Py_ssize_t, float const *, Py_ssize_t, float const *, float const *, float const *,
        float *, float *, double *);
    """

cdef enum:
    N_PIECES = N_KNOTS - 1
    LANES = 16
    LAST_KNOT = 9
    MAX_LOG_SCALE = 10

# Close together where a standardised variable has most of its mass.
KNOTS = np.array([-9, -6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9.0])
KNOTS.flags.writeable = False
# A point that is this far out has no density to speak of, and must not overflow.
FARTHEST = 1e15
cdef double FARTHEST_VALUE = FARTHEST

cdef float knots[N_KNOTS]
cdef float widths[N_PIECES]
knots, widths = KNOTS, np.diff(KNOTS)


def _integration():
    ends = np.eye(N_KNOTS)
    rises = (ends[:, :N_KNOTS - 1] + ends[:, 1:]) * np.diff(KNOTS) / 2
    heights = np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
    return heights - heights[:, KNOTS == 0]


# From a spline's slopes at the knots to its heights there. It passes through the origin.
INTEGRATION = _integration()
cdef double first_heights[N_KNOTS]
first_heights = INTEGRATION[:, 0]


cdef inline floating clamped(floating x, floating least, floating most) noexcept nogil:
    """NaN goes to the least."""
    x = x if x > least else least
    return x if x < most else most


cdef inline void set_spline(const double* slopes, floating* spline) noexcept nogil:
    """Its bend on each piece, then its slope and its height at the first knot."""
    cdef double height = 0
    cdef int k
    for k in range(N_PIECES):
        spline[k] = (slopes[k + 1] - slopes[k]) / widths[k]
        height += slopes[k] * first_heights[k]
    spline[N_PIECES], spline[N_PIECES + 1] = slopes[0], height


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


cdef void units "defer_units"(
    Py_ssize_t n, floating curvature, floating* inputs, floating* values
) noexcept nogil:
    cdef Py_ssize_t i
    cdef floating x, height, per_both, one = 1
    for i in range(n):
        x = inputs[i]
        height = root(one + x * x * curvature)
        per_both = x / (height * (one + height))
        values[i] = per_both * height * x
        inputs[i] = per_both * (one + height)


cdef void set_units(
    floating[:, ::1] inputs, const floating[::1] reaches, floating[:, ::1] values
) noexcept nogil:
    cdef Py_ssize_t row, n = inputs.shape[1]
    for row in range(inputs.shape[0] if n else 0):
        units[floating](n, 1 / (reaches[row] * reaches[row]), &inputs[row, 0], &values[row, 0])


def fill_units(double[:, ::1] inputs, const double[::1] reaches, double[:, ::1] values):
    """Set the values of hyperbolas with these reaches, and turn their inputs into their slopes."""
    if not (
        inputs.shape[0] == values.shape[0] == reaches.shape[0]
        and inputs.shape[1] == values.shape[1]
    ):
        raise ValueError("each input needs a reach and room for its value")
    set_units[double](inputs, reaches, values)


cdef void map_row "defer_map"(
    Py_ssize_t n,
    const floating* directions,
    const floating* shifts,
    const floating* outputs,
    const floating* spline,
    floating* stack,
    Py_ssize_t layer,
    double* log_slopes,
    double* products,
) noexcept nogil:
    cdef floating* dampings = stack + DAMPING * layer
    cdef floating* per_scales = stack + PER_SCALE * layer
    cdef floating* standards = stack + STANDARD * layer
    cdef floating* slopes = stack + SLOPE * layer
    cdef floating* images = stack + IMAGE * layer
    cdef floating x, offset, own
    cdef floating one = 1, half = 0.5, per_bound = 1.0 / MAX_LOG_SCALE, farthest = FARTHEST_VALUE
    cdef floating inner[LANES]
    cdef floating slope[LANES]
    cdef floating image[LANES]
    cdef Py_ssize_t line, start, i
    cdef int k
    for i in range(LANES):
        inner[i] = 0
    for i in range(n):
        x = outputs[i] * per_bound
        dampings[i] = x = one / root(one + x * x)
        per_scales[i] = -outputs[i] * x
    for i in range(n):
        log_slopes[i] += per_scales[i]
        per_scales[i] = small_exp(per_scales[i])
    for i in range(n):
        x = (directions[i] - shifts[i]) * per_scales[i]
        x = farthest if x > farthest else x
        standards[i] = -farthest if x < -farthest else x
    # A sum over all the pieces vectorises, as looking one up does not.
    for line in range((n + LANES - 1) // LANES):
        start = line * LANES
        for i in range(min(n - start, LANES)):
            inner[i] = clamped[floating](standards[start + i], -LAST_KNOT, LAST_KNOT)
        for i in range(LANES):
            slope[i] = spline[N_PIECES]
            image[i] = spline[N_PIECES + 1] + slope[i] * (inner[i] + LAST_KNOT)
        for k in range(N_PIECES):
            own = spline[k]
            for i in range(LANES):
                offset = inner[i] - knots[k]
                x = clamped[floating](offset, 0, widths[k])
                slope[i] += own * x
                image[i] += own * x * (offset - half * x)
        for i in range(min(n - start, LANES)):
            slopes[start + i] = slope[i]
            images[start + i] = image[i] + (standards[start + i] - inner[i]) * slope[i]
    for i in range(n):
        products[i] *= slopes[i]


cdef void set_maps(
    const floating[:, ::1] directions,
    const floating[:, ::1] outputs,
    const double[:, ::1] slopes,
    floating[:, :, ::1] stack,
    double[::1] log_slopes,
    double[::1] products,
) noexcept nogil:
    """The log of the Jacobian is added to `log_slopes`, and `products` is room to work in."""
    cdef Py_ssize_t row, i, n_dim = directions.shape[0], n = directions.shape[1]
    cdef floating spline[N_PIECES + 2]
    products[:] = 1
    for row in range(n_dim if n else 0):
        set_spline(&slopes[row, 0], spline)
        map_row[floating](
            n,
            &directions[row, 0],
            &outputs[row, 0],
            &outputs[n_dim + row, 0],
            spline,
            &stack[0, row, 0],
            n_dim * n,
            &log_slopes[0],
            &products[0],
        )
    for i in range(n):
        log_slopes[i] += log(products[i])


def apply_maps(
    const double[:, ::1] directions, const double[:, ::1] outputs, const double[:, ::1] slopes
):
    """The images, and by point the log of the Jacobian.

    `outputs` holds the shifts, and then the log scales before they are bounded.
    """
    cdef Py_ssize_t n_dim = directions.shape[0], n = directions.shape[1]
    check_shapes(n_dim, slopes, slopes)
    if outputs.shape[0] != 2 * n_dim or outputs.shape[1] != n or n_dim > MAX_DIM:
        raise ValueError("each direction needs a shift and a scale")
    stack, log_slopes = np.empty((N_LAYERS, n_dim, n)), np.zeros(n)
    set_maps[double](directions, outputs, slopes, stack, log_slopes, np.empty(n))
    return stack[<int>IMAGE], log_slopes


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
                curvature = (slopes[row, k + 1] - slope) / widths[k]
                slope = sqrt(max(slope * slope + 2 * curvature * rise, 0))
                points[row, i] = (
                    knots[k] + 2 * rise / (slopes[row, k] + slope)
                    + (images[row, i] - inner) / slope
                )
    return result


cdef void pull_back_row "defer_pull_back"(
    Py_ssize_t n,
    const float* stack,
    Py_ssize_t layer,
    const float* scores,
    const float* weights,
    const float* spline,
    float* at_shifts,
    float* at_outputs,
    double* by_spline,
) noexcept nogil:
    """`n` is a multiple of LANES. The gradient is by the entries of `spline`."""
    cdef const float* dampings = stack + DAMPING * layer
    cdef const float* standards = stack + STANDARD * layer
    cdef float sums[N_PIECES + 2][LANES]
    cdef float inner[LANES]
    cdef float by_image[LANES]
    cdef float by_slope[LANES]
    cdef float bends[LANES]
    cdef float offset, ramp, change, score, half = 0.5
    cdef Py_ssize_t line, start, i
    cdef int k
    for k in range(N_PIECES + 2):
        for i in range(LANES):
            sums[k][i] = 0
    for i in range(n):
        at_outputs[i] = weights[i] / stack[SLOPE * layer + i]
    for line in range(n // LANES):
        start = line * LANES
        for i in range(LANES):
            inner[i] = clamped[float](standards[start + i], -LAST_KNOT, LAST_KNOT)
            by_image[i] = scores[start + i]
            by_slope[i] = at_outputs[start + i] + by_image[i] * (standards[start + i] - inner[i])
            sums[N_PIECES][i] += by_slope[i] + by_image[i] * (inner[i] + LAST_KNOT)
            sums[N_PIECES + 1][i] += by_image[i]
        for k in range(N_PIECES):
            for i in range(LANES):
                offset = inner[i] - knots[k]
                ramp = clamped[float](offset, 0, widths[k])
                sums[k][i] += ramp * (by_slope[i] + by_image[i] * (offset - half * ramp))
        for i in range(LANES):
            bends[i] = 0
        for k in range(N_KNOTS):
            change = (spline[k] if k < N_PIECES else 0) - (spline[k - 1] if k else 0)
            for i in range(LANES):
                bends[i] += change * (standards[start + i] > knots[k])
        for i in range(LANES):
            at_shifts[start + i] = bends[i]
    for k in range(N_PIECES + 2):
        by_spline[k] = 0
        for i in range(LANES):
            by_spline[k] += sums[k][i]
    for i in range(n):
        at_shifts[i] = scores[i] * stack[SLOPE * layer + i] + at_shifts[i] * at_outputs[i]
    for i in range(n):
        score = weights[i] + at_shifts[i] * standards[i]
        at_outputs[i] = -score * dampings[i] * dampings[i] * dampings[i]
    for i in range(n):
        at_shifts[i] *= -stack[PER_SCALE * layer + i]


cdef void pull_back_maps(
    const float[:, :, ::1] stack,
    const double[:, ::1] slopes,
    const float[:, ::1] scores,
    const float[::1] weights,
    float[:, ::1] pulled,
    double[:, ::1] by_slope,
) noexcept nogil:
    """Carry the gradient of a weighted sum of log densities from the images back to the outputs.

    Each log density gains the log of the Jacobian. The splines' gradients are set too.
    """
    cdef Py_ssize_t row, n_dim = scores.shape[0], n = scores.shape[1]
    cdef float spline[N_PIECES + 2]
    cdef double by_spline[N_PIECES + 2]
    cdef double before, after
    cdef int k
    for row in range(n_dim):
        set_spline(&slopes[row, 0], spline)
        pull_back_row(
            n,
            &stack[0, row, 0],
            n_dim * n,
            &scores[row, 0],
            &weights[0],
            spline,
            &pulled[row, 0],
            &pulled[n_dim + row, 0],
            by_spline,
        )
        before = by_spline[N_PIECES]
        for k in range(N_KNOTS):
            after = by_spline[k] / widths[k] if k < N_PIECES else 0
            by_slope[row, k] = before - after + first_heights[k] * by_spline[N_PIECES + 1]
            before = after
