"""The paper's decision loop: `Sampler` to drive it yourself, `approximate` to have it driven."""

import dataclasses
import math
import threading
import zlib
from collections.abc import Callable
from typing import Self, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._basics.box import Box, as_box, checked_box
from .._basics.checks import as_count, check_n_hints
from .._basics.typing import BoundsLike, Count, Floats, LogDensity, OnNan, RngLike
from .._basics.warnings import ReliabilityWarning, warn
from .._core.grid import CELL_LIMIT
from .._core.loop import Loop
from .._files.container import Record, Saveable
from .._files.streams import stream_fields, stream_from_fields
from .._running.checkpoint import OTHER_HINTS, OTHER_SEED, differences
from .._running.engine import OneCaller, RunState
from .._running.function import Convention, as_told, warn_of_invalid_values
from .._running.keywords import with_keywords
from .._running.options import RunOptions, as_options, takes_run_options
from .._running.runner import run_job
from .approximation import Approximation
from .criteria import DEFAULT_CRITERIA, Criteria, as_criteria

MAX_BATCH_SIZE = 1_000_000


class Sampler(Saveable):
    """The decision loop, for use inside your own pipeline: `ask` for points, `tell` their values.

    Args:
        bounds: `(low, high)` pairs, a `(D, 2)` array, `scipy.optimize.Bounds`, or a mapping
            from name to pair.
        rng: Whatever `numpy.random.default_rng` takes. It seeds a private stream.
        criteria: Which cells a step divides.
        batch_size: Widen each step to about this many points, with the next-best cells.
    """

    @with_keywords
    def __init__(
        self,
        bounds: BoundsLike,
        *,
        rng: RngLike = None,
        criteria: Criteria = DEFAULT_CRITERIA,
        batch_size: Count | None = None,
    ) -> None:
        seed = np.random.default_rng(rng).bit_generator.random_raw(4)
        self._set_up(as_box(bounds), criteria, batch_size, np.random.PCG64(seed))
        self._is_seeded = rng is not None

    def _set_up(
        self, box: Box, criteria: Criteria, batch_size: Count | None, stream: np.random.PCG64
    ) -> None:
        if batch_size is not None:
            batch_size = as_count("batch_size", batch_size, most=MAX_BATCH_SIZE)
        self._box, self._criteria = box, as_criteria(criteria)
        self._batch_size, self._stream = batch_size, stream
        self._loop = Loop(box.lower, box.upper, criteria, batch_size or 0, stream)
        self._one_caller = OneCaller("Sampler")
        self._asked: Floats | None = None
        self._asking_thread: int | None = None
        self._has_warned = False
        self._is_seeded = True
        self._first_hints = 0  # a checksum of those given before the first evaluation

    @property
    def n_evals(self) -> int:
        """The number of values told so far."""
        return self._loop.n_evals

    @property
    def log_z(self) -> float:
        """Log of the current integral over the box; `-inf` until some mass is found."""
        return self._loop.log_z

    def ask(self, max_points: Count | None = None) -> Floats:
        """The next points `(n, D)`, with `1 <= n <= max_points`: by default the whole step.

        Asking again before `tell` gives the same points.
        """
        limit = CELL_LIMIT if max_points is None else as_count("max_points", max_points)
        with self._one_caller:
            thread = threading.get_ident()
            if self._asked is not None and self._asking_thread not in (None, thread):
                raise RuntimeError(
                    "this Sampler is in use: another thread has asked for points and not yet told "
                    "their values. Ask in one thread, and share out the points."
                )
            points = self._loop.ask(limit)
            if len(points) == 0:
                raise RuntimeError(
                    "there are no more points: floats cannot divide any cell further"
                )
            self._asked, self._asking_thread = points, thread
            return points.copy()

    def tell(self, log_values: ArrayLike, *, on_nan: OnNan = "raise") -> None:
        """Give the log densities `(n,)` of the points from the last `ask`.

        A refused call changes nothing, so mend the values and tell them again. With
        `on_nan="zero"`, NaN and `+inf` count as zero density, with one warning.
        """
        with self._one_caller:
            if self._asked is None:
                raise RuntimeError("no points are waiting for values: call ask before each tell")
            told = as_told(self._asked, log_values, None, on_nan, Convention())
            self._asked = None
            self._loop.tell(told.values)
        if told.n_invalid and not self._has_warned:
            self._has_warned = True
            warn_of_invalid_values(told.n_invalid)

    def hint(self, points: ArrayLike) -> None:
        """Refine around these points `(k, D)` first, from the next step on."""
        check_n_hints(points)
        with self._one_caller:
            unit_points = self._box.to_unit("hints", points)
            self._loop.hint(unit_points)
            if self.n_evals == 0:
                self._first_hints = zlib.crc32(unit_points.astype("<f8").data, self._first_hints)

    @takes_run_options
    def run(
        self, log_density: LogDensity, *, max_evals: Count, **options: Unpack[RunOptions]
    ) -> Approximation:
        """Ask and tell until `n_evals` reaches `max_evals`. The options are those of `approximate`.

        Running to 1,000 and then to 5,000 equals running to 5,000, bit for bit. After an
        exception the Sampler keeps every value it was given, and can be run again. If
        `checkpoint` holds the same run at a later moment, the Sampler goes on from there.

        Unlike `approximate`, it does not warn of coarse cells: look at the result's `reliable`.
        """
        return self._run(log_density, max_evals, options, self._result)

    def _run(
        self,
        log_density: LogDensity,
        max_evals: Count,
        options: RunOptions,
        result: Callable[[], Approximation],
    ) -> Approximation:
        budget, checked = as_count("max_evals", max_evals), as_options(options)
        layout = {name: axis for axis, name in enumerate(self._box.names or ())}
        convention = Convention(layout=layout or None)
        with self._one_caller:
            self._asked = None
            return run_job(self, log_density, checked, budget, result, convention=convention)

    def _result(self) -> Approximation:
        approximation = self.approximation()
        if approximation.log_z == -math.inf:
            warn(approximation.message, ReliabilityWarning)
        return approximation

    def _checked_result(self) -> Approximation:
        if not (approximation := self.approximation()).reliable:
            warn(approximation.message, ReliabilityWarning)
        return approximation

    def approximation(self) -> Approximation:
        """A copy of the partition as it stands. Later steps do not change it."""
        tree, history = self._loop.snapshot()
        history = np.vstack([history[history[:, 0] < self.n_evals], [self.n_evals, tree.log_z]])
        return Approximation._of(tree, self._box.names, self.n_evals, history)

    def __repr__(self) -> str:
        return (
            f"<Sampler: {self._box.n_dim}-D, {self.n_evals:,} evaluations, log_z={self.log_z:.4f}>"
        )

    def _to_record(self) -> Record:
        fields = {
            "names": self._box.names,
            "criteria": dataclasses.asdict(self._criteria),
            "batch_size": self._batch_size,
            "pcg64": stream_fields(self._stream),
            "n_asked": 0 if self._asked is None else len(self._asked),
            "first_hints": self._first_hints,
        }
        bounds = np.column_stack([self._box.lower, self._box.upper])
        return Record("sampler", fields, {"bounds": bounds, **self._loop.state()})

    def _restore(self, record: Record) -> None:
        fields = record.fields
        stream = stream_from_fields(fields["pcg64"])
        box = checked_box(record.array("bounds", np.float64, None, 2), fields["names"])
        self._set_up(box, Criteria(**fields["criteria"]), fields["batch_size"], stream)
        self._first_hints = as_count("first_hints", fields["first_hints"], least=0, most=2**32 - 1)
        self._loop.restore(
            record.array("values", np.float64, None),
            record.array("divided", np.int32, None),
            record.array("chosen", np.int32, None),
            record.array("hints", np.float64, None, box.n_dim),
            record.array("counters", np.int64, None),
        )
        if n_asked := as_count("n_asked", fields["n_asked"], least=0):
            self._asked = self._loop.ask(n_asked)

    # What follows makes it a Job of the running layer.

    @property
    def _engine(self) -> Loop:
        return self._loop

    def _state(self) -> RunState:
        return RunState("explore", self.n_evals, self.log_z, self.approximation)

    def _saved_as(self, record: Record) -> Self:
        if record.kind != "sampler":
            raise ValueError(f"it holds no run of `approximate`, but is of kind {record.kind!r}")
        return self._from_record(record)

    def _settings(self) -> dict[str, object]:
        return {
            "bounds": np.column_stack([self._box.lower, self._box.upper]).tolist(),
            "names": self._box.names,
            "criteria": self._criteria,
            "batch_size": self._batch_size,
        }

    def _differences(self, saved: Self) -> list[str]:
        faults = differences(self._settings(), saved._settings())
        if self._first_hints != saved._first_hints:
            faults.append(OTHER_HINTS)
        # The increment comes from the seed, and stays as the stream advances.
        is_same_seed = self._stream.state["state"]["inc"] == saved._stream.state["state"]["inc"]
        if not is_same_seed and (self._is_seeded or self.n_evals > 0):
            faults.append(OTHER_SEED)
        return faults

    def _known_values(self) -> tuple[Floats, Floats]:
        # Every run begins with the same two steps, so a new loop gives their exact points.
        loop = Loop(self._box.lower, self._box.upper, self._criteria, 0, np.random.PCG64(0))
        centre = loop.ask(1)
        loop.tell(np.zeros(1))
        points = np.concatenate([centre, loop.ask(2 * self._box.n_dim)])
        values = self._loop.state()["values"][: len(points)]
        return points[: len(values)], values

    def _adopt(self, saved: Self) -> None:
        self._loop, self._stream = saved._loop, saved._stream


@takes_run_options
def approximate(
    log_density: LogDensity,
    bounds: BoundsLike,
    *,
    max_evals: Count = 100_000,
    rng: RngLike = None,
    criteria: Criteria = DEFAULT_CRITERIA,
    hints: ArrayLike | None = None,
    batch_size: Count | None = None,
    **options: Unpack[RunOptions],
) -> Approximation:
    """Approximate a density on a box by a piecewise-constant function (the DEFER method).

    The result's `log_z` is the plain integral over the box, with no error bar. If the cells are too
    coarse to trust, as is usual beyond about four dimensions, its `reliable` is False and a
    `ReliabilityWarning` is issued. For the evidence under a normalised prior, use `infer`.

    Args:
        log_density: The natural log of an unnormalised density; `-inf` is zero density. It takes
            a point `(D,)`, or is a `scipy.LowLevelCallable` of `double (int, double *)`, with or
            without a last `void *`.
        bounds: `(low, high)` pairs, a `(D, 2)` array, `scipy.optimize.Bounds`, or a mapping
            from name to pair.
        max_evals: The number of evaluations to make.
        rng: Whatever `numpy.random.default_rng` takes.
        criteria: Which cells a step divides.
        hints: Points `(k, D)` where you expect mass.
        batch_size: Widen each step to about this many points, so that many workers stay busy.
            The result depends on it.
        **options: How to run, as listed below. The result does not depend on them.

    Keyword Args:
        vectorized (bool): The function takes points `(n, D)` and returns `(n,)`.
        by_name (bool): The function takes a dict by name: of numbers, or if vectorised, of columns.
        max_batch (int): The most points in one call of a vectorised function.
        fixed_batch (bool): Pad each call to exactly `max_batch` points, so that a compiled model
            sees one shape. The padding is neither counted nor kept.
        on_nan (str): `"raise"`, or `"zero"` to take NaN and `+inf` as zero density, with one
            warning.
        callback (Callable): Called with a `RunState` after each step. It stops the run by raising
            `StopIteration`.
        max_time (float): Stop after this many seconds, with the result so far.
        workers (int | object): A number of processes (-1 for one a core), a pool with a `map`
            method, or a Dask `Client`.
        checkpoint (str | os.PathLike): A file to keep the run in. The same call resumes from it,
            and a larger `max_evals` extends it.
        progress (bool): By default, a bar on a terminal or in a notebook once the run has lasted a
            second. True also writes plain lines to a redirected standard error.

    Any exception that ends a run carries the work so far, a `Sampler`, as its attribute `partial`.
    """
    sampler = Sampler(bounds, rng=rng, criteria=criteria, batch_size=batch_size)
    if hints is not None:
        sampler.hint(hints)
    return sampler._run(log_density, max_evals, options, sampler._checked_result)
