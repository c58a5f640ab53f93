# An array that grows by adding blocks of doubling size. Nothing is ever copied, so growth does not
# stall the loop and pointers to items stay valid.

from libc.stdlib cimport free, malloc

from .typedefs cimport check, out_of_memory, top_bit

cdef enum:
    FIRST_BITS = 4
    FIRST_SIZE = 1 << FIRST_BITS
    MAX_BLOCKS = 28

# All zeros is an empty array.
cdef struct Blocks:
    Py_ssize_t capacity
    int n_blocks
    char* block[MAX_BLOCKS]     # block k holds FIRST_SIZE << k items


cdef inline void* item(const Blocks* blocks, size_t index, size_t item_size) noexcept nogil:
    check(index < <size_t>blocks.capacity)
    cdef size_t shifted = index + FIRST_SIZE
    cdef int bit = top_bit(shifted)
    return blocks.block[bit - FIRST_BITS] + (shifted ^ (<size_t>1 << bit)) * item_size


cdef inline int reserve(Blocks* blocks, Py_ssize_t n_items, size_t item_size) except -1 nogil:
    cdef size_t size
    while blocks.capacity < n_items:
        if blocks.n_blocks == MAX_BLOCKS:
            return out_of_memory()
        size = <size_t>FIRST_SIZE << blocks.n_blocks
        blocks.block[blocks.n_blocks] = <char*>malloc(size * item_size)
        if blocks.block[blocks.n_blocks] == NULL:
            return out_of_memory()
        blocks.n_blocks += 1
        blocks.capacity += size
    return 0


cdef inline void release(Blocks* blocks) noexcept nogil:
    while blocks.n_blocks > 0:
        blocks.n_blocks -= 1
        free(blocks.block[blocks.n_blocks])
    blocks.capacity = 0
