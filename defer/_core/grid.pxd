from .typedefs cimport MAX_DIM, axes_t

cdef enum:
    MAX_LEVEL = 31      # trisections of one axis; 2 * 3**31 is still an exact double

# What all cells of one depth share. The depth of a cell counts the trisections above it.
cdef struct Shape:
    int level           # times that its longest sides have been cut
    double third        # a third of its longest side, in grid units
    double log_volume   # in the unit cube
    double diameter     # in the unit cube


# Centres and faces are whole numbers of grid units, so they never gather rounding error.
cdef class Grid:
    cdef readonly int n_dim
    cdef readonly int max_depth             # cells this deep are at floating-point resolution
    cdef readonly object lower, upper
    cdef double size                        # grid units along each axis of the box
    cdef double log_box_volume
    cdef double origin[MAX_DIM]
    cdef double width[MAX_DIM]
    cdef axes_t open_axes[MAX_LEVEL + 1]    # by level, the axes that floats can still cut
    cdef Shape* shapes                      # by depth, 0 to max_depth


cdef inline double to_user(Grid grid, int axis, double position) noexcept nogil:
    return grid.origin[axis] + grid.width[axis] * (position / grid.size)
