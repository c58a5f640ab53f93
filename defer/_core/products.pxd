# Tables of singles whose rows are filled up with zeros to a whole number of vectors.
cpdef object padded(Py_ssize_t n_rows, Py_ssize_t n_columns)

# These check no shapes. Their contiguous arguments are padded.
cdef void multiply(
    const float[:, :] left, const float[:, ::1] right, float[:, ::1] product
) noexcept nogil
cdef void multiply_rows(
    const float[:, ::1] left,
    const float[:, ::1] right,
    const float[:, ::1] mask,
    float[:, ::1] product,
) noexcept nogil
