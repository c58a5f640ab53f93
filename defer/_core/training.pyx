"""A step in the training of a flow, in single precision, with no array made twice.

Points are columns. `_learning/flow_training.py` gives the method, and `_families/flow.py` the maps.
"""

from libc.math cimport INFINITY, exp, fabs, sqrt

import numpy as np

from .flow cimport IMAGE, MAX_DIM, N_KNOTS, N_LAYERS, pull_back_maps, set_maps, set_units
from .products cimport multiply, multiply_rows, padded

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


def whitener(
    const float[:, ::1] moments, const Py_ssize_t[::1] order, double relative, double absolute
):
    """The inverse Cholesky factor, in the given order, of moments with a raised diagonal."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    cdef Py_ssize_t row, k, n = len(order)
    if not moments.shape[0] == moments.shape[1] == n:
        raise ValueError("each row and each column needs a place in the order")
    for row in range(n):
        if not 0 <= order[row] < n:
            raise ValueError("the order is not one of the rows")
    result, ordered = np.zeros((n, n), np.float32), np.empty((n, n))
    if not n:
        return result
    cdef double[:, ::1] lower = ordered
    cdef float[:, ::1] own_result = result
    for row in range(n):
        for k in range(row + 1):
            lower[row, k] = moments[order[row], order[k]]
        lower[row, row] += lower[row, row] * relative + absolute
    factor, has_failed = dpotrf(ordered.T, overwrite_a=1)
    if has_failed:
        raise np.linalg.LinAlgError("the moments are not positive")
    lower = dtrtri(factor, overwrite_c=1)[0].T
    for row in range(n):
        for k in range(row + 1):
            own_result[order[row], order[k]] = <float>lower[row, k]
    return result


cdef class Matrix:
    """Trained entries, with their inputs and their product at so many points.

    The gradient is `scores` at the product, `at_inputs` at the inputs and `gradient` at the
    entries. All these are views of padded tables.
    """

    cdef readonly object entries, inputs, product, scores, at_inputs, gradient
    cdef float[:, ::1] own_entries, mask, velocity
    cdef float[:, ::1] own_inputs, own_product, own_scores, own_at_inputs
    cdef float[:, ::1] own_gradient, half, step, left, right, turned_right
    cdef float[:, :] turned, turned_left, gradient_entries, step_entries

    def __cinit__(self, entries, mask, Py_ssize_t n):
        self.own_entries = self.entries = np.array(entries, np.float32, order="C")
        n_rows, n_columns = shape = self.entries.shape
        if np.shape(mask) != shape or n < 1:
            raise ValueError("each entry needs a mask and an input")
        self.mask, self.velocity = np.array(mask, np.float32, order="C"), 0 * self.entries
        tables = [padded(size, n) for size in (n_columns, n_rows, n_rows, n_columns)]
        self.own_inputs, self.own_product, self.own_scores, self.own_at_inputs = tables
        self.inputs, self.product, self.scores, self.at_inputs = [each[:, :n] for each in tables]
        tables = np.split(padded(3 * n_rows, n_columns), 3)
        self.own_gradient, self.half, self.step = tables
        self.turned = self.entries.T
        self.gradient_entries = self.gradient = tables[0][:, :n_columns]
        self.step_entries = tables[2][:, :n_columns]
        self.right, self.turned_right = padded(n_columns, n_columns), padded(n_columns, n_columns)
        self.set_whitening(*[np.eye(size, dtype=np.float32) for size in shape])

    def set_whitening(self, float[:, ::1] left, const float[:, ::1] right):
        """Of the scores and of the inputs. They must keep the mask's pattern."""
        cdef Py_ssize_t row, k, n_rows = self.mask.shape[0], n_columns = self.mask.shape[1]
        if not (
            left.shape[0] == left.shape[1] == n_rows
            and right.shape[0] == right.shape[1] == n_columns
        ):
            raise ValueError("each row and each column needs a whitening")
        self.left, self.turned_left = left, np.asarray(left).T
        for row in range(n_columns):
            for k in range(n_columns):
                self.right[row, k] = self.turned_right[k, row] = right[row, k]

    cpdef void apply(self) noexcept:
        multiply(self.own_entries, self.own_inputs, self.own_product)

    cpdef void pull_back(self) noexcept:
        multiply(self.turned, self.own_scores, self.own_at_inputs)

    cpdef void set_gradient(self) noexcept:
        multiply_rows(self.own_scores, self.own_inputs, self.mask, self.own_gradient)

    cpdef double whiten(self) noexcept:
        """Set the step to the whitened gradient, and give its squared length."""
        multiply(self.gradient_entries, self.turned_right, self.half)
        multiply(self.left, self.half, self.step)
        cdef float[:, ::1] step = self.step, mask = self.mask
        cdef Py_ssize_t row, k
        cdef double square = 0
        for row in range(mask.shape[0]):
            for k in range(mask.shape[1]):
                step[row, k] *= mask[row, k]
                square += step[row, k] * step[row, k]
        return square

    cpdef void move(self, float rate) noexcept:
        multiply(self.step_entries, self.right, self.half)
        multiply(self.turned_left, self.half, self.step)
        cdef float[:, ::1] step = self.step, velocity = self.velocity, entries = self.own_entries
        cdef Py_ssize_t row, k
        for row in range(entries.shape[0]):
            for k in range(entries.shape[1]):
                velocity[row, k] = MOMENTUM * velocity[row, k] + rate * step[row, k]
                entries[row, k] += velocity[row, k]


cdef class Learner:
    """A copy of a block, with room for its passage over so many points."""

    cdef readonly tuple matrices
    cdef readonly object log_slopes, spline_gradient
    cdef Matrix linear, hidden, output
    cdef object solve, mixing, identity
    cdef Py_ssize_t n_dim, n
    cdef float[::1] reaches
    cdef float[:, :, ::1] stack
    cdef float[:, ::1] points, directions, units, images, at_points
    cdef double[:, ::1] own_log_slopes, slopes, spline_metric
    cdef double[:, ::1] own_spline_gradient, spline_step, spline_velocity

    def __cinit__(self, entries, masks, reaches, log_slopes, spline_metric, Py_ssize_t n):
        from scipy.linalg.lapack import sgesv  # NumPy's checks cost more than the solution

        cdef Py_ssize_t n_dim = len(log_slopes), n_units = len(reaches)
        shapes = [np.shape(each) for each in (*entries, log_slopes, spline_metric)]
        wanted = [(n_dim, 1 + n_dim), (n_units, 1 + n_dim), (2 * n_dim, 1 + n_dim + n_units)]
        wanted += [(n_dim, N_KNOTS), (N_KNOTS, N_KNOTS)]
        if shapes != wanted or not 0 < n_dim <= MAX_DIM or n < 1:
            raise ValueError("these are not the shapes of a block")
        self.n_dim, self.n, self.reaches = n_dim, n, np.array(reaches, np.float32)
        self.matrices = tuple(map(Matrix, entries, masks, (n, n, n)))
        self.linear, self.hidden, self.output = self.matrices
        self.solve, self.identity = sgesv, np.eye(n_dim, dtype=np.float32)
        self.mixing = self.linear.entries[:, 1:]

        cdef float[:, ::1] features = self.output.own_inputs
        self.linear.inputs[0] = self.output.inputs[0] = 1
        self.hidden.own_inputs = features[: 1 + n_dim]
        self.hidden.inputs = self.output.inputs[: 1 + n_dim]
        self.points = self.linear.own_inputs[1:]
        self.directions, self.units = features[1 : 1 + n_dim], features[1 + n_dim :]
        self.linear.own_product, self.linear.product = self.directions, self.hidden.inputs[1:]
        self.stack = padded(N_LAYERS * n_dim, n).reshape(N_LAYERS, n_dim, -1)
        self.images = self.stack[<int>IMAGE]
        self.at_points = self.linear.own_at_inputs[1:]

        self.own_log_slopes = self.log_slopes = np.array(log_slopes, float, order="C")
        self.spline_metric = np.array(spline_metric, float, order="C")
        self.own_spline_gradient = self.spline_gradient = np.zeros((n_dim, N_KNOTS))
        self.slopes, self.spline_step, self.spline_velocity = np.zeros((3, n_dim, N_KNOTS))

    cdef void apply(self, double[::1] log_slopes, double[::1] room) noexcept:
        cdef Py_ssize_t row, k
        for row in range(self.n_dim):
            for k in range(N_KNOTS):
                self.slopes[row, k] = exp(self.own_log_slopes[row, k])
        self.linear.apply()
        self.hidden.apply()
        set_units(self.hidden.own_product, self.reaches, self.units)  # which leaves their slopes
        self.output.apply()
        cdef float[:, ::1] outputs = self.output.own_product
        set_maps(self.directions, outputs, self.slopes, self.stack, log_slopes, room)

    cdef void pull_back(self, const float[:, ::1] scores, const float[::1] weights) noexcept:
        """From the gradient at the images to those at the three products."""
        cdef Py_ssize_t row, i, n_dim = self.n_dim, n = scores.shape[1]
        cdef float[:, ::1] at_features = self.output.own_at_inputs
        cdef float[:, ::1] at_seen = self.hidden.own_at_inputs
        cdef float[:, ::1] at_units = self.hidden.own_scores, unit_slopes = self.hidden.own_product
        cdef float[:, ::1] at_directions = self.linear.own_scores
        cdef float[:, ::1] at_outputs = self.output.own_scores
        pull_back_maps(
            self.stack, self.slopes, scores, weights, at_outputs, self.own_spline_gradient
        )
        self.output.pull_back()
        for row in range(at_units.shape[0]):
            for i in range(n):
                at_units[row, i] = at_features[1 + n_dim + row, i] * unit_slopes[row, i]
        self.hidden.pull_back()
        for row in range(n_dim):
            for i in range(n):
                at_directions[row, i] = (
                    at_seen[1 + row, i] + at_features[1 + row, i] - at_outputs[row, i]
                )
            for i in range(N_KNOTS):
                self.own_spline_gradient[row, i] *= self.slopes[row, i]

    cdef double whiten(self, double total_weight, double spline_gain) except? -1:
        """Set the gradients and the steps, and give the steps' squared length."""
        cdef Matrix matrix
        cdef Py_ssize_t row, j, k
        for matrix in self.matrices:
            matrix.set_gradient()
        cdef const float[:, :] inverse = self.solve(self.mixing, self.identity)[2]
        cdef double[:, ::1] gradient = self.own_spline_gradient, metric = self.spline_metric
        cdef double step[N_KNOTS]
        cdef double square = 0
        for row in range(self.n_dim):
            for k in range(self.n_dim):
                if self.linear.mask[row, 1 + k]:
                    self.linear.own_gradient[row, 1 + k] += total_weight * inverse[k, row]
            for k in range(N_KNOTS):
                step[k] = 0
            for j in range(N_KNOTS):
                for k in range(N_KNOTS):
                    step[k] += gradient[row, j] * metric[j, k]
            for k in range(N_KNOTS):
                self.spline_step[row, k] = spline_gain * step[k]
                square += gradient[row, k] * self.spline_step[row, k]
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
                self.spline_velocity[row, k] += rate * self.spline_step[row, k]
                moved = self.own_log_slopes[row, k] + self.spline_velocity[row, k]
                self.own_log_slopes[row, k] = min(max(moved, LEAST_LOG_SLOPE), MOST_LOG_SLOPE)
        return 0


cdef class Trainer:
    """The blocks of a flow q, in order. A step is `look`, `pull_back` and `move`."""

    cdef readonly object residuals, trust, pulls
    cdef tuple learners
    cdef Py_ssize_t n_dim, n
    cdef double total_weight
    cdef object ordered
    cdef double[::1] own_residuals, own_ordered, furthest, room
    cdef float[::1] own_trust, own_pulls, weights
    cdef float[:, ::1] latent, scores

    def __cinit__(self, learners):
        cdef Learner learner = None
        self.learners = tuple(learners)
        shapes = set()
        for learner in self.learners:
            shapes.add(None if learner is None else (learner.n_dim, learner.n))
        if len(shapes) != 1 or learner is None:
            raise ValueError("a flow needs blocks, all of one shape")
        self.n_dim, self.n, self.latent = learner.n_dim, learner.n, learner.images
        self.own_residuals, self.furthest, self.room = np.zeros((3, self.latent.shape[1]))
        self.residuals = np.asarray(self.own_residuals[: self.n])
        self.own_ordered = self.ordered = np.empty(self.n)
        self.own_trust, self.own_pulls = self.trust, self.pulls = np.zeros((2, self.n), np.float32)
        self.scores, self.weights = padded(self.n_dim, self.n), padded(1, self.n)[0]

    def look(
        self,
        const float[:, ::1] rows,
        const double[::1] values,
        const double[::1] anchors,
        const Py_ssize_t[::1] batch,
    ):
        """Set each point's residual log p - log q, its trust, and how much it wants log q to rise.

        Here alone the points are rows, of which `batch` picks. Returns the residuals' spread.
        """
        cdef Py_ssize_t row, i, n = self.n
        if rows.shape[1] != self.n_dim or not rows.shape[0] == len(values) == len(anchors):
            raise ValueError("each point needs a value and an anchor")
        for i in range(n):
            if batch.shape[0] != n or not 0 <= batch[i] < rows.shape[0]:
                raise ValueError("each place in the batch needs a point")
        cdef double[::1] residuals = self.own_residuals, furthest = self.furthest
        cdef float[:, ::1] latent = None
        cdef double square
        cdef Learner learner
        residuals[:] = 0
        for learner in self.learners:
            if latent is None:
                for i in range(n):
                    for row in range(self.n_dim):
                        learner.points[row, i] = rows[batch[i], row]
            else:
                learner.points[:, :] = latent
            learner.apply(residuals, self.room)
            latent = learner.images
        for i in range(n):
            residuals[i], furthest[i] = values[batch[i]] - residuals[i], 0
        for row in range(self.n_dim):
            for i in range(n):
                square = latent[row, i] * latent[row, i]
                residuals[i] += 0.5 * square
                furthest[i] = furthest[i] if furthest[i] > square else square
        for i in range(n):
            self.own_trust[i] = min(FAR_LATENT * FAR_LATENT / furthest[i], 1)
        return self.set_pulls(anchors, batch)

    cdef double set_pulls(self, const double[::1] anchors, const Py_ssize_t[::1] batch) except? -1:
        cdef double[::1] ordered = self.own_ordered
        ordered[:] = self.own_residuals[: self.n]
        self.ordered.sort()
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
            pull = pulls[i] - mean + (size + LEAST_ANCHOR) * anchors[batch[i]]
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
            self.weights[i] = weights[i]
            self.total_weight += weights[i]
        for row in range(self.n_dim):
            for i in range(self.n):
                scores[row, i] = -weights[i] * latent[row, i]
        for learner in reversed(self.learners):
            learner.pull_back(scores, self.weights)
            if learner is not self.learners[0]:
                learner.linear.pull_back()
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
