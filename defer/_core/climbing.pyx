"""One quasi-Newton iteration. `_inference/search/climbers.py` gives the method."""

from libc.math cimport INFINITY, copysign, fabs, hypot, isfinite, pow, sqrt
from libc.stdint cimport int64_t

import numpy as np

from .cube cimport narrow

cdef enum:
    N_JITTER = 4
    MAX_FAILURES = 4

LEAST_UNIT = 0.01  # a stencil of a tenth of a standard deviation
cdef double LEAST = LEAST_UNIT
cdef double ROUNDING_UNIT = 1e-11  # of the height: five digits are left to a second difference
cdef double MAX_STENCIL = 0.5  # of the prior's width
cdef double LEAST_FACTOR = 1e-2, MOST_FACTOR = 8  # on a direction, in one iteration
cdef double LINE_RANGE = 12
cdef double HUGE = 1e100  # in units; its square is a float

# Along the first direction, and uneven, so as not to fall in step with a ripple. The fourth divided
# difference of these and the centre is all jitter.
JITTER_POINTS = -0.1, -0.0437, 0.0312, 0.0871
cdef double jitter_points[N_JITTER]
cdef double jitter_weights[N_JITTER]
jitter_points = JITTER_POINTS
jitter_weights = np.linalg.svd(np.vander([*JITTER_POINTS, 0], N_JITTER))[0][:N_JITTER, N_JITTER]


cdef inline double clipped(double x, double least, double most) noexcept nogil:
    return min(max(x, least), most)


cdef inline double in_units(double rise, double unit) noexcept nogil:
    cdef double limit = HUGE * min(unit, HUGE)
    return rise if rise == -INFINITY else clipped(rise, -limit, limit) / unit


cdef inline double squared(const double[::1] vector) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(vector.shape[0]):
        total += vector[k] * vector[k]
    return total


cdef class Iteration:
    """Of m climbers: `stencil`, `aim`, `line` and `move`, in that order.

    It works on copies of the fields of `Climbers`, which `fields` holds.
    """

    cdef readonly tuple fields
    cdef readonly object newton  # (m, D): the steps, in the frames' directions
    cdef Py_ssize_t m, n_dim
    cdef double floor
    cdef double[:, :, ::1] frames
    cdef double[:, ::1] z, own_newton, curvatures, multiples
    cdef double[::1] values, units, jitters, last_steps, reaches, promises, room
    cdef int64_t[::1] n_iterations, n_since_hessian, n_failures
    cdef unsigned char[::1] is_done, is_at_wall, is_settled, is_still
    cdef const double[:, ::1] widths
    cdef const double[::1] log_priors
    cdef const unsigned char[::1] has_hessian
    # Of the climber in hand, by direction.
    cdef double[::1] ahead, old_slopes
    cdef unsigned char[::1] is_walled

    def __cinit__(self, fields, log_priors, widths, has_hessian, double floor):
        """To climbers that are not on it, the value `floor` is a wall."""
        self.fields = own = tuple([each.copy() for each in fields])
        self.z, self.values, self.frames, self.units, self.jitters = own[:5]
        self.last_steps, self.reaches, self.n_iterations, self.n_since_hessian = own[5:9]
        self.n_failures, self.is_done = own[9:]
        self.log_priors, self.widths, self.has_hessian = log_priors, widths, has_hessian
        self.m, self.n_dim = m, n_dim = self.z.shape[0], self.z.shape[1]
        lengths = {len(each) for each in (*own, log_priors, has_hessian)}
        if lengths != {m} or own[2].shape[1:] != (n_dim + 1, n_dim) or widths.shape != (m, n_dim):
            raise ValueError("these are not the fields of climbers")
        if not n_dim:
            raise ValueError("a climb needs an axis")
        self.floor = floor
        self.own_newton = self.newton = np.zeros((m, n_dim))
        self.curvatures, self.multiples = np.zeros((m, n_dim)), np.zeros((m, 0))
        cdef double[:, ::1] floats = np.zeros((4, max(m, n_dim)))
        cdef unsigned char[:, ::1] flags = np.zeros((4, max(m, n_dim)), np.uint8)
        self.promises, self.room = floats[0], floats[1]
        self.ahead, self.old_slopes = floats[2, :n_dim], floats[3]
        self.is_at_wall, self.is_settled = flags[0], flags[1]
        self.is_still, self.is_walled = flags[2], flags[3]

    def stencil(self, const double[::1] factors):
        """The steps ahead, behind and to the jitter's points; and to the corners, for some."""
        cdef Py_ssize_t c, a, b, axis, place, n_full = 0, n_dim = self.n_dim
        if factors.shape[0] != self.m:
            raise ValueError("each stencil needs a factor")
        result = (
            np.empty((self.m, 2 * n_dim + N_JITTER, n_dim)),
            np.empty((self.n_hessians(), n_dim * (n_dim - 1) // 2, n_dim)),
        )
        cdef double[:, :, ::1] sides = result[0], corners = result[1]
        cdef double[:, ::1] frame
        for c in range(self.m):
            frame = self.frames[c]
            self.narrow_frame(c, MAX_STENCIL)
            for axis in range(n_dim + 1):
                for a in range(n_dim):
                    frame[axis, a] *= factors[c]
            for axis in range(n_dim):
                for a in range(n_dim):
                    sides[c, a, axis], sides[c, n_dim + a, axis] = frame[axis, a], -frame[axis, a]
                for a in range(N_JITTER):
                    sides[c, 2 * n_dim + a, axis] = jitter_points[a] * frame[axis, 0]
            if self.has_hessian[c]:
                place = 0
                for a in range(n_dim):
                    for b in range(a + 1, n_dim):
                        for axis in range(n_dim):
                            corners[n_full, place, axis] = sides[c, a, axis] + sides[c, b, axis]
                        place += 1
                n_full += 1
        return result

    cdef Py_ssize_t n_hessians(self) noexcept:
        cdef Py_ssize_t c, n = 0
        for c in range(self.m):
            n += self.has_hessian[c] != 0
        return n

    cdef void narrow_frame(self, Py_ssize_t c, double share) noexcept:
        cdef Py_ssize_t axis
        for axis in range(self.n_dim):
            self.ahead[axis] = share * self.widths[c, axis]
        narrow(self.frames[c], self.ahead, self.room)

    cdef inline double rise(self, Py_ssize_t c, double value, double log_prior) noexcept:
        if value == self.floor and self.values[c] != self.floor:
            return -INFINITY
        return (value - self.values[c]) + (log_prior - self.log_priors[c])

    def aim(self, const double[::1] values, const double[::1] log_priors):
        """Update the frames and set `newton`, given these at all the sides and then the corners."""
        cdef Py_ssize_t c, k, own, n_dim = self.n_dim, n_full = 0
        cdef Py_ssize_t n_sides = 2 * n_dim + N_JITTER, n_pairs = n_dim * (n_dim - 1) // 2
        if not len(values) == len(log_priors) == self.m * n_sides + self.n_hessians() * n_pairs:
            raise ValueError("each point of the stencil needs a value")
        cdef double[::1] rises = np.empty(n_sides + n_pairs)
        hessians = np.empty((self.n_hessians(), n_dim, n_dim))
        cdef double[:, :, ::1] own_hessians = hessians
        for c in range(self.m):
            for k in range(n_sides + (n_pairs if self.has_hessian[c] else 0)):
                own = c * n_sides if k < n_sides else (self.m - 1) * n_sides + n_full * n_pairs
                rises[k] = self.rise(c, values[own + k], log_priors[own + k])
            self.set_differences(c, rises)
            if self.has_hessian[c]:
                self.set_hessian(c, rises[n_sides:], own_hessians[n_full])
                n_full += 1
            # Over a step shorter than the stencil, the change of slope is mostly error.
            elif not self.is_at_wall[c] and fabs(self.last_steps[c]) > 1:
                self.conjugate(c)
        cdef const double[:, ::1] eigenvalues
        if n_full:
            eigenvalues, turns = np.linalg.eigh(hessians)
            frames, rows = self.fields[2], np.flatnonzero(self.has_hessian)
            frames[rows] = frames[rows] @ turns
        n_full = 0
        for c in range(self.m):
            if self.has_hessian[c]:
                self.curvatures[c, :] = eigenvalues[n_full]
                n_full += 1
            self.set_newton(c)

    cdef void set_unit(self, Py_ssize_t c, const double[::1] rises) noexcept:
        """And the jitter, given the rises at its points."""
        cdef double seen = 0, old = self.jitters[c]
        cdef Py_ssize_t k
        for k in range(N_JITTER):
            seen += jitter_weights[k] * rises[k]
        seen = fabs(seen) if isfinite(seen) else 0
        # One reading may be a cliff, or small by chance. And jitter may fall as the height rises.
        old = 100 * seen if 1000 * seen < old else old
        self.jitters[c] = min(hypot(0.8 * old, 0.6 * seen), max(self.units[c], 0.1))
        # The errors of a Hessian's entries add up in its eigenvalues.
        self.units[c] = max(
            10 * sqrt(self.n_dim + 4) * self.jitters[c], LEAST, ROUNDING_UNIT * fabs(self.values[c])
        )

    cdef void set_differences(self, Py_ssize_t c, const double[::1] rises) noexcept:
        """Slopes, downward curvatures, and the walls. No slope leads into one."""
        cdef Py_ssize_t k, n_dim = self.n_dim
        cdef double[::1] slopes = self.frames[c, n_dim], bends = self.curvatures[c]
        cdef double ahead, behind, high, old_unit = self.units[c]
        self.set_unit(c, rises[2 * n_dim :])
        for k in range(n_dim):
            self.old_slopes[k] = slopes[k] * min(old_unit / self.units[c], HUGE)
            self.ahead[k] = ahead = in_units(rises[k], self.units[c])
            behind = in_units(rises[n_dim + k], self.units[c])
            high = max(ahead, behind)
            self.is_walled[k] = high == -INFINITY or min(ahead, behind) < -1e3 - 100 * fabs(high)
            slopes[k], bends[k] = (ahead - behind) / 2, -ahead - behind
            if self.is_walled[k]:
                slopes[k] = (1 if ahead > behind else -1) * max(high, 0)
                bends[k], self.is_at_wall[c] = 25 if high == -INFINITY else 1, True

    cdef void set_hessian(
        self, Py_ssize_t c, const double[::1] corners, double[:, ::1] hessian
    ) noexcept:
        cdef Py_ssize_t a, b, place = 0
        cdef const double[::1] bends = self.curvatures[c]
        cdef double mixed
        for a in range(self.n_dim):
            hessian[a, a] = bends[a]
            for b in range(a + 1, self.n_dim):
                mixed = self.ahead[a] + self.ahead[b] - in_units(corners[place], self.units[c])
                # Far more than the two curvatures allow is a cliff.
                if self.is_walled[a] or self.is_walled[b]:
                    mixed = 0
                elif not fabs(mixed) <= 1e3 + 10 * (fabs(bends[a]) + fabs(bends[b])):
                    mixed = 0
                hessian[a, b] = hessian[b, a] = mixed
                place += 1

    cdef void conjugate(self, Py_ssize_t c) noexcept:
        """Make the other directions conjugate to the first, along which the last step went."""
        cdef double[:, ::1] frame = self.frames[c]
        cdef double[::1] bends = self.curvatures[c]
        cdef Py_ssize_t k, row, n_dim = self.n_dim
        cdef double change = self.old_slopes[0] - frame[n_dim, 0], own = max(bends[0], 1e-9)
        cdef double limit, shear
        if not (change * self.last_steps[c] > 0 and bends[0] > 0):
            return
        for k in range(1, n_dim):
            # No more than the curvatures measured here allow: the step may have come from afar.
            limit = sqrt(0.98 * fabs(bends[k]) / own)
            shear = clipped((self.old_slopes[k] - frame[n_dim, k]) / change, -limit, limit)
            bends[k] = copysign(fabs(bends[k]) - shear * shear * own, bends[k])
            for row in range(n_dim + 1):
                frame[row, k] -= frame[row, 0] * shear

    cdef double length(self, Py_ssize_t c, Py_ssize_t k) noexcept:
        """Of a direction, in the prior's widths."""
        cdef Py_ssize_t axis
        cdef double longest = 0
        for axis in range(self.n_dim):
            longest = max(longest, fabs(self.frames[c, axis, k] / self.widths[c, axis]))
        return longest

    cdef void set_newton(self, Py_ssize_t c) noexcept:
        """Scale each direction to its curvature, so that the slopes are Newton's step."""
        cdef double[:, ::1] frame = self.frames[c]
        cdef double[::1] lengths = self.old_slopes
        cdef Py_ssize_t k, row, n_dim = self.n_dim
        cdef double factor, least
        self.is_settled[c] = True
        for k in range(n_dim):
            factor = clipped(1 / sqrt(fabs(self.curvatures[c, k])), LEAST_FACTOR, MOST_FACTOR)
            lengths[k] = self.length(c, k)
            # Floats must still tell the ends of a direction apart.
            factor = max(factor, 1e-14 / max(lengths[k], 1e-30))
            self.is_settled[c] &= factor >= 0.3
            for row in range(n_dim + 1):
                frame[row, k] *= factor
        self.narrow_frame(c, sqrt(self.units[c]))
        for k in range(n_dim):
            self.is_settled[c] &= min(self.length(c, k), 1) <= 3 * lengths[k]
            # A saddle has no slope to follow, and the centres of a partition's cells land on them.
            least = self.has_hessian[c] and self.curvatures[c, k] < -0.1
            self.own_newton[c, k] = copysign(max(fabs(frame[n_dim, k]), least), frame[n_dim, k])
        self.promises[c] = 0.5 * self.units[c] * squared(self.own_newton[c])

    def line(self, Py_ssize_t n, const double[::1] shifts, const double[::1] factors):
        """The steps to try, `(m, n, D)`: Newton's times a factor, then a ladder of multiples."""
        cdef Py_ssize_t c, k, axis, n_dim = self.n_dim
        if n < 3 or not len(shifts) == len(factors) == self.m:
            raise ValueError("each line needs three points, a shift and a factor")
        result, self.multiples = np.empty((self.m, n, n_dim)), np.empty((self.m, n))
        cdef double[:, :, ::1] steps = result
        cdef double[::1] step = self.room
        cdef double longest, middle
        for c in range(self.m):
            longest = 0
            for axis in range(n_dim):
                step[axis] = 0
                for k in range(n_dim):
                    step[axis] += self.frames[c, axis, k] * self.own_newton[c, k]
                longest = max(longest, fabs(step[axis]))
            self.is_still[c] = longest == 0
            # No step needs to be longer than the prior is wide.
            longest = 2 / max(longest, 1e-200)
            middle = shifts[c] * min(self.reaches[c], longest / LINE_RANGE)
            self.multiples[c, 0] = min(longest, 1) * factors[c]
            for k in range(1, n):
                self.multiples[c, k] = middle * pow(LINE_RANGE, 2.0 * (k - 1) / (n - 2) - 1)
            for axis in range(n_dim):
                if self.is_still[c]:
                    step[axis] = self.frames[c, axis, 0]
                for k in range(n):
                    steps[c, k, axis] = self.multiples[c, k] * step[axis]
        return result

    def move(
        self,
        const double[:, :, ::1] points,
        const unsigned char[:, ::1] is_bent,
        const double[:, ::1] values,
        const double[:, ::1] log_priors,
        double least_gain,
        bint can_afford_hessian,
        rng,
    ):
        """To the best of the points along the lines, if that is higher."""
        cdef Py_ssize_t c, k, best, m = self.m, n = self.multiples.shape[1]
        if not (
            n
            and points.shape[0] == is_bent.shape[0] == values.shape[0] == log_priors.shape[0] == m
            and points.shape[1] == is_bent.shape[1] == values.shape[1] == log_priors.shape[1] == n
            and points.shape[2] == self.n_dim
        ):
            raise ValueError("each point of the lines needs a value")
        cdef double height, top, tolerance, multiple
        cdef bint has_failed
        for c in range(m):
            best, top, multiple = -1, -INFINITY, 0
            for k in range(n):
                # From far down, rounding hides the differences between rises.
                height = values[c, k] + log_priors[c, k]
                if height > top and self.rise(c, values[c, k], log_priors[c, k]) > 0:
                    best, top = k, height
            height = self.values[c] + self.log_priors[c]
            self.reaches[c] = max(self.multiples[c, 1] / 4, 1e-9)
            if best >= 0:
                self.z[c, :], self.values[c] = points[c, best], values[c, best]
                self.reaches[c] = sqrt(self.multiples[c, best])
                multiple = 0 if is_bent[c, best] or self.is_still[c] else self.multiples[c, best]
            tolerance = least_gain + 2 * self.jitters[c] + 1e-3 * ROUNDING_UNIT * fabs(height)
            has_failed = top - height < tolerance
            self.count(c, has_failed, self.promises[c] < tolerance, can_afford_hessian)
            if has_failed and self.is_at_wall[c]:  # only another frame may show the way along it
                self.newton[c], multiple = rng.normal(size=self.n_dim), 0
            self.last_steps[c] = multiple * self.turn_to_step(c)

    cdef void count(
        self, Py_ssize_t c, bint has_failed, bint promises_nothing, bint can_afford_hessian
    ) noexcept:
        """The iteration, and say whether it was the last."""
        self.n_failures[c] = self.n_failures[c] + 1 if has_failed else 0
        self.n_since_hessian[c] = 0 if self.has_hessian[c] else self.n_since_hessian[c] + 1
        cdef bint is_plain = self.is_settled[c] and not self.is_at_wall[c]
        cdef bint is_informed = self.n_since_hessian[c] <= 1 and self.n_iterations[c] > 0
        cdef bint is_over = has_failed and is_plain and promises_nothing
        is_over |= self.n_failures[c] >= MAX_FAILURES * (1 if is_plain else 2)
        is_over &= is_informed or not can_afford_hessian
        self.is_done[c] = is_over or self.n_iterations[c] > 200 + 20 * self.n_dim
        self.n_iterations[c] += 1

    cdef double turn_to_step(self, Py_ssize_t c) noexcept:
        """Reflect the frame so that its first direction lies along the step; give its length."""
        cdef double[::1] normal = self.own_newton[c]
        cdef double[:, ::1] frame = self.frames[c]
        cdef Py_ssize_t row, k
        for k in range(self.n_dim):
            if fabs(normal[k]) < 1 / HUGE:  # its square would underflow
                normal[k] = 0
        cdef double length = -copysign(sqrt(squared(normal)), normal[0])
        normal[0] -= length
        cdef double along, size = max(sqrt(squared(normal)), 1e-300)
        for k in range(self.n_dim):
            normal[k] /= size
        for row in range(self.n_dim + 1):
            along = 0
            for k in range(self.n_dim):
                along += frame[row, k] * normal[k]
            for k in range(self.n_dim):
                frame[row, k] -= 2 * along * normal[k]
        return length
