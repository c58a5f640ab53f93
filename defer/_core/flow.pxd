cdef enum:
    N_KNOTS = 17
    MAX_DIM = 100  # so many slopes can be multiplied without underflow

# What a stack holds of each direction at each point.
cdef enum:
    DAMPING  # the factor that bounds the log scale
    PER_SCALE
    STANDARD  # the direction, shifted and scaled
    SLOPE  # of the spline there
    IMAGE
    N_LAYERS

# These check no shapes. To be pulled back, a stack's rows must be padded.
cdef void set_units(
    float[:, ::1] inputs, const float[::1] reaches, float[:, ::1] values
) noexcept nogil
cdef void set_maps(
    const float[:, ::1] directions,
    const float[:, ::1] outputs,
    const double[:, ::1] slopes,
    float[:, :, ::1] stack,
    double[::1] log_slopes,
    double[::1] products,
) noexcept nogil
cdef void pull_back_maps(
    const float[:, :, ::1] stack,
    const double[:, ::1] slopes,
    const float[:, ::1] scores,
    const float[::1] weights,
    float[:, ::1] pulled,
    double[:, ::1] by_slope,
) noexcept nogil
