# Ctrl-C for the loops whose length is not bounded by the size of their input.

from cpython.exc cimport PyErr_CheckSignals

cdef enum:
    WORK_BETWEEN_POLLS = 1 << 21    # some tens of milliseconds


cdef inline int poll_signals(Py_ssize_t* work, Py_ssize_t more) except -1 nogil:
    """Count `more` nodes visited, and now and then let Python's signal handlers raise."""
    work[0] += more
    if work[0] >= WORK_BETWEEN_POLLS:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
