# The user's log density, behind one interface for scalar, vectorised and compiled functions.
cdef class Function:
    cdef readonly bint releases_gil
    cdef readonly bint nan_is_zero
    cdef public Py_ssize_t n_invalid    # NaN and +inf that were taken as zero density

    # `values` arrive as NaN. Each valid result is stored, even if the call then raises.
    cdef int evaluate(
        self, const double* points, Py_ssize_t n, int n_dim, double* values
    ) except -1 nogil
