"""Straight steps and lengths in the unit cube, whose points u are stored as z = Φ⁻¹(u).

`_inference/search/transform.py` and `_inference/fit/cube.py` say what they are for. Along an open
axis, steps are straight in z.
"""

from libc.math cimport M_SQRT1_2, erfc, exp, fabs, floor, sqrt

import math

import numpy as np

from . cimport wide  # no-cython-lint

cdef extern from *:
    """
    DEFER_WIDE void defer_flatten(Py_ssize_t, double const *, double *, double *);
    """

cdef enum:
    N_TERMS = 22
    BLOCK = 32

# The standard deviation of the prior on an open axis; on a flat one it is a little less.
PRIOR_SCALE = 1 / math.sqrt(2 * math.pi)
# A thin ridge that runs into a face bends beyond the knee, where its mass is easily lost: so only
# 2e-4 of the prior lies there.
KNEE_Z = 3.5
KNEE_SLOPE = PRIOR_SCALE * math.exp(-0.5 * KNEE_Z**2)
# Any closer to a face, and the square of the distance underflows.
MAX_Z = 24.0
cdef double SCALE = PRIOR_SCALE, KNEE = KNEE_Z, SLOPE = KNEE_SLOPE, FURTHEST = MAX_Z
# A step that would leave less than this share of the way to a face bends, and never reaches it.
cdef double MARGIN = 0.1


def _series():
    """Chebyshev's for (Φ(z) - 1/2) / z within the knee, in z². Unlike `erf`, it vectorises."""
    odd, orders = 2 * np.arange(8 * N_TERMS) + 1, np.arange(N_TERMS)[:, None]
    cosines = np.cos(orders * odd % (4 * len(odd)) * (math.pi / (2 * len(odd))))
    z = KNEE_Z * np.sqrt((1 + cosines[1]) / 2)
    values = [math.erf(each * M_SQRT1_2) / (2 * each) for each in z]
    return [math.fsum(row * values) * min(k + 1, 2) / len(z) for k, row in enumerate(cosines)]


cdef double series[N_TERMS]
series = _series()


cdef void flatten "defer_flatten"(
    Py_ssize_t n, const double* z, double* coordinates, double* log_priors
) noexcept nogil:
    cdef double inner[BLOCK]
    cdef double doubled[BLOCK]
    cdef double later[BLOCK]
    cdef double latest[BLOCK]
    cdef double x, knee = KNEE, slope = SLOPE
    cdef Py_ssize_t block, start, i
    cdef int k
    for i in range(BLOCK):
        inner[i] = 0
    for block in range((n + BLOCK - 1) // BLOCK):
        start = block * BLOCK
        for i in range(min(n - start, BLOCK)):
            inner[i] = min(max(z[start + i], -knee), knee)
        for i in range(BLOCK):
            doubled[i], later[i], latest[i] = inner[i] * inner[i] * (4 / (knee * knee)) - 2, 0, 0
        for k in range(N_TERMS - 1, 0, -1):  # Clenshaw's recurrence
            for i in range(BLOCK):
                later[i], latest[i] = doubled[i] * later[i] + (series[k] - latest[i]), later[i]
        for i in range(BLOCK):
            later[i] = inner[i] * (series[0] + (0.5 * doubled[i] * later[i] - latest[i]))
        for i in range(min(n - start, BLOCK)):
            x = z[start + i] - inner[i]
            coordinates[start + i] = later[i] + x * slope
            log_priors[start + i] -= 0.5 * x * (z[start + i] + inner[i])


def coordinates_of(const double[:, ::1] z, const unsigned char[::1] is_open):
    """For points as columns; and the log density of the prior in those coordinates."""
    if z.shape[0] != is_open.shape[0]:
        raise ValueError("each axis must be open or flat")
    cdef Py_ssize_t axis, i, n = z.shape[1]
    result = np.empty((z.shape[0], n)), np.zeros(n)
    cdef double[:, ::1] coordinates = result[0]
    cdef double[::1] log_priors = result[1]
    for axis in range(z.shape[0] if n else 0):
        if is_open[axis]:
            for i in range(n):
                coordinates[axis, i] = SCALE * z[axis, i]
                log_priors[i] -= 0.5 * z[axis, i] * z[axis, i]
        else:
            flatten(n, &z[axis, 0], &coordinates[axis, 0], &log_priors[0])
    return result


cdef inline double below(double z) noexcept nogil:
    return 0.5 * erfc(-M_SQRT1_2 * z)


cdef class Cube:
    """Here points are rows, and each has its own steps, `(m, n, D)`."""

    cdef const unsigned char[::1] is_open, is_periodic
    cdef object ndtri, is_bounded

    def __cinit__(self, is_open, is_periodic):
        from scipy.special import ndtri

        self.is_open, self.is_periodic = is_open, is_periodic
        if len(is_open) != len(is_periodic):
            raise ValueError("each axis must be open, periodic or neither")
        self.ndtri, self.is_bounded = ndtri, ~is_open if is_open.any() else True

    cdef int check(self, const double[:, :] z, const double[:, :, :] steps) except -1:
        if z.shape[0] != steps.shape[0] or not z.shape[1] == steps.shape[2] == len(self.is_open):
            raise ValueError("each point needs its steps, along every axis")
        return 0

    cdef inline bint has_faces(self, Py_ssize_t axis) noexcept:
        return not (self.is_open[axis] or self.is_periodic[axis])

    def prior_widths(self, const double[:, :] z):
        if z.shape[1] != self.is_open.shape[0]:
            raise ValueError("each point needs every axis")
        result = np.empty((z.shape[0], z.shape[1]))
        cdef double[:, ::1] widths = result
        cdef Py_ssize_t row, axis
        cdef double square
        for row in range(z.shape[0]):
            for axis in range(z.shape[1]):
                square = z[row, axis] * z[row, axis] if self.has_faces(axis) else 0
                widths[row, axis] = SCALE * exp(-0.5 * square) / sqrt(1 + square)
        return result

    def moved(self, const double[:, :] z, const double[:, :, :] steps):
        self.check(z, steps)
        shape = steps.shape[0], steps.shape[1], steps.shape[2]
        result = np.empty(shape), np.zeros(shape[:2], bool)
        cdef double[:, :, ::1] ends = result[0]
        cdef unsigned char[:, ::1] is_bent = result[1]
        cdef signed char[:, :, ::1] signs = np.empty(shape, np.int8)
        cdef Py_ssize_t row, k, axis
        cdef double gap, left, margin
        cdef int side
        # Each end is first its distance from the nearer face, which keeps its digits.
        for row in range(steps.shape[0]):
            for axis in range(steps.shape[2]):
                side, gap = -1 if z[row, axis] < 0 else 1, below(-fabs(z[row, axis]))
                for k in range(steps.shape[1]):
                    left = gap - side * steps[row, k, axis]
                    if self.is_periodic[axis]:
                        left -= floor(left)
                    signs[row, k, axis], margin = -side, MARGIN * gap
                    if not left < 0.5:
                        signs[row, k, axis], margin, left = side, MARGIN * (1 - gap), 1 - left
                    if left < margin and self.has_faces(axis):
                        left, is_bent[row, k] = margin * margin / (2 * margin - left), True
                    ends[row, k, axis] = left
        self.ndtri(result[0], out=result[0], where=self.is_bounded)
        for row in range(steps.shape[0]):
            for k in range(steps.shape[1]):
                for axis in range(steps.shape[2]):
                    if self.is_open[axis]:
                        ends[row, k, axis] = z[row, axis] + steps[row, k, axis] / SCALE
                    else:
                        left = -FURTHEST if ends[row, k, axis] < -FURTHEST else ends[row, k, axis]
                        ends[row, k, axis] = signs[row, k, axis] * left
        return result

    def room(self, const double[:, :] z, const double[:, :, :] steps):
        self.check(z, steps)
        result = np.full((steps.shape[0], steps.shape[1]), 1e200)
        cdef double[:, ::1] multiples = result
        cdef Py_ssize_t row, k, axis
        cdef double behind, ahead, step
        for row in range(steps.shape[0]):
            for axis in range(steps.shape[2]):
                behind = ahead = 1
                if self.has_faces(axis):
                    behind = (1 - MARGIN) * below(z[row, axis])
                    ahead = (1 - MARGIN) * below(-z[row, axis])
                for k in range(steps.shape[1]):
                    step = steps[row, k, axis]
                    step = (ahead if step > 0 else behind) / fabs(step)
                    multiples[row, k] = min(multiples[row, k], step)
        return result


cdef void narrow(double[:, ::1] frame, const double[::1] widths, double[::1] room) noexcept nogil:
    cdef Py_ssize_t _, row, k, widest = 0, n_dim = widths.shape[0]
    cdef double worst, total, cut
    for _ in range(n_dim):
        worst = 0
        for row in range(n_dim):
            total, cut = 0, 1 / widths[row]
            for k in range(n_dim):
                total += (frame[row, k] * cut) * (frame[row, k] * cut)
            if total > worst:
                worst, widest = total, row
        worst = sqrt(worst)
        if worst < 1.05:
            return
        cut = 1 - max(1 / worst, 1e-8)
        for k in range(n_dim):
            room[k] = frame[widest, k] / (worst * widths[widest])
        for row in range(frame.shape[0]):
            total = 0
            for k in range(n_dim):
                total += frame[row, k] * room[k]
            for k in range(n_dim):
                frame[row, k] -= total * (cut * room[k])


def narrowed(frames, const double[:, ::1] widths):
    """Scales `(m, D, D)`, conditioned so that no axis is wider than in `widths`, `(m, D)`.

    Scaling a row instead would turn a thin ridge.
    """
    result = np.array(frames, float, order="C")
    if result.shape != (widths.shape[0], widths.shape[1], widths.shape[1]):
        raise ValueError("each frame needs its widths")
    cdef double[:, :, ::1] own = result
    cdef double[::1] room = np.empty(widths.shape[1])
    cdef Py_ssize_t row
    for row in range(widths.shape[0]):
        narrow(own[row], widths[row], room)
    return result
