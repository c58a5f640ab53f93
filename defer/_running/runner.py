"""Drives a job to its budget, in slices short enough for signals, clocks and checkpoints."""

import contextlib
import logging
import math
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._basics.typing import Floats, LogDensity
from .._core.loop import Loop
from .blobs import Blobs
from .checkpoint import Checkpoint
from .engine import Job
from .function import BATCH_SECONDS, Caller, Calling, Convention, warn_of_invalid_values
from .options import CheckedOptions
from .progress import Progress
from .signals import SignalGate

if TYPE_CHECKING:
    from .dispatch import Dispatcher

SLICE_SECONDS = 0.05
# A function can turn slow at any time, so even a fast one gets no longer slices than this.
MAX_SLICE_EVALS = 2048

Result = TypeVar("Result")
logger = logging.getLogger("defer")


def run_job(
    job: Job,
    log_density: LogDensity,
    options: CheckedOptions,
    max_evals: int,
    result: Callable[[], Result],
    *,
    convention: Convention | None = None,
    partial: object = None,
) -> Result:
    """Run until the engine, the budget, the clock or the callback says stop; return `result()`.

    `convention` says whether there are blobs, which columns have which names, and whether slopes
    are kept. An engine other than a `Loop` is told `tell(values, blobs)`. `blobs` has a
    row for each value, also for the NaN of points not evaluated, or is None if no row has a blob.
    An exception carries `partial`, by default the job.
    """
    run = Run(job, log_density, options, max_evals, convention)
    try:
        run.complete()
        warn_of_invalid_values(run.function.n_invalid)
        return result()
    except BaseException as error:
        if job._engine.n_evals > 0 and run.is_intact:
            with contextlib.suppress(AttributeError):
                error.partial = partial or job  # type: ignore[attr-defined]
                error.add_note(
                    f"The {job._engine.n_evals} evaluations so far are kept in this exception's "
                    "`partial`: go on with its `run`."
                )
        raise


class Run:
    """One call's worth of running a job."""

    def __init__(
        self,
        job: Job,
        log_density: LogDensity,
        options: CheckedOptions,
        max_evals: int,
        convention: Convention | None,
    ) -> None:
        started = perf_counter()
        self._calling = Calling(
            vectorized=options.vectorized,
            by_name=options.by_name,
            max_batch=options.max_batch,
            fixed_batch=options.fixed_batch,
            on_nan=options.on_nan,
            convention=convention or Convention(),
        )
        self._caller = Caller(log_density, self._calling)
        self.function = self._caller.function
        self._job, self._log_density, self._options = job, log_density, options
        self._max_evals = max_evals
        self._deadline = started + options.max_time
        self._progress = Progress(options.progress, max_evals, started)
        self._rate = 0.0  # evaluations a second
        self._slice_evals = 1
        self._stage: str | None = None
        self.is_intact = True
        self._n_signals = 0
        self._gate: SignalGate | None = None
        self._checkpoint: Checkpoint | None = None
        self._dispatcher: Dispatcher | None = None

    def complete(self) -> None:
        engine, options = self._job._engine, self._options
        is_alone = options.workers is None and options.checkpoint is None
        if is_alone and isinstance(engine, Loop):
            # No signal can land inside the compiled loop, and there is nothing to clean up.
            self._repeat(lambda: self._advance_compiled(engine))
            return
        with SignalGate(with_sigterm=not is_alone) as gate, contextlib.ExitStack() as cleanup:
            self._gate = gate
            if options.workers is not None:
                from .chunks import Work
                from .dispatch import Dispatcher

                work = Work(self._log_density, self._calling)
                self._dispatcher = Dispatcher(work, options.workers, self._caller)
                cleanup.callback(self._dispatcher.close)
            if options.checkpoint is not None:
                checkpoint = Checkpoint(options.checkpoint, self._job)
                checkpoint.resume(self._evaluate_probes)
                self._checkpoint = checkpoint
                cleanup.callback(lambda: checkpoint.save() if self.is_intact else None)
            self._repeat(self._advance_here if options.workers is None else self._advance_pooled)

    def _repeat(self, advance: Callable[[], None]) -> None:
        engine, callback = self._job._engine, self._options.callback
        is_logged = logger.isEnabledFor(logging.INFO)
        cause = "its goal"
        try:
            while engine.n_evals < self._max_evals and not engine.is_finished:
                if is_logged:
                    self._log_stage()
                if not self._tend():
                    cause = "max_time"
                    break
                advance()
                if callback is not None and engine.is_between_steps:
                    state = self._job._state()
                    try:
                        with self._interruptible():
                            callback(state)
                    except StopIteration:
                        cause = "the callback's request"
                        break
        finally:
            # A second Ctrl-C may have broken into an engine that is written in Python.
            if self._gate is not None and self._gate.was_forced and not isinstance(engine, Loop):
                self.is_intact = False
            if self._options.progress or self._progress.has_shown:
                is_done = engine.is_finished or engine.n_evals >= self._max_evals
                self._progress.close(self._job._state(), is_done)
        if is_logged:
            state = self._job._state()
            logger.info(
                "stopped at %s: %d evaluations, log Z = %.4f", cause, state.n_evals, state.log_z
            )

    def _tend(self) -> bool:
        """See to the display and the checkpoint. False once the time is up."""
        now = perf_counter()
        if now >= self._progress.due:
            self._progress.show(self._job._state())
        if self._checkpoint is not None:
            assert self._gate is not None
            # The user's own handler may let the run go on after a signal, with a kill to follow.
            if now >= self._checkpoint.due or self._gate.n_received > self._n_signals:
                self._n_signals = self._gate.n_received
                self._checkpoint.save()
        return now < self._deadline or self._job._engine.n_evals == 0

    def _log_stage(self) -> None:
        state = self._job._state()
        if state.stage != self._stage:
            self._stage = state.stage
            logger.info("%s: from %d evaluations", state.stage, state.n_evals)

    def _interruptible(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._gate is None else self._gate.opened()

    def _call_limit(self) -> int:
        """The most points to evaluate before looking up again."""
        n_left = self._max_evals - self._job._engine.n_evals
        if not self._caller.takes_batches:
            return min(n_left, self._slice_evals)
        if self._checkpoint is None and self._deadline == math.inf:
            return n_left
        seconds = min(BATCH_SECONDS, self._deadline - perf_counter())
        return min(n_left, self._calling.whole_calls(int(self._rate * seconds), n_left))

    def _pace(self, n_evals: int, started: float) -> None:
        self._rate = n_evals / max(perf_counter() - started, 1e-9)
        in_time = int(self._rate * SLICE_SECONDS)
        self._slice_evals = max(1, min(in_time, 8 * self._slice_evals, MAX_SLICE_EVALS))

    def _advance_compiled(self, loop: Loop) -> None:
        n_before, started = loop.n_evals, perf_counter()
        pause_at = n_before + self._slice_evals if self._options.callback is None else 0
        loop.advance(self.function, n_before + self._call_limit(), pause_at)
        self._pace(loop.n_evals - n_before, started)

    def _advance_here(self) -> None:
        assert self._gate is not None
        points = self._job._engine.ask(self._call_limit())
        if len(points) == 0:
            return
        self._caller.blobs = None
        values, started = np.full(len(points), np.nan), perf_counter()
        try:
            with self._gate.opened():
                self._caller.fill(points, values)
                if self._gate.raised is not None:
                    # The function swallowed an interrupt, so one of these values may be false.
                    values[:] = np.nan
            self._pace(len(points), started)
        finally:
            self._tell(points, values, self._caller.blobs)

    def _advance_pooled(self) -> None:
        """Share out a step, and tell its values as they come in."""
        assert self._dispatcher is not None
        engine, dispatcher = self._job._engine, self._dispatcher
        points = engine.ask(self._max_evals - engine.n_evals)
        values, untold = dispatcher.begin(points), np.arange(len(points))
        while dispatcher.is_busy:
            try:
                with self._interruptible():
                    dispatcher.work()
            finally:
                arrived = values[untold]
                is_open = np.isnan(arrived)
                if not is_open.all():
                    blobs = dispatcher.take_blobs()
                    self._tell(points[untold], arrived, blobs and blobs.take(untold))
                    untold = untold[is_open]
            if not self._tend():
                dispatcher.wind_down()

    def _tell(self, points: Floats, values: Floats, blobs: Blobs | None) -> None:
        if self._checkpoint is not None:
            self._checkpoint.notice(points, values)
        engine: Any = self._job._engine
        if isinstance(engine, Loop):
            engine.tell(values)
        else:
            engine.tell(values, blobs)

    def _evaluate_probes(self, points: Floats) -> Floats:
        n_invalid = self.function.n_invalid
        with self._interruptible():
            if self._dispatcher is None:
                values = np.full(len(points), np.nan)
                self._caller.fill(points, values)
            else:
                values = self._dispatcher.begin(points)
                while self._dispatcher.is_busy:
                    self._dispatcher.work()
        self.function.n_invalid = n_invalid
        return values
