"""The one place that calls the user's function, and checks what it returns."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN
from libc.string cimport memcpy
from libc.time cimport time, time_t

from .typedefs cimport MAX_DIM

from contextlib import suppress

import numpy as np

cnp.import_array()

# Stand-ins for -inf, such as -1e30 or -1e300, lie at or below this.
cdef double ZERO_DENSITY = -1e20
ZERO_DENSITY_LIMIT = ZERO_DENSITY

ctypedef double (*Plain)(int, double*) noexcept nogil
ctypedef double (*WithData)(int, double*, void*) noexcept nogil


cdef list as_list(const double* point, int n_dim):
    return [point[axis] for axis in range(n_dim)]


cdef inline object copy_to_array(const double* data, int n_axes, cnp.npy_intp* shape):
    # A fresh array for each call, since the function may keep or overwrite its argument.
    array = cnp.PyArray_EMPTY(n_axes, shape, cnp.NPY_DOUBLE, 0)
    memcpy(cnp.PyArray_DATA(array), data, cnp.PyArray_NBYTES(array))
    return array


cdef void note_point(error, const double* points, Py_ssize_t n, int n_dim) noexcept:
    place = "at" if n == 1 else f"on a batch of {n} points, the first at"
    with suppress(Exception):
        error.add_note(f"The function was being evaluated {place} {as_list(points, n_dim)}.")


cdef inline bint store(Function function, double value, double* destination) noexcept nogil:
    """False if the value is an error."""
    if ZERO_DENSITY < value < INFINITY:
        destination[0] = value
    elif value <= ZERO_DENSITY:
        destination[0] = -INFINITY
    elif function.nan_is_zero:
        destination[0] = -INFINITY
        function.n_invalid += 1
    else:
        return False
    return True


cdef int refuse(double value, const double* point, int n_dim) except -1 with gil:
    raise ValueError(
        f"the log density is {value} at {as_list(point, n_dim)}. It must be finite, or -inf for "
        'zero density; pass on_nan="zero" to take NaN and +inf as zero density.'
    )


cdef int store_all(
    Function function, result, const double* points, Py_ssize_t n, int n_dim, double* values
) except -1:
    if not (
        cnp.PyArray_CheckExact(result)
        and cnp.PyArray_TYPE(result) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(result)
        and cnp.PyArray_NDIM(result) == 1
        and cnp.PyArray_DIM(result, 0) == n
    ):
        result = as_vector(result, n, n_dim)
    cdef const double* returned = <const double*>cnp.PyArray_DATA(result)
    cdef Py_ssize_t row, first_invalid = -1
    for row in range(n):
        if not store(function, returned[row], &values[row]) and first_invalid < 0:
            first_invalid = row
    if first_invalid >= 0:
        refuse(returned[first_invalid], points + first_invalid * n_dim, n_dim)
    return 0


cdef object as_real_array(result, str expected):
    if isinstance(result, np.ma.MaskedArray) and result.dtype.kind in "fiu":
        result = result.astype(np.float64).filled(NAN)
    try:
        if isinstance(result, list):
            # NumPy does not ask a list's 0-d items for their __array__.
            result = [item if isinstance(item, float) else np.asanyarray(item) for item in result]
        array = np.asarray(result)
        if array.dtype.kind == "O":
            array = np.array([item.__float__() for item in array.flat]).reshape(array.shape)
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        # Some tensors refuse to become arrays, and still become floats.
        with suppress(AttributeError, TypeError, ValueError, RuntimeError):
            return np.array(result.__float__())
        raise TypeError(f"expected {expected}, but got {type(result).__name__}") from error
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"expected {expected}, but got {type(result).__name__} of type {array.dtype.name}"
        )
    with np.errstate(all="ignore"):
        return np.array(array, dtype=np.float64, order="C")


cdef double as_number(result, int n_dim) except? -1:
    array = as_real_array(result, "a real number as the log density")
    if array.size != 1:
        raise ValueError(
            f"expected one number as the log density of a point of shape ({n_dim},), but got shape "
            f"{array.shape}. A function of many points at once needs vectorized=True."
        )
    return array.item()


cdef object as_vector(result, Py_ssize_t n, int n_dim):
    array = as_real_array(result, f"real log densities of shape ({n},)")
    if array.shape not in ((n,), (n, 1)) and not (n == 1 and array.shape == ()):
        raise ValueError(
            f"expected log densities of shape ({n},) for points of shape ({n}, {n_dim}), but got "
            f"shape {array.shape}. A function of one point at a time needs vectorized=False."
        )
    return array


cdef class Function:
    def __init__(self, bint nan_is_zero):
        self.nan_is_zero = nan_is_zero

    cdef int evaluate(
        self, const double* points, Py_ssize_t n, int n_dim, double* values
    ) except -1 nogil:
        with gil:
            raise NotImplementedError

    def fill(self, const double[:, ::1] points, double[::1] values):
        """Evaluate into `values`. After an exception, those still missing are NaN."""
        cdef Py_ssize_t n = points.shape[0], n_dim = points.shape[1]
        if values.shape[0] != n or n == 0 or not 0 < n_dim <= MAX_DIM:
            raise ValueError(f"expected points of 1 to {MAX_DIM} axes, and room for each value")
        values[:] = NAN
        if self.releases_gil:
            with nogil:
                self.evaluate(&points[0, 0], n, <int>n_dim, &values[0])
        else:
            self.evaluate(&points[0, 0], n, <int>n_dim, &values[0])

    def checked(self, cnp.ndarray points not None, result):
        """Values that were computed elsewhere for these points, converted and checked."""
        points = cnp.PyArray_FROMANY(points, cnp.NPY_DOUBLE, 2, 2, cnp.NPY_ARRAY_IN_ARRAY)
        values = cnp.PyArray_EMPTY(1, points.shape, cnp.NPY_DOUBLE, 0)
        store_all(
            self, result, <const double*>points.data, points.shape[0], <int>points.shape[1],
            <double*>cnp.PyArray_DATA(values),
        )
        return values


cdef class PythonFunction(Function):
    cdef object function
    cdef bint vectorized

    def __init__(self, function, bint vectorized, bint nan_is_zero):
        super().__init__(nan_is_zero)
        self.function, self.vectorized = function, vectorized

    cdef int evaluate(
        self, const double* points, Py_ssize_t n, int n_dim, double* values
    ) except -1 nogil:
        with gil:
            if self.vectorized:
                return call_on_batch(self, points, n, n_dim, values)
            return call_on_each(self, points, n, n_dim, values)


cdef int call_on_batch(
    PythonFunction self, const double* points, Py_ssize_t n, int n_dim, double* values
) except -1:
    cdef cnp.npy_intp[2] shape = [n, n_dim]
    try:
        result = self.function(copy_to_array(points, 2, shape))
    except BaseException as error:
        note_point(error, points, n, n_dim)
        if isinstance(error, (IndexError, TypeError, ValueError)):
            error.add_note(f"With vectorized=True, its argument had shape ({n}, {n_dim}).")
        raise
    return store_all(self, result, points, n, n_dim, values)


cdef int call_on_each(
    PythonFunction self, const double* points, Py_ssize_t n, int n_dim, double* values
) except -1:
    cdef cnp.npy_intp size = n_dim
    cdef Py_ssize_t row
    cdef double value
    for row in range(n):
        try:
            result = self.function(copy_to_array(points, 1, &size))
            if isinstance(result, float):
                value = PyFloat_AS_DOUBLE(result)
            else:
                value = as_number(result, n_dim)
        except BaseException as error:
            note_point(error, points, 1, n_dim)
            if isinstance(error, IndexError):
                error.add_note(f"With vectorized=False, its argument had shape ({n_dim},).")
            raise
        if not store(self, value, &values[row]):
            refuse(value, points, n_dim)
        points += n_dim
    return 0


cdef class CompiledFunction(Function):
    cdef object owner   # keeps the code and its data alive
    cdef Plain plain
    cdef WithData with_data
    cdef void* data
    cdef time_t signals_checked_at

    def __cinit__(self, low_level_callable, bint nan_is_zero):
        capsule = tuple.__getitem__(low_level_callable, 0)
        cdef const char* signature = PyCapsule_GetName(capsule)
        cdef void* address = PyCapsule_GetPointer(capsule, signature)
        name = signature.decode() if signature != NULL else None
        if name == "double (int, double *)":
            self.plain = <Plain>address
        elif name == "double (int, double *, void *)":
            self.with_data, self.data = <WithData>address, PyCapsule_GetContext(capsule)
        else:
            raise TypeError(
                "a LowLevelCallable must have the signature 'double (int, double *)' or "
                f"'double (int, double *, void *)', but got {name!r}"
            )
        self.owner, self.releases_gil = low_level_callable, True

    def __init__(self, low_level_callable, bint nan_is_zero):
        super().__init__(nan_is_zero)

    cdef int evaluate(
        self, const double* points, Py_ssize_t n, int n_dim, double* values
    ) except -1 nogil:
        cdef double scratch[MAX_DIM]    # the pointer is not const
        cdef Py_ssize_t row
        cdef double value
        for row in range(n):
            # However slow the function turns within a batch, Ctrl-C waits a second at most.
            if time(NULL) != self.signals_checked_at:
                self.signals_checked_at = time(NULL)
                with gil:
                    PyErr_CheckSignals()
            memcpy(scratch, points, n_dim * sizeof(double))
            if self.plain != NULL:
                value = self.plain(n_dim, scratch)
            else:
                value = self.with_data(n_dim, scratch, self.data)
            if not store(self, value, &values[row]):
                refuse(value, points, n_dim)
            points += n_dim
        return 0
