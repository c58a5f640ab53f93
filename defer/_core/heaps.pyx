"""One heap of cells a depth, and the exact heaviest cells across them."""

from libc.math cimport INFINITY, NAN
from libc.stdlib cimport calloc, free, malloc

from .blocks cimport item, release, reserve as reserve_items
from .mass_sum cimport is_heavier
from .partition cimport Cell, cell_at
from .typedefs cimport check, out_of_memory


cdef inline Entry* entry_at(const Heap* heap, Py_ssize_t position) noexcept nogil:
    return <Entry*>item(&heap.entries, position, sizeof(Entry))


cdef inline bint precedes(const Entry* a, const Entry* b) noexcept nogil:
    return (a.log_density > b.log_density) | (
        (a.log_density == b.log_density) & (a.cell < b.cell)
    )


cdef inline void sift_up(Heap* heap, Py_ssize_t position, Entry entry) noexcept nogil:
    cdef Entry* hole = entry_at(heap, position)
    cdef Entry* parent
    while position > 0:
        position = (position - 1) >> 1
        parent = entry_at(heap, position)
        if not precedes(&entry, parent):
            break
        hole[0] = parent[0]
        hole = parent
    hole[0] = entry


cdef inline void pop(Heap* heap) noexcept nogil:
    # The last entry nearly always belongs at the bottom, so sink the hole first and rise from it.
    cdef Py_ssize_t position = 0, child = 1
    heap.size -= 1
    while child < heap.size:
        if child + 1 < heap.size:
            child += precedes(entry_at(heap, child + 1), entry_at(heap, child))
        entry_at(heap, position)[0] = entry_at(heap, child)[0]
        position, child = child, 2 * child + 1
    if heap.size > 0:
        sift_up(heap, position, entry_at(heap, heap.size)[0])


cdef void drop_top(DepthHeaps self, int depth) noexcept nogil:
    """Remove the top, and the stale entries that then surface."""
    cdef Heap* heap = &self.heaps[depth]
    cdef const Cell* cell
    while True:
        pop(heap)
        if heap.size == 0:
            break
        cell = cell_at(self.partition, entry_at(heap, 0).cell)
        if cell.depth == depth and not cell.is_chosen:
            self.top[depth] = cell.log_density
            return
    self.top[depth] = NAN
    while self.shallowest <= self.deepest and not is_occupied(self, self.shallowest):
        self.shallowest += 1


cdef class DepthHeaps:
    def __cinit__(self, Partition partition not None):
        cdef int depth, n_depths = partition.grid.max_depth
        self.partition = partition
        self.heaps = <Heap*>calloc(n_depths + 1, sizeof(Heap))
        self.top = <double*>malloc((n_depths + 1) * sizeof(double))
        if self.heaps == NULL or self.top == NULL:
            out_of_memory()
        self.n_heaps, self.shallowest, self.deepest = n_depths, n_depths, -1
        for depth in range(n_depths + 1):
            self.top[depth] = NAN

    def __dealloc__(self):
        cdef int depth
        for depth in range(self.n_heaps):
            release(&self.heaps[depth].entries)
        free(self.heaps)
        free(self.top)

    cdef int reserve(self, int first_depth, int n_depths) except -1 nogil:
        """Make room for the up to three cells that a division adds at each of these depths."""
        cdef int depth
        for depth in range(first_depth, min(first_depth + n_depths, self.n_heaps)):
            reserve_items(&self.heaps[depth].entries, self.heaps[depth].size + 3, sizeof(Entry))
        return 0

    cdef void push(self, index_t cell) noexcept nogil:
        cdef const Cell* leaf = cell_at(self.partition, cell)
        cdef int depth = leaf.depth
        if depth == self.n_heaps:
            return
        cdef Heap* heap = &self.heaps[depth]
        heap.size += 1
        sift_up(heap, heap.size - 1, Entry(leaf.log_density, cell))
        if not self.top[depth] >= leaf.log_density:
            self.top[depth] = leaf.log_density
            self.shallowest, self.deepest = min(self.shallowest, depth), max(self.deepest, depth)

    cdef index_t top_cell(self, int depth) noexcept nogil:
        check(self.heaps[depth].size > 0)
        return entry_at(&self.heaps[depth], 0).cell

    cdef void choose(self, index_t cell) noexcept nogil:
        """Take a cell that the heaps hold out of the running."""
        cdef Cell* leaf = cell_at(self.partition, cell)
        leaf.is_chosen = True
        if self.top_cell(leaf.depth) == cell:
            drop_top(self, leaf.depth)

    cdef int heaviest_depth(self) noexcept nogil:
        """The depth of the heaviest cell, the shallowest among equals; -1 if there are no cells."""
        if self.shallowest > self.deepest:
            return -1
        cdef int depth, best = self.shallowest
        cdef Mass heaviest = top_mass(self, best)
        for depth in range(best + 1, self.deepest + 1):
            if is_heavier(top_mass(self, depth), heaviest):
                best, heaviest = depth, top_mass(self, depth)
        return best

    cdef int heaviest_cells(self, int max_cells, Mass least, index_t* cells) noexcept nogil:
        """List the heaviest cells of positive mass no less than `least`; returns their number."""
        cdef int depth, rank, n_found = 0, n_dropped = 0
        while n_found < max_cells:
            depth = self.heaviest_depth()
            if depth < 0 or self.top[depth] == -INFINITY:
                break
            if is_heavier(least, top_mass(self, depth)):
                break
            cells[n_found] = self.top_cell(depth)
            n_found += 1
            if n_found < max_cells:
                drop_top(self, depth)
                n_dropped += 1
        for rank in range(n_dropped):
            self.push(cells[rank])
        return n_found

    cdef int n_abscissas(self) noexcept nogil:
        cdef int depth, n = 0
        for depth in range(self.shallowest, self.deepest + 1):
            n += is_occupied(self, depth)
        return n
