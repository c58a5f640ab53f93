"""The ternary grid over a box, and the shape of the cells at each depth."""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport fabs, fmax, log, sqrt
from libc.stdlib cimport free, malloc

from .typedefs cimport MAX_CELLS, out_of_memory

import numpy as np

DIMENSION_LIMIT = MAX_DIM
CELL_LIMIT = MAX_CELLS


cpdef int finest_level(double low, double high) noexcept:
    """How often [low, high] can be trisected before centres and faces could round together.

    It is -1 if even the first centre could.
    """
    cdef double width = high - low
    cdef double rounding = DBL_EPSILON * (3 * width + fmax(fabs(low), fabs(high))) + DBL_MIN
    cdef double half_side = width / 2
    cdef int level = -1
    while level < MAX_LEVEL and half_side > rounding:
        half_side /= 3
        level += 1
    return level


cdef class Grid:
    def __cinit__(self, const double[::1] lower, const double[::1] upper):
        if not 1 <= lower.shape[0] == upper.shape[0] <= MAX_DIM:
            raise ValueError(f"a box needs 1 to {MAX_DIM} pairs of bounds")
        self.n_dim = lower.shape[0]
        self.lower, self.upper = np.array(lower), np.array(upper)
        self.size = 2.0 * 3.0 ** <double>MAX_LEVEL

        cdef int axis, level, n_levels
        for axis in range(self.n_dim):
            n_levels = finest_level(lower[axis], upper[axis])
            if n_levels < 0:
                raise ValueError(f"axis {axis} has no room for a centre")
            self.origin[axis] = lower[axis]
            self.width[axis] = upper[axis] - lower[axis]
            self.log_box_volume += log(self.width[axis])
            self.max_depth += n_levels
            for level in range(n_levels):
                self.open_axes[level] |= <axes_t>1 << axis

        self.shapes = <Shape*>malloc((self.max_depth + 1) * sizeof(Shape))
        if self.shapes == NULL:
            out_of_memory()
        tabulate_shapes(self)

    def __dealloc__(self):
        free(self.shapes)


cdef void tabulate_shapes(Grid grid) noexcept:
    # An axis at its resolution drops out, of the diameter too, while the others go on.
    cdef int axis, level, n_cut, n_open, depth = 0
    cdef double third = grid.size / 3, side = 1, log_third = -log(3.0)
    for level in range(MAX_LEVEL):
        n_open = 0
        for axis in range(grid.n_dim):
            n_open += (grid.open_axes[level] >> axis) & 1
        for n_cut in range(n_open):
            grid.shapes[depth] = Shape(
                level, third, depth * log_third, side * sqrt(n_open - n_cut * 8.0 / 9.0)
            )
            depth += 1
        third /= 3
        side /= 3
    grid.shapes[depth] = Shape(MAX_LEVEL, 0, depth * log_third, 0)
