"""The partition that the loop grows: the division routine and the search tree."""

from libc.math cimport INFINITY
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memset

from .blocks cimport release, reserve
from .grid cimport to_user
from .mass_sum cimport add_mass, empty_sum, subtract_mass
from .tree cimport LEAF, TreeBuilder, add_node
from .typedefs cimport MAX_CELLS, MAX_DIM, out_of_memory, prefetch

# A running total this far below its reference has lost too many digits to subtraction.
cdef double COLLAPSED = 1e-5

# A point on its way down the search tree.
cdef struct Search:
    const Fork* fork
    double* offset      # from the centre of that fork, in grid units
    index_t* cell       # where the answer goes

cdef struct Visit:
    const Fork* fork
    int side


cdef inline Fork* fork_at(Partition partition, index_t fork) noexcept nogil:
    return <Fork*>item(&partition.forks, fork, sizeof(Fork))


cdef inline double* centre_at(Partition partition, Py_ssize_t division) noexcept nogil:
    return <double*>item(&partition.centres, division, partition.grid.n_dim * sizeof(double))


cdef class Partition:
    def __cinit__(self, Grid grid not None):
        self.grid, self.root, self.masses = grid, ~0, empty_sum()

    def __dealloc__(self):
        release(&self.cells)
        release(&self.forks)
        release(&self.divided)
        release(&self.centres)

    cdef int plant(self, double log_density) except -1 nogil:
        """Make the whole box the first cell."""
        reserve(&self.cells, 1, sizeof(Cell))
        self.n_cells = 1
        cell_at(self, 0)[0] = Cell(log_density, -1, 0, False)
        add_mass(&self.masses, cell_mass(self, cell_at(self, 0)))
        return 0

    cdef axes_t long_axes(self, index_t cell) noexcept nogil:
        """The axes along which the cell would be divided: none at the resolution of floats."""
        cdef index_t slot = cell_at(self, cell).slot
        return self.grid.open_axes[0] if slot < 0 else fork_at(self, slot // 3).long_axes

    cdef void centre(self, index_t cell, double* position) noexcept nogil:
        """In grid units."""
        cdef const Cell* leaf = cell_at(self, cell)
        cdef int axis
        if leaf.slot < 0:
            for axis in range(self.grid.n_dim):
                position[axis] = self.grid.size / 2
            return
        cdef const Fork* fork = fork_at(self, leaf.slot // 3)
        memcpy(position, centre_at(self, fork.division), self.grid.n_dim * sizeof(double))
        position[fork.axis] += (leaf.slot % 3 - 1) * self.grid.shapes[leaf.depth - 1].third

    cdef void child_points(self, index_t cell, double* points) noexcept nogil:
        """The new centres of a division, in the user's coordinates: low then high, by axis."""
        cdef double position[MAX_DIM]
        cdef double middle[MAX_DIM]
        cdef int axis, side, n_dim = self.grid.n_dim
        cdef axes_t axes = self.long_axes(cell)
        cdef double third = self.grid.shapes[cell_at(self, cell).depth].third
        self.centre(cell, position)
        for axis in range(n_dim):
            middle[axis] = to_user(self.grid, axis, position[axis])
        for axis in range(n_dim):
            if (axes >> axis) & 1:
                for side in range(-1, 2, 2):
                    memcpy(points, middle, n_dim * sizeof(double))
                    points[axis] = to_user(self.grid, axis, position[axis] + side * third)
                    points += n_dim

    cdef int divide(self, index_t cell, const double* log_densities) except -1 nogil:
        """Divide a cell, given the values at its `child_points`. A failure changes nothing."""
        cdef axes_t uncut = self.long_axes(cell)
        cdef int n_cuts = count_axes(uncut)
        cdef index_t first_fork = <index_t>(self.n_cells // 2)
        if self.n_cells + 2 * n_cuts > MAX_CELLS:
            return out_of_memory()
        reserve(&self.cells, self.n_cells + 2 * n_cuts, sizeof(Cell))
        reserve(&self.forks, first_fork + n_cuts, sizeof(Fork))
        reserve(&self.divided, self.n_divisions + 1, sizeof(index_t))
        reserve(&self.centres, self.n_divisions + 1, self.grid.n_dim * sizeof(double))

        cdef int axes[MAX_DIM]
        cdef int order[MAX_DIM]
        rank_cuts(uncut, log_densities, axes, order)
        self.centre(cell, centre_at(self, self.n_divisions))
        (<index_t*>item(&self.divided, self.n_divisions, sizeof(index_t)))[0] = cell
        self.n_cells += 2 * n_cuts

        cdef Cell* middle = cell_at(self, cell)
        cdef Mass old_mass = cell_mass(self, middle)
        cdef index_t* link = (
            &self.root if middle.slot < 0
            else &fork_at(self, middle.slot // 3).child[middle.slot % 3]
        )
        cdef Fork* fork
        cdef Cell* child
        cdef index_t fork_index
        cdef int rank, cut, side
        for rank in range(n_cuts):
            cut = order[rank]
            fork_index = first_fork + cut
            link[0] = fork_index
            middle.depth += 1
            middle.slot = 3 * fork_index + 1
            uncut &= ~(<axes_t>1 << axes[cut])
            fork = fork_at(self, fork_index)
            fork.axis, fork.division = axes[cut], <index_t>self.n_divisions
            fork.long_axes = (
                uncut if uncut else self.grid.open_axes[self.grid.shapes[middle.depth].level]
            )
            for side in range(2):
                fork.child[2 * side] = ~(2 * fork_index + 1 + side)
                child = cell_at(self, 2 * fork_index + 1 + side)
                child[0] = Cell(
                    log_densities[2 * cut + side], 3 * fork_index + 2 * side, middle.depth, False
                )
                add_mass(&self.masses, cell_mass(self, child))
            link = &fork.child[1]
        link[0] = ~cell
        middle.is_chosen = False
        self.n_divisions += 1

        add_mass(&self.masses, cell_mass(self, middle))
        subtract_mass(&self.masses, old_mass)
        if self.masses.total < COLLAPSED and self.masses.reference.log_density > -INFINITY:
            self.sum_afresh()
        return 0

    cdef void sum_afresh(self) noexcept nogil:
        cdef MassSum masses = empty_sum()
        cdef index_t cell
        for cell in range(self.n_cells):
            add_mass(&masses, cell_mass(self, cell_at(self, cell)))
        self.masses = masses

    cdef void locate(self, const double* unit_points, int n, index_t* cells) noexcept nogil:
        """The cells that hold `n` points of the unit cube.

        The points descend side by side, since one alone would wait on memory at every fork.
        """
        cdef double offsets[MAX_LOCATED * MAX_DIM]
        cdef Search searches[MAX_LOCATED]
        cdef Search* search
        cdef int row, side, depth = 0, n_dim = self.grid.n_dim
        cdef double third, offset
        cdef index_t node
        check(n <= MAX_LOCATED)
        if self.root < 0:
            memset(cells, 0, n * sizeof(index_t))
            return
        for row in range(n * n_dim):
            offsets[row] = (unit_points[row] - 0.5) * self.grid.size
        for row in range(n):
            searches[row] = Search(fork_at(self, self.root), &offsets[row * n_dim], &cells[row])
        while n > 0:
            third = self.grid.shapes[depth].third
            for row in range(n - 1, -1, -1):
                search = &searches[row]
                offset = search.offset[search.fork.axis]
                side = <int>(2 * offset >= -third) + <int>(2 * offset >= third)
                search.offset[search.fork.axis] = offset - (side - 1) * third
                node = search.fork.child[side]
                if node >= 0:
                    search.fork = fork_at(self, node)
                    prefetch(search.fork)
                    prefetch(&search.fork.axis)
                else:
                    # The caller is about to read the cell and its centre.
                    prefetch(cell_at(self, ~node))
                    prefetch(centre_at(self, search.fork.division))
                    search.cell[0] = ~node
                    n -= 1
                    search[0] = searches[n]
            depth += 1

    cdef Tree to_tree(self):
        cdef TreeBuilder builder = TreeBuilder()
        cdef const double[::1] lower = self.grid.lower, upper = self.grid.upper
        cdef Visit* path = <Visit*>malloc((self.grid.max_depth + 1) * sizeof(Visit))
        if path == NULL:
            out_of_memory()
        try:
            with nogil:
                builder.reserve(2 * self.n_cells - 1)
                write_nodes(self, builder, path)
        finally:
            free(path)
        return builder.finish(self.grid.n_dim, &lower[0], &upper[0])


cdef inline void rank_cuts(
    axes_t long_axes, const double* log_densities, int* axes, int* order
) noexcept nogil:
    """List the axes to cut, and order them by their higher value; ties go to the lower axis."""
    cdef double highest[MAX_DIM]
    cdef int rank, axis = 0, cut = 0
    while long_axes:
        if long_axes & 1:
            axes[cut] = axis
            highest[cut] = max(log_densities[2 * cut], log_densities[2 * cut + 1])
            rank = cut
            while rank > 0 and highest[order[rank - 1]] < highest[cut]:
                order[rank] = order[rank - 1]
                rank -= 1
            order[rank] = cut
            cut += 1
        long_axes >>= 1
        axis += 1


cdef int write_nodes(Partition partition, TreeBuilder builder, Visit* path) except -1 nogil:
    """Write each fork as two branches: low | (middle | high)."""
    cdef double position[MAX_DIM]
    cdef int axis, depth = 0
    cdef double third
    cdef Visit* visit
    cdef index_t node = partition.root
    for axis in range(partition.grid.n_dim):
        position[axis] = partition.grid.size / 2
    while True:
        if node >= 0:
            path[depth] = Visit(fork_at(partition, node), 0)
            position[path[depth].fork.axis] -= partition.grid.shapes[depth].third
            depth += 1
        else:
            add_node(builder, LEAF, cell_at(partition, ~node).log_density)
            while depth > 0 and path[depth - 1].side == 2:
                depth -= 1
                position[path[depth].fork.axis] -= partition.grid.shapes[depth].third
            if depth == 0:
                return 0
            path[depth - 1].side += 1
            position[path[depth - 1].fork.axis] += partition.grid.shapes[depth - 1].third
        visit = &path[depth - 1]
        axis, third = visit.fork.axis, partition.grid.shapes[depth - 1].third
        if visit.side < 2:
            add_node(builder, axis, to_user(partition.grid, axis, position[axis] + third / 2))
        node = visit.fork.child[visit.side]
