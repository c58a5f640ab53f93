"""Products of the small matrices of autoregressive networks, in single precision.

Half of their entries are zero, which these skip. BLAS cannot, and at these sizes it spends as long
on copying as on multiplying.
"""

from libc.stdint cimport uint32_t
from libc.string cimport memcpy

import numpy as np

from . cimport wide  # no-cython-lint

cdef extern from *:
    """
    DEFER_WIDE void defer_tile(
        float const *, Py_ssize_t const *, Py_ssize_t, float const *, Py_ssize_t, float **, int);
    DEFER_WIDE void defer_dots(float const **, float const **, Py_ssize_t, float *);
    """

cdef enum:
    LANES = 16  # the singles in a line of the cache
    # The sums of these tiles fill twelve of AVX2's sixteen registers.
    TILE = 6
    N_LEFT = 2
    N_RIGHT = 3
    DEPTH = 256  # columns of the left factor at a time


cpdef object padded(Py_ssize_t n_rows, Py_ssize_t n_columns):
    """Zeros. Each row is an odd number of whole lines, or a column would crowd a few cache sets."""
    cdef Py_ssize_t width = LANES * ((n_columns + LANES - 1) // LANES | 1)
    room = np.zeros(n_rows * width + LANES, np.float32)
    cdef const float[::1] flat = room
    cdef Py_ssize_t first = -(<size_t>&flat[0] // sizeof(float)) % LANES
    return room[first : first + n_rows * width].reshape(n_rows, width)


cdef void tile "defer_tile"(
    const float* factors,
    const Py_ssize_t* offsets,
    Py_ssize_t depth,
    const float* right,
    Py_ssize_t width,
    float** rows,
    bint adds,
) noexcept nogil:
    """Each of the rows gets a sum of those at the offsets, with its own factors."""
    cdef float sums[TILE][LANES]
    cdef const float* terms
    cdef Py_ssize_t line, start, k
    cdef int row, i
    for line in range(width // LANES):
        start = line * LANES
        for row in range(TILE):
            for i in range(LANES):
                sums[row][i] = 0
        for k in range(depth):
            terms = right + offsets[k] + start
            for row in range(TILE):
                for i in range(LANES):
                    sums[row][i] += factors[k * TILE + row] * terms[i]
        if adds:
            for row in range(TILE):
                for i in range(LANES):
                    sums[row][i] += rows[row][start + i]
        for row in range(TILE):
            for i in range(LANES):
                rows[row][start + i] = sums[row][i]


cdef void multiply(
    const float[:, :] left, const float[:, ::1] right, float[:, ::1] product
) noexcept nogil:
    """`product = left @ right`."""
    cdef float factors[DEPTH * TILE]
    cdef Py_ssize_t offsets[DEPTH]
    cdef const char* sources[TILE]
    cdef float* rows[TILE]
    cdef Py_ssize_t group, k, depth, n_terms = left.shape[1], width = right.shape[1]
    cdef Py_ssize_t own, stride = left.strides[1]
    cdef uint32_t bits, any_bits
    cdef bint adds
    cdef int row
    if not n_terms:
        product[:, :] = 0
        return
    for group in range((left.shape[0] + TILE - 1) // TILE):
        for row in range(TILE):  # the last tile repeats a row
            own = min(group * TILE + row, left.shape[0] - 1)
            sources[row], rows[row] = <const char*>&left[own, 0], &product[own, 0]
        depth, adds = 0, False
        for k in range(n_terms):
            offsets[depth], any_bits = k * width, 0
            for row in range(TILE):
                memcpy(&bits, sources[row] + k * stride, sizeof(bits))
                memcpy(&factors[depth * TILE + row], &bits, sizeof(bits))
                any_bits |= bits
            depth += (any_bits << 1) != 0  # whatever their signs
            if depth == DEPTH or k == n_terms - 1:
                tile(factors, offsets, depth, &right[0, 0], width, rows, adds)
                depth, adds = 0, True


cdef void dots "defer_dots"(
    const float** left, const float** right, Py_ssize_t width, float* totals
) noexcept nogil:
    cdef float sums[N_LEFT * N_RIGHT][LANES]
    cdef Py_ssize_t line, start
    cdef int a, b, i
    for a in range(N_LEFT * N_RIGHT):
        for i in range(LANES):
            sums[a][i] = 0
    for line in range(width // LANES):
        start = line * LANES
        for a in range(N_LEFT):
            for b in range(N_RIGHT):
                for i in range(LANES):
                    sums[a * N_RIGHT + b][i] += left[a][start + i] * right[b][start + i]
    for a in range(N_LEFT * N_RIGHT):
        for i in range(4):
            sums[a][i] += sums[a][i + 8] + (sums[a][i + 4] + sums[a][i + 12])
        totals[a] = (sums[a][0] + sums[a][2]) + (sums[a][1] + sums[a][3])


cdef void multiply_rows(
    const float[:, ::1] left,
    const float[:, ::1] right,
    const float[:, ::1] mask,
    float[:, ::1] product,
) noexcept nogil:
    """`product = mask * (left @ right.T)`, if it was zero wherever the mask is."""
    cdef Py_ssize_t rows[N_LEFT]
    cdef Py_ssize_t columns[N_RIGHT]
    cdef const float* lefts[N_LEFT]
    cdef const float* rights[N_RIGHT]
    cdef float totals[N_LEFT * N_RIGHT]
    cdef Py_ssize_t group, k, row, column
    cdef int a, b, n_found
    for group in range((left.shape[0] + N_LEFT - 1) // N_LEFT):
        for a in range(N_LEFT):
            rows[a] = min(group * N_LEFT + a, left.shape[0] - 1)
            lefts[a] = &left[rows[a], 0]
        n_found = 0
        for k in range(right.shape[0]):
            if mask[rows[0], k] or mask[rows[1], k]:
                for b in range(n_found, N_RIGHT):
                    columns[b], rights[b] = k, &right[k, 0]
                n_found += 1
            if n_found == N_RIGHT or (n_found and k == right.shape[0] - 1):
                dots(lefts, rights, left.shape[1], totals)
                for a in range(N_LEFT):
                    for b in range(n_found):
                        row, column = rows[a], columns[b]
                        product[row, column] = mask[row, column] * totals[a * N_RIGHT + b]
                n_found = 0
