"""The decision loop: choose cells, have their points evaluated, divide them."""

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, isnan
from libc.string cimport memcpy

from .blocks cimport item
from .calling cimport Function
from .criteria cimport Chooser
from .grid cimport Grid
from .heaps cimport DepthHeaps
from .mass_sum cimport Mass, total_mass
from .partition cimport Partition, cell_at
from .representers cimport MAX_HIGH
from .step cimport Step
from .typedefs cimport index_t

import numpy as np

cnp.import_array()

cdef enum:
    MAX_HISTORY = 512   # entries 5% apart reach past the cell limit


cdef class Loop:
    """A value of NaN, told or saved, means that the point has not been evaluated."""

    cdef Partition partition
    cdef Step step
    cdef Chooser chooser
    cdef readonly Py_ssize_t n_evals
    cdef bint is_busy   # guards the calls that release the GIL, or run without one
    cdef double history[MAX_HISTORY][2]
    cdef int n_history
    cdef Py_ssize_t next_record

    def __cinit__(self, lower, upper, criteria, batch_size, bit_generator, scouting=False):
        self.partition = Partition(Grid(lower, upper))
        self.step = Step(DepthHeaps(self.partition))
        self.chooser = Chooser(self.step, criteria, batch_size, bit_generator, scouting)

    @property
    def log_z(self):
        return self.current_log_z()

    @property
    def is_between_steps(self):
        return self.step.n_points == 0

    @property
    def is_finished(self):
        """Whether every cell is at the resolution of floats."""
        return (
            self.n_evals > 0
            and self.step.n_points == 0
            and self.step.heaps.shallowest > self.step.heaps.deepest
        )

    @property
    def n_abscissas(self):
        return self.step.heaps.n_abscissas()

    def heaviest_cells(self, int n):
        """The numbers of the `n` heaviest cells that could be chosen now, for tests to inspect."""
        cdef index_t cells[MAX_HIGH]
        n = self.step.heaps.heaviest_cells(min(n, MAX_HIGH), Mass(-INFINITY, 0), cells)
        return [cells[rank] for rank in range(n)]

    cdef int enter(self) except -1:
        cdef bint was_busy
        with cython.critical_section(self):
            was_busy, self.is_busy = self.is_busy, True
        if was_busy:
            raise RuntimeError(
                "this Sampler is in use: it cannot be called from its own function, "
                "or from two threads at once"
            )
        return 0

    cdef void leave(self) noexcept:
        with cython.critical_section(self):
            self.is_busy = False

    cdef double current_log_z(self) noexcept nogil:
        cdef Mass total = total_mass(&self.partition.masses)
        return total.log_density + (total.log_volume + self.partition.grid.log_box_volume)

    cdef int settle(self) except -1 nogil:
        """Divide the cells whose values are in."""
        while self.step.divide_next():
            if self.partition.n_cells >= self.next_record:
                self.history[self.n_history][0] = self.partition.n_cells
                self.history[self.n_history][1] = self.current_log_z()
                self.n_history += 1
                self.next_record = self.partition.n_cells + self.partition.n_cells // 20 + 1
        return 0

    cdef int prepare(self) except -1 nogil:
        self.settle()
        if self.step.n_points == 0:
            self.chooser.choose()
        return 0

    def ask(self, Py_ssize_t max_points):
        """The step's first points without a value. There are none once the loop is finished."""
        cdef cnp.npy_intp[2] shape = [0, self.partition.grid.n_dim]
        cdef Py_ssize_t row, source
        self.enter()
        try:
            if self.step.n_points == 0:
                with nogil:
                    self.prepare()
            else:
                self.prepare()
            source = self.step.first_unknown(self.step.n_points_done)
            while shape[0] < max_points and source < self.step.n_points:
                shape[0] += 1
                source = self.step.first_unknown(source + 1)
            points = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, 0)
            source = self.step.n_points_done - 1
            for row in range(shape[0]):
                source = self.step.first_unknown(source + 1)
                memcpy(
                    cnp.PyArray_GETPTR1(points, row),
                    self.step.points + source * shape[1],
                    shape[1] * sizeof(double),
                )
            return points
        finally:
            self.leave()

    def tell(self, values):
        """Give values to the points that `ask` returns. None may be +inf."""
        cdef cnp.ndarray array = cnp.PyArray_FROMANY(
            values, cnp.NPY_DOUBLE, 1, 1, cnp.NPY_ARRAY_IN_ARRAY
        )
        self.enter()
        try:
            with nogil:
                self.take_values(<const double*>array.data, array.shape[0])
        finally:
            self.leave()

    cdef int take_values(self, const double* values, Py_ssize_t n) except -1 nogil:
        cdef Py_ssize_t row, target = self.step.n_points_done - 1
        for row in range(n):
            target = self.step.first_unknown(target + 1)
            if target >= self.step.n_points:
                with gil:
                    raise ValueError("there are more values than points that wait for one")
            self.step.values[target] = values[row]
            self.n_evals += not isnan(values[row])
        return self.settle()

    def advance(self, Function function not None, Py_ssize_t max_evals, Py_ssize_t pause_at):
        """Ask, evaluate and tell without returning to Python.

        It stops at `max_evals` in all, or where a step ends with at least `pause_at`.
        """
        self.enter()
        try:
            if function.releases_gil:
                with nogil:
                    self.run_steps(function, max_evals, pause_at)
            else:
                self.run_steps(function, max_evals, pause_at)
        finally:
            self.leave()

    cdef int run_steps(
        self, Function function, Py_ssize_t max_evals, Py_ssize_t pause_at
    ) except -1 nogil:
        cdef Py_ssize_t row, start, stop
        cdef int n_dim = self.partition.grid.n_dim
        while self.n_evals < max_evals:
            self.prepare()
            if self.step.n_points == 0:
                break
            stop = start = self.step.first_unknown(self.step.n_points_done)
            while (
                stop < self.step.n_points
                and stop - start < max_evals - self.n_evals
                and isnan(self.step.values[stop])
            ):
                stop += 1
            try:
                function.evaluate(
                    self.step.points + start * n_dim, stop - start, n_dim, self.step.values + start
                )
            finally:
                for row in range(start, stop):
                    self.n_evals += not isnan(self.step.values[row])
                self.settle()
            if self.step.n_points == 0 and self.n_evals >= pause_at:
                break
        return 0

    def widen(self, Py_ssize_t batch_size):
        """Set the batch size of the steps to come."""
        self.chooser.batch_size = batch_size

    def hint(self, const double[:, ::1] unit_points):
        self.enter()
        try:
            self.chooser.hints = np.concatenate([self.open_hints(), unit_points])
            self.chooser.first_hint = 0
        finally:
            self.leave()

    cdef object open_hints(self):
        return np.asarray(self.chooser.hints)[self.chooser.first_hint:]

    def snapshot(self):
        """The current Tree, and rows of (evaluations, log Z) that lead up to it."""
        self.enter()
        try:
            if self.partition.n_cells == 0:
                raise RuntimeError("nothing has been evaluated yet")
            history = [self.history[row] for row in range(self.n_history)]
            return self.partition.to_tree(), np.array(history)
        finally:
            self.leave()

    def state(self):
        """The arrays that `restore` takes: the decisions made, and the values they met."""
        self.enter()
        try:
            return state_arrays(self)
        finally:
            self.leave()

    def restore(
        self,
        const double[::1] values,
        const index_t[::1] divided,
        const index_t[::1] chosen,
        const double[:, ::1] hints,
        const cnp.int64_t[::1] counters,
    ):
        """Replay a `state` on a new Loop. Raises ValueError if no run could have left it."""
        if self.n_evals or self.step.n_points:
            raise RuntimeError("only a new Loop can be restored")
        if np.isposinf(values).any():
            raise ValueError("a log density is +inf")
        if hints.shape[1] != self.partition.grid.n_dim or not np.all(
            (np.asarray(hints) >= 0) & (np.asarray(hints) <= 1)
        ):
            raise ValueError("a hint lies outside the box")
        self.hint(hints)
        self.chooser.restore_counters(counters, values.shape[0])
        self.enter()
        try:
            with nogil:
                replay(self, values, divided, chosen)
        finally:
            self.leave()


cdef dict state_arrays(Loop loop):
    cdef Partition partition = loop.partition
    cdef Step step = loop.step
    cdef Py_ssize_t row, n_waiting = step.n_points - step.n_points_done
    cdef double[::1] values = np.empty(partition.n_cells + n_waiting)
    cdef index_t[::1] divided = np.empty(partition.n_divisions, np.int32)
    with nogil:
        for row in range(partition.n_cells):
            values[row] = cell_at(partition, <index_t>row).log_density
        for row in range(n_waiting):
            values[partition.n_cells + row] = step.values[step.n_points_done + row]
        for row in range(partition.n_divisions):
            divided[row] = (<index_t*>item(&partition.divided, row, sizeof(index_t)))[0]
    chosen = [step.cells[row] for row in range(step.n_cells_done, step.n_cells)]
    return {
        "values": np.asarray(values),
        "divided": np.asarray(divided),
        "chosen": np.array(chosen, np.int32),
        "hints": loop.open_hints().copy(),
        "counters": loop.chooser.counters(),
    }


cdef int impossible(const char* fault) except -1 with gil:
    raise ValueError(f"the run is malformed: {fault.decode()}")


cdef int choose_again(Loop loop, index_t cell) except -1 nogil:
    if not 0 <= cell < loop.partition.n_cells or loop.step.add(cell) == 0:
        impossible("it divides a cell that cannot be divided")
    return 0


cdef int tell_again(Loop loop, const double[::1] values) except -1 nogil:
    cdef Py_ssize_t start = loop.partition.n_cells
    if start + loop.step.n_points > values.shape[0]:
        impossible("it has too few values")
    if loop.step.n_points > 0:
        loop.take_values(&values[start], loop.step.n_points)
    return 0


cdef int replay(
    Loop loop, const double[::1] values, const index_t[::1] divided, const index_t[::1] chosen
) except -1 nogil:
    # Decisions are read and not made again, so a file does not depend on a platform's rounding.
    cdef Py_ssize_t row
    if values.shape[0] > 0:
        loop.step.add_whole_box()
        tell_again(loop, values)
    for row in range(divided.shape[0]):
        choose_again(loop, divided[row])
        tell_again(loop, values)
        if loop.step.n_points > 0:
            impossible("a divided cell lacks a value")
    if loop.partition.n_cells > 0 or chosen.shape[0] > 0:
        for row in range(chosen.shape[0]):
            choose_again(loop, chosen[row])
        tell_again(loop, values)
    if loop.partition.n_cells + loop.step.n_points - loop.step.n_points_done != values.shape[0]:
        impossible("it has too many values")
    return 0
