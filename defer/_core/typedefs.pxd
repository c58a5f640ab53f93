from libc.stdint cimport int32_t, uint32_t

cdef extern from *:
    """
    #include <stdio.h>
    #include <stdlib.h>

    #ifndef DEFER_MASS_T
    #define DEFER_MASS_T long double
    #endif
    typedef DEFER_MASS_T defer_mass_t;

    #ifdef DEFER_CHECKED
    #define defer_check(holds) ((holds) ? (void)0 : \
        (fprintf(stderr, "%s:%d: check failed\\n", __FILE__, __LINE__), abort()))
    #else
    #define defer_check(holds) ((void)0)
    #endif

    #if defined(_MSC_VER)
    #include <intrin.h>
    static inline int defer_top_bit(unsigned long long n) {
        unsigned long bit;
        _BitScanReverse64(&bit, n);
        return (int)bit;
    }
    #define defer_prefetch(address) ((void)0)
    #else
    #define defer_top_bit(n) (63 - __builtin_clzll(n))
    #define defer_prefetch(address) __builtin_prefetch(address)
    #endif
    """
    # Sums over up to 1e9 cells. Only a double on some platforms, so its range is never relied on.
    ctypedef long double mass_t "defer_mass_t"

    # Guards raw pointers, which Cython's bounds checks do not see. Active in the checked build.
    void check "defer_check"(bint holds) noexcept nogil
    int top_bit "defer_top_bit"(unsigned long long n) noexcept nogil
    void prefetch "defer_prefetch"(const void* address) noexcept nogil

# Four bytes keep the structures small, and index the 2 * MAX_CELLS - 1 nodes of the largest tree.
ctypedef int32_t index_t
# One bit an axis.
ctypedef uint32_t axes_t

cdef enum:
    MAX_DIM = 32
    MAX_CELLS = 1000000000


cdef inline int out_of_memory() except -1 nogil:
    with gil:
        raise MemoryError("defer could not allocate more cells")
