"""CR1: the cells on the upper-right hull of (volume * diameter / 2, mass)."""

from libc.math cimport INFINITY, exp

from .grid cimport Shape
from .heaps cimport is_occupied, top_mass
from .mass_sum cimport log_ratio

cdef struct Corner:
    double x, y
    int depth

# The hull runs from the heaviest cell to the largest, and every other abscissa is at most a third
# of the largest. So no cell between them with under 2/3 of the heaviest mass can reach it.
cdef double LOG_LEAST_SHARE = -0.41


cdef inline bint sags(Corner left, Corner middle, Corner right) noexcept nogil:
    return (middle.y - left.y) * (right.x - left.x) < (right.y - left.y) * (middle.x - left.x)


cdef int hull_cells(DepthHeaps heaps, Mass least, index_t* cells) noexcept nogil:
    """List the cells that meet CR1, heaviest first; returns their number.

    `least` is the mass that a cell's upper bound has to reach: beta * Z / (N + 1).
    """
    cdef int depth, largest = heaps.shallowest, heaviest = heaps.heaviest_depth()
    if heaviest < 0:
        return 0
    if heaviest == largest:
        cells[0] = heaps.top_cell(largest)
        return 1

    cdef Corner hull[MAX_HULL]
    cdef Corner corner
    cdef const Shape* shapes = heaps.partition.grid.shapes
    cdef Mass unit = top_mass(heaps, heaviest)
    cdef int n_corners = 0
    cdef double log_share
    for depth in range(heaviest, largest - 1, -1):
        if not is_occupied(heaps, depth):
            continue
        log_share = log_ratio(top_mass(heaps, depth), unit)
        if log_share < LOG_LEAST_SHARE and depth != largest:
            continue
        corner.x = exp(shapes[depth].log_volume - shapes[largest].log_volume)
        corner.x *= shapes[depth].diameter / shapes[largest].diameter
        corner.y, corner.depth = exp(log_share), depth
        while n_corners >= 2 and sags(hull[n_corners - 2], hull[n_corners - 1], corner):
            n_corners -= 1
        hull[n_corners] = corner
        n_corners += 1

    cdef double slope, least_share = exp(log_ratio(least, unit))
    cdef int k, n_chosen = 0
    for k in range(n_corners):
        # The steepest rate of change under which this cell still has the highest upper bound.
        slope = INFINITY
        if k + 1 < n_corners:
            slope = (hull[k].y - hull[k + 1].y) / (hull[k + 1].x - hull[k].x)
        if slope == INFINITY or hull[k].y + slope * hull[k].x >= least_share:
            cells[n_chosen] = heaps.top_cell(hull[k].depth)
            n_chosen += 1
    return n_chosen
