"""A mixture of normals, one axis after another: each is a mixture on the line, given those before.

That is Rosenblatt's map between the mixture and the unit cube. Points are columns, `(D, n)`, and a
component is a log weight, a mean and a lower Cholesky factor.

The first axes may be whole numbers, each with a row (least, greatest) of `limits`. Such a value has
the mass within a half of it, or beyond it at a limit, and later axes are given the whole number.
"""

from libc.math cimport INFINITY, M_SQRT1_2, erfc, exp, fabs, floor, log, sqrt

import numpy as np

cdef enum:
    MOST_STEPS = 200

cdef double PER_ROOT_2PI = 0.3989422804014327, LOG_ROOT_2PI = 0.9189385332046728
cdef double TOLERANCE = 1e-12
# Lighter components are passed over. They would only show in a tail of about this mass.
cdef double LEAST_SHARE = 1e-100


cdef class Sweep:
    """The components on the current axis of one point."""

    cdef const double[::1] first_log_weights
    cdef const double[:, ::1] means, limits
    cdef const double[:, :, ::1] scales
    cdef double[::1] log_weights, shares, centres, widths
    cdef double[:, ::1] whitened
    cdef Py_ssize_t n_parts, n_dim
    cdef double log_total

    def __cinit__(self, points, log_weights, means, scales, limits):
        self.first_log_weights, self.means = log_weights, means
        self.scales, self.limits = scales, limits
        self.n_parts, self.n_dim = len(log_weights), len(points)
        if not (
            self.n_parts > 0
            and np.shape(means) == (self.n_parts, self.n_dim)
            and np.shape(scales) == (self.n_parts, self.n_dim, self.n_dim)
            and self.limits.shape[0] <= self.n_dim
            and self.limits.shape[1] == 2
        ):
            raise ValueError("the points and the components differ in shape")
        self.log_weights, self.shares, self.centres, self.widths = np.empty((4, self.n_parts))
        self.whitened = np.empty((self.n_parts, self.n_dim))

    cdef void enter(self, Py_ssize_t axis) noexcept nogil:
        cdef Py_ssize_t k, j
        cdef double top = -INFINITY, total = 0, centre
        for k in range(self.n_parts):
            if axis == 0:
                self.log_weights[k] = self.first_log_weights[k]
            centre = self.means[k, axis]
            for j in range(axis):
                centre += self.scales[k, axis, j] * self.whitened[k, j]
            self.centres[k], self.widths[k] = centre, self.scales[k, axis, axis]
            top = max(top, self.log_weights[k])
        for k in range(self.n_parts):
            self.shares[k] = exp(self.log_weights[k] - top)
            total += self.shares[k]
        self.log_total = top + log(total)
        for k in range(self.n_parts):
            self.shares[k] /= total

    cdef double leave(self, Py_ssize_t axis, double x) noexcept nogil:
        """Condition on this value, and give its log density."""
        cdef Py_ssize_t k
        cdef double z, top = -INFINITY, total = 0
        for k in range(self.n_parts):
            z = self.whitened[k, axis] = (x - self.centres[k]) / self.widths[k]
            self.log_weights[k] -= 0.5 * z * z + log(self.widths[k]) + self.log_total
            top = max(top, self.log_weights[k])
        for k in range(self.n_parts):
            total += exp(self.log_weights[k] - top)
        return top + log(total) - LOG_ROOT_2PI

    cdef double tail(self, double x, double side, double* density) noexcept nogil:
        """The mass above x if `side` is 1, and below it if -1. It sets the density, if asked."""
        cdef Py_ssize_t k
        cdef double z, mass = 0
        if density != NULL:
            density[0] = 0
        for k in range(self.n_parts):
            if self.shares[k] > LEAST_SHARE:
                z = side * (x - self.centres[k]) / self.widths[k]
                mass += 0.5 * self.shares[k] * erfc(z * M_SQRT1_2)
                if density != NULL:
                    density[0] += self.shares[k] * exp(-0.5 * z * z) * PER_ROOT_2PI / self.widths[k]
        return mass

    cdef double quantile(self, double z) noexcept nogil:
        """By Newton's steps on the log of the nearer tail, within a shrinking bracket."""
        cdef Py_ssize_t k
        cdef double low = INFINITY, high = -INFINITY, x = 0, square = 0, alone
        for k in range(self.n_parts):
            if self.shares[k] > LEAST_SHARE:
                alone = self.centres[k] + self.widths[k] * z
                low, high = min(low, alone), max(high, alone)
                x += self.shares[k] * self.centres[k]
        for k in range(self.n_parts):
            square += self.shares[k] * (self.widths[k] ** 2 + (self.centres[k] - x) ** 2)
        x = min(max(x + z * sqrt(square), low), high)

        cdef double side = 1 if z > 0 else -1, target = log(0.5 * erfc(fabs(z) * M_SQRT1_2))
        cdef double mass, density, excess, step, last_step = high - low
        cdef int _
        for _ in range(MOST_STEPS):
            mass = self.tail(x, side, &density)
            excess = side * (target - log(mass))
            if not fabs(excess) > TOLERANCE:
                break
            low, high = (low, x) if excess > 0 else (x, high)
            step = -excess * mass / density
            if not (low < x + step < high and fabs(step) < 0.7 * last_step):
                step = (low + high) / 2 - x
            if x + step == x:
                break
            x, last_step = x + step, fabs(step)
        return x


def tails_at(const double[:, ::1] points, log_weights, means, scales, limits):
    """By axis the mass below and above each point, given the axes before; and the log density.

    Half of a whole number's own mass counts on either side.
    """
    cdef Sweep sweep = Sweep(points, log_weights, means, scales, limits)
    result = np.empty((2, points.shape[0], points.shape[1]))
    cdef double[:, :, ::1] tails = result
    cdef double[::1] log_density = np.zeros(points.shape[1])
    cdef Py_ssize_t i, axis
    cdef double x, start, end, below, above, mass
    with nogil:
        for i in range(points.shape[1]):
            for axis in range(points.shape[0]):
                sweep.enter(axis)
                x = start = end = points[axis, i]
                if axis < sweep.limits.shape[0]:
                    start = x - 0.5 if x > sweep.limits[axis, 0] else -INFINITY
                    end = x + 0.5 if x < sweep.limits[axis, 1] else INFINITY
                below, above, mass = sweep.tail(start, -1, NULL), sweep.tail(end, 1, NULL), 0
                if start < end:
                    if below < above:
                        mass = max(sweep.tail(end, -1, NULL) - below, 0)
                    else:
                        mass = max(sweep.tail(start, 1, NULL) - above, 0)
                    log_density[i] += log(mass)
                    sweep.leave(axis, x)
                else:
                    log_density[i] += sweep.leave(axis, x)
                tails[0, axis, i], tails[1, axis, i] = below + mass / 2, above + mass / 2
    return result[0], result[1], np.asarray(log_density)


def points_at(const double[:, ::1] z, log_weights, means, scales, limits):
    """The points whose mass below, on each axis, is that of a standard normal below z."""
    cdef Sweep sweep = Sweep(z, log_weights, means, scales, limits)
    result = np.empty((z.shape[0], z.shape[1]))
    cdef double[:, ::1] points = result
    cdef Py_ssize_t i, axis
    cdef double x
    with nogil:
        for i in range(z.shape[1]):
            for axis in range(z.shape[0]):
                sweep.enter(axis)
                x = sweep.quantile(z[axis, i])
                if axis < sweep.limits.shape[0]:
                    x = min(max(floor(x + 0.5), sweep.limits[axis, 0]), sweep.limits[axis, 1])
                sweep.leave(axis, x)
                points[axis, i] = x
    return result
