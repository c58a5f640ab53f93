"""The bins of a piecewise-linear function: which one holds a point, and where to split each."""

from libc.math cimport fabs

import numpy as np


def located(const double[::1] edges, const double[:] points):
    """By point, its bin, and the share of that below it. The outer bins take all beyond them."""
    if len(edges) < 2:
        raise ValueError("a bin needs two edges")
    result = np.empty(len(points), np.intp), np.empty(len(points))
    cdef Py_ssize_t[::1] bins = result[0]
    cdef double[::1] fractions = result[1]
    cdef Py_ssize_t i, first, n, half
    for i in range(points.shape[0]):
        first, n = 0, edges.shape[0] - 1
        while n > 1:  # with no branch on the point, which could not be predicted
            half = n // 2
            first += half * (edges[first + half] <= points[i])
            n -= half
        bins[i] = first
        fractions[i] = (points[i] - edges[first]) / (edges[first + 1] - edges[first])
    return result


cdef struct Sums:
    double total, x, xx, y, xy  # weighted


cdef inline void add(Sums* sums, double x, double y, double weight) noexcept nogil:
    sums.total += weight
    sums.x += weight * x
    sums.xx += weight * x * x
    sums.y += weight * y
    sums.xy += weight * x * y


cdef inline double explained(Sums sums) noexcept nogil:
    """The sum of squares that a line accounts for. Its slope is damped, as points may coincide."""
    cdef double total = sums.total + 1e-10, share = 1 / total
    cdef double product = sums.xy - sums.x * sums.y * share
    cdef double spread = fabs(sums.xx - sums.x * sums.x * share) + 1e-4 * total
    return sums.y * sums.y * share + product * product / spread


def best_splits(
    const Py_ssize_t[::1] firsts,
    const double[::1] x,
    const double[::1] y,
    const double[::1] weights,
    Py_ssize_t least_points,
):
    """By bin, the row at which two lines explain most of `y`, and the sum of squares that they do.

    A bin runs from its first row to the next one's. One that is too small to split gains 0.
    """
    cdef Py_ssize_t k, row, first, end, n = len(x), n_bins = len(firsts)
    if not n == len(y) == len(weights) or least_points < 1:
        raise ValueError("each point needs a value and a weight, and each side a point")
    rows, gains = np.array(firsts), np.zeros(n_bins)
    cdef Py_ssize_t[::1] own_rows = rows
    cdef double[::1] own_gains = gains, above = np.empty(n)
    cdef double gain
    cdef Sums sums
    for k in range(n_bins):
        first, end = firsts[k], firsts[k + 1] if k + 1 < n_bins else n
        if not 0 <= first <= end <= n:
            raise ValueError("the bins must be in order, and within the points")
        sums = Sums(0, 0, 0, 0, 0)
        for row in range(end - 1, first, -1):
            add(&sums, x[row], y[row], weights[row])
            above[row] = explained(sums)
        sums = Sums(0, 0, 0, 0, 0)
        for row in range(first + 1, end - least_points + 1):
            add(&sums, x[row - 1], y[row - 1], weights[row - 1])
            gain = explained(sums) + above[row]
            if row - first >= least_points and gain > own_gains[k]:
                own_rows[k], own_gains[k] = row, gain
    return rows, gains
