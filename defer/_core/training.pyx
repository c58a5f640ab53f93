"""A step in the training of a flow, in single precision, with no array made twice.

Points are columns. `_learning/flow_training.py` gives the method, and `_families/flow.py` the maps.
"""

from libc.math cimport INFINITY, exp, fabs, sqrt

import numpy as np

from .flow cimport MAX_DIM, N_KNOTS, pull_back_maps, set_maps, set_units

from . import flow

cdef float MOMENTUM = 0.8
# The anchor holds as if the spread were this much more, so that it never lets go.
cdef double LEAST_ANCHOR = 0.2
# Residuals count up to these multiples of their spread. Too little density is the worse fault.
cdef double LEAST_RESIDUAL = -1, MOST_RESIDUAL = 3
# A point further out than this pulls no harder than one that is here.
cdef double FAR_LATENT = 4
# Where p is so much lower than q, it can never be matched. Once q is this rare there it does no
# harm, and pushing on would cut into the mass inside the wall.
cdef double WALL = 1e7, RARE_LATENT = 2.5
# A steeper spline would cut a tail off at the last point seen, and hide what lies beyond.
cdef double LEAST_LOG_SLOPE = -4, MOST_LOG_SLOPE = 2

cdef object dot = np.dot, INTEGRATION = flow.INTEGRATION


cdef object singles(shape):
    return np.zeros(shape, np.float32)


cdef class Matrix:
    """Trained entries, the inputs that they multiply, and the gradient at the product."""

    cdef readonly object entries, inputs, scores, gradient, left, right
    cdef object half, step
    cdef float[::1] flat_entries, flat_step, flat_gradient, mask, velocity

    def __cinit__(self, entries, mask, inputs):
        self.entries, self.inputs = np.array(entries, np.float32, order="C"), inputs
        n_rows, n_columns = shape = self.entries.shape
        if np.shape(mask) != shape or len(inputs) != n_columns:
            raise ValueError("each entry needs a mask and an input")
        self.scores = singles((n_rows, inputs.shape[1]))
        self.left, self.right = (np.eye(n, dtype=np.float32) for n in shape)
        self.gradient, self.half, self.step = singles((3, n_rows, n_columns))
        self.flat_entries, self.flat_step = self.entries.ravel(), self.step.ravel()
        self.flat_gradient, self.mask = self.gradient.ravel(), np.float32(mask).flatten()
        self.velocity = singles(n_rows * n_columns)

    cpdef double whiten(self) except? -1:
        """Set the step to the whitened gradient, and give its squared length."""
        dot(dot(self.left, self.gradient, self.half), self.right.T, self.step)
        cdef Py_ssize_t i
        for i in range(self.mask.shape[0]):
            self.flat_step[i] *= self.mask[i]
        return np.vdot(self.step, self.step)

    cpdef int move(self, float rate) except -1:
        dot(dot(self.left.T, self.step, self.half), self.right, self.step)
        cdef Py_ssize_t i
        for i in range(self.mask.shape[0]):
            self.velocity[i] = MOMENTUM * self.velocity[i] + rate * self.flat_step[i]
            self.flat_entries[i] += self.velocity[i]
        return 0


cdef class Learner:
    """A copy of a block, with room for its passage over so many points."""

    cdef readonly tuple matrices
    cdef readonly object log_slopes, spline_gradient
    cdef Matrix linear, hidden, output
    cdef object directions, unit_inputs, outputs, at_features, at_seen, at_inputs
    cdef object splines, by_height, spline_metric, spline_step, solve, identity
    cdef Py_ssize_t n_dim, n
    cdef float[::1] reaches
    cdef float[:, :, ::1] stack
    cdef float[:, ::1] points, own_directions, units, unit_slopes, own_outputs, at_points
    cdef float[:, ::1] own_at_features, own_at_seen, at_directions, at_units, at_outputs
    cdef double[:, ::1] own_log_slopes, slopes, heights, own_by_height, by_slope
    cdef double[:, ::1] own_spline_gradient, own_spline_step, spline_velocity

    def __cinit__(self, entries, masks, reaches, log_slopes, spline_metric, Py_ssize_t n):
        from scipy.linalg.lapack import sgesv  # NumPy's checks cost more than the solution

        cdef Py_ssize_t n_dim = len(log_slopes), n_units = len(reaches)
        shapes = [np.shape(each) for each in (*entries, log_slopes, spline_metric)]
        wanted = [(n_dim, 1 + n_dim), (n_units, 1 + n_dim), (2 * n_dim, 1 + n_dim + n_units)]
        wanted += [(n_dim, N_KNOTS), (N_KNOTS, N_KNOTS)]
        if shapes != wanted or not 0 < n_dim <= MAX_DIM or n < 1:
            raise ValueError("these are not the shapes of a block")
        self.n_dim, self.n, self.reaches = n_dim, n, np.array(reaches, np.float32)
        self.solve, self.identity = sgesv, np.eye(n_dim, dtype=np.float32)

        inputs, features = singles((1 + n_dim, n)), singles((1 + n_dim + n_units, n))
        inputs[0] = features[0] = 1
        self.linear, self.hidden, self.output = self.matrices = tuple(
            map(Matrix, entries, masks, (inputs, features[: 1 + n_dim], features))
        )
        self.points, self.units = inputs[1:], features[1 + n_dim :]
        self.own_directions = self.directions = features[1 : 1 + n_dim]
        self.unit_slopes = self.unit_inputs = singles((n_units, n))
        self.own_outputs = self.outputs = singles((2 * n_dim, n))
        self.stack = singles((4, n_dim, n))

        self.own_at_features = self.at_features = singles(features.shape)
        self.own_at_seen = self.at_seen = singles(inputs.shape)
        self.at_inputs = singles(inputs.shape)
        self.at_points = self.at_inputs[1:]
        self.at_directions, self.at_units, self.at_outputs = (m.scores for m in self.matrices)

        self.own_log_slopes = self.log_slopes = np.array(log_slopes, float, order="C")
        self.spline_metric = np.array(spline_metric, float)
        tables = np.zeros((7, n_dim, N_KNOTS))
        self.slopes, self.heights = self.splines = tuple(tables[:2])
        self.own_by_height = self.by_height = tables[2]
        self.own_spline_gradient = self.spline_gradient = tables[3]
        self.own_spline_step = self.spline_step = tables[4]
        self.by_slope, self.spline_velocity = tables[5:]

    cdef int apply(self, double[::1] log_slopes, double[::1] room) except -1:
        dot(np.exp(self.log_slopes, self.splines[0]), INTEGRATION, self.splines[1])
        dot(self.linear.entries, self.linear.inputs, self.directions)
        dot(self.hidden.entries, self.hidden.inputs, self.unit_inputs)
        set_units[float](self.unit_slopes, self.reaches, self.units)
        dot(self.output.entries, self.output.inputs, self.outputs)
        set_maps[float](
            self.own_directions,
            self.own_outputs,
            self.slopes,
            self.heights,
            self.stack,
            log_slopes,
            room,
        )
        return 0

    cdef int pull_back(self, const float[:, ::1] scores, const float[::1] weights) except -1:
        """From the gradient at the images to those at the three products, and at the points."""
        cdef Py_ssize_t row, i, n_dim = self.n_dim, n = self.n
        cdef float[:, ::1] at_features = self.own_at_features, at_seen = self.own_at_seen
        cdef float[:, ::1] at_units = self.at_units, unit_slopes = self.unit_slopes
        cdef float[:, ::1] at_directions = self.at_directions, at_outputs = self.at_outputs
        pull_back_maps(
            self.stack, self.slopes, scores, weights, at_outputs, self.by_slope, self.own_by_height
        )
        dot(self.output.entries.T, self.output.scores, self.at_features)
        for row in range(at_units.shape[0]):
            for i in range(n):
                at_units[row, i] = at_features[1 + n_dim + row, i] * unit_slopes[row, i]
        dot(self.hidden.entries.T, self.hidden.scores, self.at_seen)
        for row in range(n_dim):
            for i in range(n):
                at_directions[row, i] = (
                    at_seen[1 + row, i] + at_features[1 + row, i] - at_outputs[row, i]
                )
        dot(self.linear.entries.T, self.linear.scores, self.at_inputs)
        return 0

    cdef double whiten(self, double total_weight, double spline_gain) except? -1:
        """Set the gradients and the steps, and give the steps' squared length."""
        cdef Matrix matrix
        cdef Py_ssize_t row, k
        for matrix in self.matrices:
            dot(matrix.scores, matrix.inputs.T, matrix.gradient)
        cdef const float[:, :] inverse = self.solve(self.linear.entries[:, 1:], self.identity)[2]
        for row in range(self.n_dim):
            for k in range(self.n_dim):
                self.linear.flat_gradient[row * (1 + self.n_dim) + 1 + k] += (
                    total_weight * inverse[k, row]
                )
        dot(self.by_height, INTEGRATION.T, self.spline_gradient)
        for row in range(self.n_dim):
            for k in range(N_KNOTS):
                self.own_spline_gradient[row, k] += self.by_slope[row, k]
                self.own_spline_gradient[row, k] *= self.slopes[row, k]
        dot(self.spline_gradient, self.spline_metric, self.spline_step)
        self.spline_step *= spline_gain
        cdef double square = np.vdot(self.spline_gradient, self.spline_step)
        return square + self.linear.whiten() + self.hidden.whiten() + self.output.whiten()

    cdef int move(self, double rate) except -1:
        cdef Matrix matrix
        cdef Py_ssize_t row, k
        cdef double moved
        for matrix in self.matrices:
            matrix.move(rate)
        for row in range(self.n_dim):
            for k in range(N_KNOTS):
                self.spline_velocity[row, k] *= MOMENTUM
                self.spline_velocity[row, k] += rate * self.own_spline_step[row, k]
                moved = self.own_log_slopes[row, k] + self.spline_velocity[row, k]
                self.own_log_slopes[row, k] = min(max(moved, LEAST_LOG_SLOPE), MOST_LOG_SLOPE)
        return 0


cdef class Trainer:
    """The blocks of a flow q, in order. A step is `look`, `pull_back` and `move`."""

    cdef readonly object residuals, trust, pulls
    cdef tuple learners
    cdef Py_ssize_t n_dim, n
    cdef double total_weight
    cdef double[::1] own_residuals, furthest, room
    cdef float[::1] own_trust, own_pulls
    cdef float[:, ::1] latent, scores

    def __cinit__(self, learners):
        cdef Learner learner = None
        self.learners = tuple(learners)
        shapes = set()
        for learner in self.learners:
            shapes.add(None if learner is None else (learner.n_dim, learner.n))
        if len(shapes) != 1 or learner is None:
            raise ValueError("a flow needs blocks, all of one shape")
        self.n_dim, self.n, self.latent = learner.n_dim, learner.n, learner.stack[3]
        self.own_residuals = self.residuals = np.zeros(self.n)
        self.own_trust = self.trust = singles(self.n)
        self.own_pulls = self.pulls = singles(self.n)
        self.furthest, self.room = np.zeros((2, self.n))
        self.scores = singles((self.n_dim, self.n))

    def look(self, const float[:, ::1] rows, const double[::1] values, const double[::1] anchors):
        """Set each point's residual log p - log q, its trust, and how much it wants log q to rise.

        Here alone the points are rows. Returns the spread of the residuals.
        """
        cdef Py_ssize_t row, i, n = self.n
        if rows.shape[1] != self.n_dim or not rows.shape[0] == len(values) == len(anchors) == n:
            raise ValueError("each point needs a value and an anchor")
        cdef double[::1] residuals = self.own_residuals, furthest = self.furthest
        cdef float[:, ::1] latent = None
        cdef double square
        cdef Learner learner
        residuals[:] = 0
        for learner in self.learners:
            if latent is None:
                for i in range(n):
                    for row in range(self.n_dim):
                        learner.points[row, i] = rows[i, row]
            else:
                learner.points[:, :] = latent
            learner.apply(residuals, self.room)
            latent = learner.stack[3]
        for i in range(n):
            residuals[i], furthest[i] = values[i] - residuals[i], 0
        for row in range(self.n_dim):
            for i in range(n):
                square = latent[row, i] * latent[row, i]
                residuals[i] += 0.5 * square
                furthest[i] = furthest[i] if furthest[i] > square else square
        for i in range(n):
            self.own_trust[i] = min(FAR_LATENT * FAR_LATENT / furthest[i], 1)
        return self.set_pulls(anchors)

    cdef double set_pulls(self, const double[::1] anchors) except? -1:
        cdef const double[::1] ordered = np.sort(self.residuals)
        cdef Py_ssize_t i, first = 0, n_finite = 0, n = self.n
        for i in range(n):
            first += ordered[i] <= -WALL
            n_finite += fabs(ordered[i]) < WALL
        if not n_finite:
            self.own_pulls[:] = 0
            return 0
        cdef double middle = ordered[first + n_finite // 2], mean = 0, size = 0, pull
        cdef double scale = ordered[first + 3 * n_finite // 4] - ordered[first + n_finite // 4]
        cdef double[::1] pulls = self.room
        scale = max(scale / 1.35, 1)  # a normal's quartiles are 1.35 apart
        for i in range(n):
            pull = (self.own_residuals[i] - middle) / scale
            pulls[i] = min(pull, MOST_RESIDUAL) if pull > LEAST_RESIDUAL else LEAST_RESIDUAL
            if not self.own_residuals[i] > middle - WALL and self.furthest[i] > RARE_LATENT**2:
                pulls[i] *= exp((RARE_LATENT**2 - self.furthest[i]) / 2)
            mean += pulls[i] / n
        for i in range(n):
            size += (pulls[i] - mean) ** 2 / n
        size = sqrt(size)
        for i in range(n):
            pull = pulls[i] - mean + (size + LEAST_ANCHOR) * anchors[i]
            self.own_pulls[i] = pull * self.own_trust[i] / n
        return size * scale

    def pull_back(self, const float[::1] weights):
        """Set the matrices' scores, for the gradient of `weights @ log q`."""
        if len(weights) != self.n:
            raise ValueError("each point needs a weight")
        cdef float[:, ::1] scores = self.scores, latent = self.latent
        cdef Py_ssize_t row, i
        cdef Learner learner
        self.total_weight = 0
        for i in range(self.n):
            self.total_weight += weights[i]
        for row in range(self.n_dim):
            for i in range(self.n):
                scores[row, i] = -weights[i] * latent[row, i]
        for learner in reversed(self.learners):
            learner.pull_back(scores, weights)
            scores = learner.at_points

    def move(self, double length, double spline_gain):
        """So far along the natural gradient, if that is finite, with the splines' part scaled."""
        cdef Learner learner
        cdef double square = 0
        for learner in self.learners:
            square += learner.whiten(self.total_weight, spline_gain)
        if 0 < square < INFINITY:
            for learner in self.learners:
                learner.move(length / sqrt(square))
