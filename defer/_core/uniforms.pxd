# Chris Doty-Humphrey's SFC64 generator, with the bits of `numpy.random.SFC64`. It is inlined, where
# NumPy's generators cost a call through a pointer for each number.

from libc.stdint cimport int64_t, uint64_t

cdef struct Uniforms:
    uint64_t a, b, c, counter


cdef inline double next_uniform(Uniforms* stream) noexcept nogil:
    """A multiple of 2**-53 in [0, 1)."""
    cdef uint64_t bits = stream.a + stream.b + stream.counter
    stream.counter += 1
    stream.a = stream.b ^ (stream.b >> 11)
    stream.b = stream.c + (stream.c << 3)
    stream.c = ((stream.c << 24) | (stream.c >> 40)) + bits
    return <int64_t>(bits >> 11) * (1.0 / 9007199254740992.0)


cdef inline Uniforms seeded_uniforms(uint64_t a, uint64_t b, uint64_t c) noexcept nogil:
    cdef Uniforms stream = Uniforms(a, b, c, 1)
    cdef int _
    for _ in range(12):     # mixes the seed's three words
        next_uniform(&stream)
    return stream
