"""The one place that calls the user's function, and checks what it returns."""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.float cimport PyFloat_AS_DOUBLE
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.float cimport DBL_EPSILON, FLT_EPSILON, FLT_MAX
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN, fabs, floor, log10, pow, rint
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy
from libc.time cimport time, time_t

from contextlib import suppress

import numpy as np

cnp.import_array()

# Stand-ins for -inf, such as -1e30 or -1e300, lie at or below this.
cdef double ZERO_DENSITY = -1e20
ZERO_DENSITY_LIMIT = ZERO_DENSITY

cdef int MAX_DEPTH = 32     # or a list that holds itself would overflow the stack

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


cdef bint is_stand_in(double value) noexcept nogil:
    """Whether a value at or below ZERO_DENSITY was written down for -inf, and not computed.

    Such a number is near the lowest float, or has two digits, or only nines.
    """
    if value <= -1e307 or value == -FLT_MAX:
        return True
    cdef bint is_single = value > -FLT_MAX and <double><float>value == value
    cdef double digits = -value / pow(10, floor(log10(-value)) - 1)  # from 10 to 100
    cdef double tolerance = digits * (FLT_EPSILON if is_single else 4 * DBL_EPSILON)
    if fabs(digits - rint(digits)) <= tolerance:
        return True
    cdef double gap = 100 - digits
    return 0 < gap < 1 and fabs(gap - pow(10, rint(log10(gap)))) <= tolerance


cdef inline bint store(CheckedFunction function, double value, double* destination) noexcept nogil:
    """False if the value is an error."""
    if ZERO_DENSITY < value < INFINITY:
        destination[0] = value
    elif value <= ZERO_DENSITY:
        destination[0] = value if function.keeps_slopes and not is_stand_in(value) else -INFINITY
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
    CheckedFunction function,
    result,
    const double* points,
    Py_ssize_t n,
    Py_ssize_t n_given,
    int n_dim,
    double* values,
) except -1:
    """`result` is for `n_given` points, of which those after the first n are padding."""
    if not (
        cnp.PyArray_CheckExact(result)
        and cnp.PyArray_TYPE(result) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(result)
        and cnp.PyArray_NDIM(result) == 1
        and cnp.PyArray_DIM(result, 0) == n_given
    ):
        result = as_vector(result, n_given, n_dim)
    cdef const double* returned = <const double*>cnp.PyArray_DATA(result)
    cdef Py_ssize_t row, first_invalid = -1
    for row in range(n):
        if not store(function, returned[row], &values[row]) and first_invalid < 0:
            first_invalid = row
    if first_invalid >= 0:
        refuse(returned[first_invalid], points + first_invalid * n_dim, n_dim)
    return 0


cdef object without_unit(quantity, unit):
    """A quantity of astropy, Pint or unyt as a pure number. NumPy would just drop the unit."""
    try:
        quantity = quantity.to("")
    except Exception as error:
        raise TypeError(
            f"it has the unit {str(unit)!r}. Divide it by a unit, to leave a pure number"
        ) from error
    return quantity.magnitude if hasattr(quantity, "magnitude") else quantity.value


def plain_array(result):
    """Numbers in any container as an array, which may share their memory."""
    return nested_array(result, 0)


cdef object nested_array(result, int depth):
    if isinstance(result, (list, tuple)):
        if depth == MAX_DEPTH:
            raise ValueError("its lists are nested too deeply")
        return np.asarray(
            [item if isinstance(item, float) else nested_array(item, depth + 1) for item in result]
        )
    unit = getattr(result, "unit", getattr(result, "units", None))
    if unit is not None and hasattr(result, "to"):
        result = without_unit(result, unit)
    if isinstance(result, np.ma.MaskedArray) and result.dtype.kind in "fiu":
        return result.astype(np.float64).filled(NAN)
    try:
        array = np.asarray(result)
    except (TypeError, ValueError, RuntimeError):
        # A tensor on a GPU, or with a gradient, refuses to become an array.
        if hasattr(result, "tolist"):
            return np.asarray(result.tolist())
        if hasattr(result, "__float__"):
            return np.asarray(result.__float__())
        raise
    # NumPy's own kinds do not cover the short floats of JAX, such as bfloat16.
    is_foreign = array.dtype.kind == "V" and "float" in array.dtype.name
    return array.astype(np.float32) if is_foreign else array


cdef object as_lone_item(item):
    if isinstance(item, float):
        return item
    array = plain_array(item)
    return array.reshape(()) if array.size == 1 else array


cdef str blob_advice(result):
    candidates = result if isinstance(result, list) else [result]
    if any([isinstance(item, tuple) and len(item) > 1 for item in candidates]):
        return " For `infer` to keep what follows the log likelihood in a tuple, pass blobs=True."
    return ""


cdef object as_real_array(result, str expected):
    try:
        if isinstance(result, list):
            array = np.asarray([as_lone_item(item) for item in result])
        else:
            array = plain_array(result)
        if array.dtype.kind == "O":
            array = np.array([item.__float__() for item in array.flat]).reshape(array.shape)
    except (AttributeError, TypeError, ValueError, RuntimeError) as error:
        cause = f": {error}" if isinstance(error, TypeError) else ""
        raise TypeError(
            f"expected {expected}, but got {type(result).__name__}{cause}.{blob_advice(result)}"
        ) from error
    if array.dtype.kind not in "fiu":
        raise TypeError(
            f"expected {expected}, but got {type(result).__name__} of type {array.dtype.name}."
            f"{blob_advice(result)}"
        )
    with np.errstate(all="ignore"):
        return np.array(array, dtype=np.float64, order="C")


cdef double as_number(result, int n_dim) except? -1:
    array = as_real_array(result, "a real number as the log density")
    if array.size != 1:
        raise ValueError(
            f"expected one number as the log density of a point of shape ({n_dim},), but got shape "
            f"{array.shape}."
            + (blob_advice(result) or " A function of many points at once needs vectorized=True.")
        )
    return array.item()


cdef object as_vector(result, Py_ssize_t n, int n_dim):
    array = as_real_array(result, f"real log densities of shape ({n},)")
    if array.shape not in ((n,), (n, 1)) and not (n == 1 and array.shape == ()):
        raise ValueError(
            f"expected log densities of shape ({n},) for points of shape ({n}, {n_dim}), but got "
            f"shape {array.shape}."
            + (blob_advice(result) or " A function of one point at a time needs vectorized=False.")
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
        if values.shape[0] != n or n == 0 or not 0 < n_dim <= INT_MAX:
            raise ValueError("expected points with at least one axis, and room for each value")
        values[:] = NAN
        if self.releases_gil:
            with nogil:
                self.evaluate(&points[0, 0], n, <int>n_dim, &values[0])
        else:
            self.evaluate(&points[0, 0], n, <int>n_dim, &values[0])


cdef class CheckedFunction(Function):
    """The rules for a value. By itself, it checks values that were computed elsewhere."""

    cdef bint keeps_slopes  # of the values at or below ZERO_DENSITY, only stand-ins become -inf

    def __init__(self, bint nan_is_zero, bint keeps_slopes=False):
        super().__init__(nan_is_zero)
        self.keeps_slopes = keeps_slopes

    def checked(self, cnp.ndarray points not None, result):
        """Values that were computed elsewhere for these points, converted and checked."""
        points = cnp.PyArray_FROMANY(points, cnp.NPY_DOUBLE, 2, 2, cnp.NPY_ARRAY_IN_ARRAY)
        values = cnp.PyArray_EMPTY(1, points.shape, cnp.NPY_DOUBLE, 0)
        store_all(
            self, result, <const double*>points.data, points.shape[0], points.shape[0],
            <int>points.shape[1], <double*>cnp.PyArray_DATA(values),
        )
        return values


cdef class PythonFunction(CheckedFunction):
    cdef object function
    cdef bint vectorized
    cdef dict layout            # columns by name, if the function takes a dict
    cdef Py_ssize_t max_batch   # 0 for no limit
    cdef bint fixed_batch

    def __init__(
        self,
        function,
        bint vectorized,
        bint nan_is_zero,
        bint keeps_slopes=False,
        *,
        dict layout=None,
        Py_ssize_t max_batch=0,
        bint fixed_batch=False,
    ):
        super().__init__(nan_is_zero, keeps_slopes)
        self.function, self.vectorized, self.layout = function, vectorized, layout
        self.max_batch, self.fixed_batch = max_batch, fixed_batch

    cdef int evaluate(
        self, const double* points, Py_ssize_t n, int n_dim, double* values
    ) except -1 nogil:
        cdef Py_ssize_t size = self.max_batch if self.max_batch > 0 else n
        with gil:
            if not self.vectorized:
                return call_on_each(self, points, n, n_dim, values)
            while n > size:
                call_on_batch(self, points, size, n_dim, values)
                points, values, n = points + size * n_dim, values + size, n - size
            return call_on_batch(self, points, n, n_dim, values)


cdef dict by_name(dict layout, points):
    if points.ndim == 1:
        return {name: points[columns] for name, columns in layout.items()}
    return {name: points[:, columns].copy() for name, columns in layout.items()}


cdef void note_argument(PythonFunction self, error, tuple shape) noexcept:
    """Name the option that gave the function its argument, if that may be the cause."""
    with suppress(Exception):
        if self.layout is not None:
            if isinstance(error, (LookupError, AttributeError, TypeError, ValueError)):
                items = f"columns of {shape[0]} points" if self.vectorized else "one point"
                error.add_note(
                    f"With by_name=True and vectorized={self.vectorized}, its argument was a dict "
                    f"of {items}, with the keys {list(self.layout)}."
                )
        elif wanted_a_dict(error):
            error.add_note("Its argument was an array. For a dict by name, pass by_name=True.")
        elif isinstance(error, IndexError) or (
            self.vectorized and isinstance(error, (TypeError, ValueError))
        ):
            error.add_note(f"With vectorized={self.vectorized}, its argument had shape {shape}.")


cdef bint wanted_a_dict(error) except -1:
    if isinstance(error, AttributeError):
        return isinstance(error.obj, np.ndarray) and hasattr(dict, error.name)
    # The words of NumPy for x["a"], of JAX for the same, and of Python for f(**x) and dict(x).
    signs = ("only integers, slices", "string index", "must be a mapping", "dictionary update")
    return isinstance(error, (IndexError, TypeError, ValueError)) and any(
        [sign in str(error) for sign in signs]
    )


cdef int call_on_batch(
    PythonFunction self, const double* points, Py_ssize_t n, int n_dim, double* values
) except -1:
    cdef cnp.npy_intp[2] shape = [n, n_dim]
    cdef Py_ssize_t n_given = max(n, self.max_batch) if self.fixed_batch else n
    argument = copy_to_array(points, 2, shape)
    if n_given > n:
        # With copies of the last point, where the function is called in any case.
        argument = argument.take(np.arange(n_given), axis=0, mode="clip")
    try:
        result = self.function(argument if self.layout is None else by_name(self.layout, argument))
    except BaseException as error:
        note_point(error, points, n, n_dim)
        note_argument(self, error, (n_given, n_dim))
        raise
    return store_all(self, result, points, n, n_given, n_dim, values)


cdef int call_on_each(
    PythonFunction self, const double* points, Py_ssize_t n, int n_dim, double* values
) except -1:
    cdef cnp.npy_intp size = n_dim
    cdef Py_ssize_t row
    cdef double value
    for row in range(n):
        try:
            argument = copy_to_array(points, 1, &size)
            if self.layout is not None:
                argument = by_name(self.layout, argument)
            result = self.function(argument)
            if isinstance(result, float):
                value = PyFloat_AS_DOUBLE(result)
            else:
                value = as_number(result, n_dim)
        except BaseException as error:
            note_point(error, points, 1, n_dim)
            note_argument(self, error, (n_dim,))
            raise
        if not store(self, value, &values[row]):
            refuse(value, points, n_dim)
        points += n_dim
    return 0


cdef class CompiledFunction(CheckedFunction):
    cdef object owner   # keeps the code and its data alive
    cdef Plain plain
    cdef WithData with_data
    cdef void* data
    cdef time_t signals_checked_at

    def __cinit__(self, low_level_callable, bint nan_is_zero, bint keeps_slopes=False):
        capsule = tuple.__getitem__(low_level_callable, 0)
        cdef const char* signature = PyCapsule_GetName(capsule)
        cdef void* address = PyCapsule_GetPointer(capsule, signature)
        name = signature.decode() if signature != NULL else None
        # Where long and int are alike, as on Windows, ctypes calls both of them long.
        as_int = name.replace("(long,", "(int,") if name and sizeof(long) == sizeof(int) else name
        if as_int == "double (int, double *)":
            self.plain = <Plain>address
        elif as_int == "double (int, double *, void *)":
            self.with_data, self.data = <WithData>address, PyCapsule_GetContext(capsule)
        else:
            raise TypeError(
                "a LowLevelCallable must have the signature 'double (int, double *)' or "
                f"'double (int, double *, void *)', but got {name!r}"
            )
        self.owner, self.releases_gil = low_level_callable, True

    def __init__(self, low_level_callable, bint nan_is_zero, bint keeps_slopes=False):
        super().__init__(nan_is_zero, keeps_slopes)

    cdef int evaluate(
        self, const double* points, Py_ssize_t n, int n_dim, double* values
    ) except -1 nogil:
        # The function's pointer is not const.
        cdef double* scratch = <double*>malloc(n_dim * sizeof(double))
        cdef Py_ssize_t row
        cdef double value
        if scratch == NULL:
            with gil:
                raise MemoryError
        try:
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
        finally:
            free(scratch)
        return 0
