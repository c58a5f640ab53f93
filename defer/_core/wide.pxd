cdef extern from *:
    """
    /* Declares a function with a copy for each width of vector, of which the loader picks one.
       The last two options keep the sums of a short loop in registers. */
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__) \
        && !defined(__SANITIZE_ADDRESS__)
    #if __GNUC__ >= 12
    #define DEFER_AVX2 "arch=x86-64-v3"
    #else
    #define DEFER_AVX2 "avx2"
    #endif
    #define DEFER_WIDE \
        __attribute__((target_clones("avx512f", DEFER_AVX2, "default"), \
                       optimize("O3", "no-trapping-math", "no-math-errno", "fp-contract=fast", \
                                "no-loop-unroll-and-jam", "no-tree-loop-distribute-patterns"))) \
        static
    #else
    #define DEFER_WIDE static
    #endif
    """
