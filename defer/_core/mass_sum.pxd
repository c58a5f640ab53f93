# A sum of masses, relative to a reference that follows the largest one.

from libc.math cimport INFINITY, exp, log

from .typedefs cimport mass_t

# The two logs stay apart, so that an offset of 1e9 on the densities does not round the volumes.
cdef struct Mass:
    double log_density
    double log_volume

cdef struct MassSum:
    Mass reference      # zero density until the first mass arrives
    mass_t total        # in units of the reference


cdef inline double log_ratio(Mass a, Mass b) noexcept nogil:
    """Log of a / b. At least one of them must be positive."""
    return (a.log_density - b.log_density) + (a.log_volume - b.log_volume)


cdef inline bint is_heavier(Mass a, Mass b) noexcept nogil:
    return a.log_density > -INFINITY and log_ratio(a, b) > 0


cdef inline MassSum empty_sum() noexcept nogil:
    return MassSum(Mass(-INFINITY, 0), 0)


cdef inline double negligible_or_exp(double log_share) noexcept nogil:
    # Most cells lie far out in the tails, where exp is both slow and lost in the sum.
    return exp(log_share) if log_share > -80 else 0


cdef inline void add_mass(MassSum* masses, Mass mass) noexcept nogil:
    if mass.log_density == -INFINITY:
        return
    cdef double log_share = log_ratio(mass, masses.reference)
    if log_share > 0:
        masses.total = masses.total * negligible_or_exp(-log_share) + 1
        masses.reference = mass
    else:
        masses.total += negligible_or_exp(log_share)


cdef inline void subtract_mass(MassSum* masses, Mass mass) noexcept nogil:
    if mass.log_density > -INFINITY:
        masses.total -= negligible_or_exp(log_ratio(mass, masses.reference))


cdef inline Mass total_mass(const MassSum* masses) noexcept nogil:
    if masses.total <= 0:
        return Mass(-INFINITY, 0)
    return Mass(
        masses.reference.log_density, masses.reference.log_volume + log(<double>masses.total)
    )
