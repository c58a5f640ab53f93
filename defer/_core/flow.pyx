"""The maps of a flow's block, and their gradients. Points are columns, `(D, n)`.

Each direction is shifted, scaled, and sent through a spline: an increasing map whose slope is
linear between the knots and constant beyond them. Splines are given by their slopes at the knots,
`(D, K)`. The loops are short and plain, so they vectorise.
"""

from cython cimport floating
from libc.math cimport log, sqrt, sqrtf
from libc.stdint cimport int64_t
from libc.string cimport memcpy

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
    DEFER_WIDE void defer_two_sums(
        double const *, double const *, Py_ssize_t, Py_ssize_t, Py_ssize_t, double const *,
        double *, double *);
    DEFER_WIDE void defer_invert(
        Py_ssize_t, double const *, double const *, double const *, double const *, double *);
    DEFER_WIDE void defer_pull_back(
        Py_ssize_t, float const *, Py_ssize_t, float const *, float const *, float const *,
        float *, float *, double *);
    """

cdef enum:
    N_PIECES = N_KNOTS - 1
    LANES = 16
    HALF_CHUNK = 24  # two rows of sums fill twelve of AVX2's sixteen registers
    CHUNK = 2 * HALF_CHUNK
    LAST_KNOT = 9
    MAX_LOG_SCALE = 10

# Close together where a standardised variable has most of its mass.
KNOTS = np.array([-9, -6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9.0])
KNOTS.flags.writeable = False
# A point that is this far out has no density to speak of, and must not overflow.
cdef double FARTHEST = 1e15

cdef float knots[N_KNOTS]
cdef float widths[N_PIECES]
knots, widths = KNOTS, np.diff(KNOTS)


def _integration():
    ends = np.eye(N_KNOTS)
    rises = (ends[:, :N_KNOTS - 1] + ends[:, 1:]) * np.diff(KNOTS) / 2
    heights = np.cumsum(np.pad(rises, ((0, 0), (1, 0))), axis=1)
    return heights - heights[:, KNOTS == 0]


# From a spline's slopes at the knots to its heights there. It passes through the origin.
cdef object INTEGRATION = _integration()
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
    float[:, ::1] inputs, const float[::1] reaches, float[:, ::1] values
) noexcept nogil:
    cdef Py_ssize_t row, n = inputs.shape[1]
    for row in range(inputs.shape[0] if n else 0):
        units[float](n, 1 / (reaches[row] * reaches[row]), &inputs[row, 0], &values[row, 0])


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
    cdef floating one = 1, half = 0.5, per_bound = 1.0 / MAX_LOG_SCALE, farthest = FARTHEST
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
    const float[:, ::1] directions,
    const float[:, ::1] outputs,
    const double[:, ::1] slopes,
    float[:, :, ::1] stack,
    double[::1] log_slopes,
    double[::1] products,
) noexcept nogil:
    """The log of the Jacobian is added to `log_slopes`, and `products` is room to work in."""
    cdef Py_ssize_t row, i, n_dim = directions.shape[0], n = directions.shape[1]
    cdef float spline[N_PIECES + 2]
    products[:] = 1
    for row in range(n_dim if n else 0):
        set_spline(&slopes[row, 0], spline)
        map_row[float](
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


cdef void two_sums "defer_two_sums"(
    const double* first,
    const double* second,
    Py_ssize_t n_terms,
    Py_ssize_t gap_start,
    Py_ssize_t gap_end,
    const double* features,
    double* firsts,
    double* seconds,
) noexcept nogil:
    """Two rows of factors times a chunk's features, but for those in the gap."""
    cdef double sums[2][HALF_CHUNK]
    cdef Py_ssize_t half, term, k, i
    for half in range(2):
        for i in range(HALF_CHUNK):
            sums[0][i] = sums[1][i] = 0
        for term in range(n_terms - (gap_end - gap_start)):
            k = term if term < gap_start else term + gap_end - gap_start
            for i in range(HALF_CHUNK):
                sums[0][i] += first[k] * features[k * CHUNK + half * HALF_CHUNK + i]
                sums[1][i] += second[k] * features[k * CHUNK + half * HALF_CHUNK + i]
        for i in range(HALF_CHUNK):
            firsts[half * HALF_CHUNK + i] = sums[0][i]
        for i in range(HALF_CHUNK):
            seconds[half * HALF_CHUNK + i] = sums[1][i]


cdef class Passage:
    """Of points through a block of `_families/flow.py`, a chunk at a time and axis by axis."""

    cdef const double[:, ::1] linear, hidden, output, slopes
    cdef const int64_t[::1] degrees
    cdef const double[::1] reaches
    cdef double[:, ::1] features, points, outputs
    cdef Py_ssize_t n_dim, n_units  # those that have been set

    def __cinit__(self, linear, hidden, output, degrees, reaches, slopes):
        cdef Py_ssize_t n_dim = len(linear), n_units = len(degrees)
        shapes = [each.shape for each in (linear, hidden, output, reaches, slopes)]
        wanted = [(n_dim, 1 + n_dim), (n_units, 1 + n_dim), (2 * n_dim, 1 + n_dim + n_units)]
        if shapes != [*wanted, (n_units,), (n_dim, N_KNOTS)] or not 0 < n_dim <= MAX_DIM:
            raise ValueError("these are not the shapes of a block")
        self.linear, self.hidden, self.output, self.slopes = linear, hidden, output, slopes
        self.degrees, self.reaches, self.n_dim = degrees, reaches, n_dim
        self.features = np.ones((1 + n_dim + n_units, CHUNK))
        self.points, self.outputs = np.ones((1 + n_dim, CHUNK)), np.empty((2, CHUNK))

    cdef void set_outputs(self, Py_ssize_t axis) noexcept nogil:
        """The shifts and the unbounded log scales, from the directions before this one."""
        cdef Py_ssize_t first, unit, n_dim = self.n_dim
        cdef double* features = &self.features[0, 0]
        cdef double* inputs = &self.outputs[0, 0]
        self.n_units = first = self.n_units if axis else 0
        while self.n_units < self.degrees.shape[0] and self.degrees[self.n_units] <= axis:
            self.n_units += 1
        for unit in range(first, self.n_units):
            if (unit - first) % 2 == 0:
                two_sums(
                    &self.hidden[unit, 0],
                    &self.hidden[min(unit + 1, self.n_units - 1), 0],
                    1 + axis, 0, 0, features, inputs, inputs + CHUNK,
                )
            units[double](
                CHUNK,
                1 / (self.reaches[unit] * self.reaches[unit]),
                inputs + (unit - first) % 2 * CHUNK,
                features + (1 + n_dim + unit) * CHUNK,
            )
        two_sums(
            &self.output[axis, 0],
            &self.output[n_dim + axis, 0],
            1 + n_dim + self.n_units, 1 + axis, 1 + n_dim, features, inputs, inputs + CHUNK,
        )

    def forward(self, const double[:, ::1] points):
        """The images, and by point the log of the Jacobian, less the linear map's."""
        cdef Py_ssize_t chunk, start, axis, other, i, n, n_dim = self.n_dim
        if points.shape[0] != n_dim:
            raise ValueError("each point needs every axis")
        result = np.empty((n_dim, points.shape[1])), np.zeros(points.shape[1])
        cdef double[:, ::1] images = result[0]
        cdef double[::1] log_slopes = result[1]
        cdef double splines[MAX_DIM][N_PIECES + 2]
        cdef double stack[N_LAYERS][CHUNK]
        cdef double products[CHUNK]
        for axis in range(n_dim):
            set_spline(&self.slopes[axis, 0], splines[axis])
        for chunk in range((points.shape[1] + CHUNK - 1) // CHUNK):
            start, n = chunk * CHUNK, min(points.shape[1] - chunk * CHUNK, CHUNK)
            for axis in range(n_dim):
                memcpy(&self.points[1 + axis, 0], &points[axis, start], n * sizeof(double))
            for i in range(n):
                products[i] = 1
            for axis in range(n_dim):
                if axis % 2 == 0:
                    other = min(axis + 1, n_dim - 1)
                    two_sums(
                        &self.linear[axis, 0], &self.linear[other, 0], 1 + n_dim, 0, 0,
                        &self.points[0, 0], &self.features[1 + axis, 0],
                        &self.features[1 + other, 0],
                    )
                self.set_outputs(axis)
                map_row[double](
                    n, &self.features[1 + axis, 0], &self.outputs[0, 0], &self.outputs[1, 0],
                    splines[axis], stack[0], CHUNK, &log_slopes[start], products,
                )
                memcpy(&images[axis, start], stack[<int>IMAGE], n * sizeof(double))
            for i in range(n):
                log_slopes[start + i] += log(products[i])
        return result

    def directions(self, const double[:, ::1] images):
        """That have these images. The linear map is still to be undone."""
        cdef Py_ssize_t chunk, start, axis, n
        if images.shape[0] != self.n_dim:
            raise ValueError("each point needs every axis")
        result = np.empty((self.n_dim, images.shape[1]))
        cdef const double[:, ::1] heights = np.dot(self.slopes, INTEGRATION)
        cdef double[:, ::1] directions = result
        for chunk in range((images.shape[1] + CHUNK - 1) // CHUNK):
            start, n = chunk * CHUNK, min(images.shape[1] - chunk * CHUNK, CHUNK)
            for axis in range(self.n_dim):
                self.set_outputs(axis)
                invert_row(
                    n, &images[axis, start], &self.slopes[axis, 0], &heights[axis, 0],
                    &self.outputs[0, 0], &self.features[1 + axis, 0],
                )
                memcpy(&directions[axis, start], &self.features[1 + axis, 0], n * sizeof(double))
        return result


cdef void invert_row "defer_invert"(
    Py_ssize_t n,
    const double* images,
    const double* slopes,
    const double* heights,
    const double* outputs,
    double* directions,
) noexcept nogil:
    """For up to a chunk of points, whose shifts and then log scales are the outputs."""
    cdef double inner[CHUNK]
    cdef double rises[CHUNK]
    cdef double starts[CHUNK]
    cdef double bends[CHUNK]
    cdef double standards[CHUNK]
    cdef int64_t pieces[CHUNK]
    cdef double x, slope, farthest = FARTHEST
    cdef Py_ssize_t i, k
    for i in range(CHUNK):
        inner[i], pieces[i] = 0, 0
    for i in range(n):
        inner[i] = clamped[double](images[i], heights[0], heights[N_PIECES])
    for k in range(1, N_PIECES):
        for i in range(CHUNK):
            pieces[i] += heights[k] <= inner[i]
    for i in range(n):
        k = pieces[i]
        rises[i], starts[i], standards[i] = inner[i] - heights[k], slopes[k], knots[k]
        bends[i] = (slopes[k + 1] - slopes[k]) / widths[k]
    for i in range(n):
        x = starts[i] * starts[i] + 2 * bends[i] * rises[i]
        slope = sqrt(x if x > 0 else 0)
        standards[i] += 2 * rises[i] / (starts[i] + slope) + (images[i] - inner[i]) / slope
    for i in range(n):
        x = outputs[CHUNK + i] * (1.0 / MAX_LOG_SCALE)
        x = outputs[i] + standards[i] * small_exp(outputs[CHUNK + i] / sqrt(1 + x * x))
        x = farthest if x > farthest else x
        directions[i] = -farthest if x < -farthest else x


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
            at_shifts[start + i] = bends[i]  # for now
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
