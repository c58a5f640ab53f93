# Its first rows, one for each width, are directions as columns. Any further rows follow those.
cdef void narrow(double[:, ::1] frame, const double[::1] widths, double[::1] room) noexcept nogil
