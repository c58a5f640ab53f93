"""Pools that the user made, which are never closed or pickled, and our own threads."""

import contextlib
import os
import queue
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from time import perf_counter
from typing import Any

from .._basics.typing import Floats
from .chunks import NO_CHUNK, Outcome, Work
from .parcel import Parcel, Ticket, evaluate_chunk

# A blocking `map` gets this many chunks a worker, if they fit in this time.
MAX_DEPTH = 8
ROUND_SECONDS = 10.0
DEATH_ADVICE = "Did the function crash, or run out of memory? Go on with a new pool."


def stated_size(pool: object) -> int | None:
    """No two libraries give it the same name, and some give 0 where they do not know it."""
    if any(kind.__name__ == "JoblibPool" for kind in type(pool).__mro__):
        return joblib_size(pool)
    for name in ("num_workers", "size", "_max_workers", "_processes", "ncpus"):
        size = getattr(pool, name, None)
        if isinstance(size, int) and size > 0:
            return size
    return None


def joblib_size(pool: Any) -> int:
    """The pool of schwimmbad keeps only the arguments for a `joblib.Parallel`."""
    from joblib import Parallel, effective_n_jobs

    return int(effective_n_jobs(Parallel(*pool.args, **pool.kwargs).n_jobs))


class BorrowedPool:
    """A pool that reports each chunk when it is done, from any thread."""

    overhead = 3e-4

    def __init__(self, pool: Any, work: Work) -> None:
        self._pool, self._parcel = pool, Parcel(work)
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.size = stated_size(pool) or os.cpu_count() or 1

    @property
    def capacity(self) -> int:
        # A second chunk for each worker hides the time that they spend in transit.
        return 2 * self.size

    def collect(self, timeout: float) -> list[Outcome]:
        reports = []
        with contextlib.suppress(queue.Empty):
            reports.append(self._done.get(timeout=timeout))
            while True:
                reports.append(self._done.get_nowait())
        return [self._parcel.notice(self._outcome(report)) for report in reports]

    def withdraw(self) -> list[int]:
        return []

    def close(self) -> None:
        self._parcel.close()

    def _outcome(self, report: Any) -> Outcome:
        raise NotImplementedError


class ExecutorPool(BorrowedPool):
    """A `concurrent.futures.Executor`: the standard library's, loky's or mpi4py's."""

    def __init__(self, pool: Any, work: Work) -> None:
        super().__init__(pool, work)
        self._keys: dict[Any, int] = {}  # by future

    def submit(self, key: int, points: Floats) -> None:
        try:
            future = self._start(self._parcel.task(key, points))
        except BrokenExecutor as error:  # a worker died before its own chunk reported that
            future = Future()
            future.set_exception(error)
        self._keys[future] = key
        future.add_done_callback(self._done.put)

    def close(self) -> None:
        for future in self._keys:
            with contextlib.suppress(Exception):
                future.cancel()
        super().close()

    def _start(self, task: tuple[Ticket, int, Floats]) -> Any:
        return self._pool.submit(evaluate_chunk, task)

    def _outcome(self, report: Any) -> Outcome:
        key = self._keys.pop(report)
        try:
            outcome: Outcome = report.result()
        except Exception as error:
            if isinstance(error, BrokenExecutor):
                broken = type(error)(f"a worker of the pool died. {DEATH_ADVICE}")
                broken.__cause__ = error
                return Outcome(key, error=broken)
            return Outcome(key, error=error)
        return outcome


class OwnThreads(ExecutorPool):
    """For a compiled function, which runs without the GIL and cannot be pickled."""

    overhead = 5e-5

    def __init__(self, size: int, work: Work) -> None:
        super().__init__(ThreadPoolExecutor(size, "defer"), work)

    def close(self) -> None:
        super().close()
        # It waits, since the user may free the function's data once the run has ended.
        self._pool.shutdown()


class MultiprocessingPool(BorrowedPool):
    """`multiprocessing.Pool` and its kin, whose `map` waits for ever if a worker dies."""

    def __init__(self, pool: Any, work: Work) -> None:
        super().__init__(pool, work)
        self._processes = {process for process in pool._pool if process.exitcode is None}

    def submit(self, key: int, points: Floats) -> None:
        self._processes.update(self._pool._pool)
        self._pool.apply_async(
            evaluate_chunk,
            (self._parcel.task(key, points),),
            callback=self._done.put,
            error_callback=lambda error: self._done.put(Outcome(key, error=error)),
        )

    def collect(self, timeout: float) -> list[Outcome]:
        if outcomes := super().collect(timeout):
            return outcomes
        self._processes.update(self._pool._pool)
        ended = {process for process in self._processes if process.exitcode is not None}
        self._processes -= ended
        for process in ended:
            if process.exitcode != 0 or getattr(self._pool, "_maxtasksperchild", None) is None:
                fault = f"a worker of the pool died (exit code {process.exitcode}). {DEATH_ADVICE}"
                return [Outcome(NO_CHUNK, error=RuntimeError(fault))]
        return []

    def _outcome(self, report: Outcome) -> Outcome:
        return report


class MapPool:
    """Anything else with `map`. That blocks, so it gets a few chunks a worker at a time."""

    overhead = 3e-4

    def __init__(self, pool: Any, work: Work) -> None:
        self._map, self._parcel = getattr(pool, "map", pool), Parcel(work)
        self._stated_size = stated_size(getattr(pool, "__self__", pool))
        self.size = self._stated_size or 2
        self._depth = 1  # chunks a worker
        self._tasks: list[tuple[Ticket, int, Floats]] = []

    @property
    def capacity(self) -> int:
        return self._depth * self.size

    def submit(self, key: int, points: Floats) -> None:
        self._tasks.append(self._parcel.task(key, points))

    def collect(self, timeout: float) -> list[Outcome]:
        tasks, self._tasks = self._tasks, []
        outcomes: dict[int, Outcome] = {}
        failure, started = None, perf_counter()
        try:
            for outcome in self._map(evaluate_chunk, tasks):
                if not isinstance(outcome, Outcome):
                    raise TypeError(f"the pool's map must give results, but gave {outcome!r:.200}")
                outcomes[outcome.key] = self._parcel.notice(outcome)
            if len(outcomes) != len(tasks):
                raise RuntimeError(f"the pool gave {len(outcomes)} results for {len(tasks)} tasks")
        except BaseException as error:
            failure = error
        self._adapt([outcome.seconds for outcome in outcomes.values()], perf_counter() - started)
        if failure is not None:
            for key in [NO_CHUNK, *(key for _, key, _ in tasks)]:
                outcomes.setdefault(key, Outcome(key, error=failure))
        return list(outcomes.values())

    def withdraw(self) -> list[int]:
        return []

    def close(self) -> None:
        self._parcel.close()

    def _adapt(self, chunk_seconds: list[float], round_seconds: float) -> None:
        if any(chunk_seconds):
            self._depth = min(max(int(ROUND_SECONDS / max(chunk_seconds)), 1), MAX_DEPTH)
        if self._stated_size is None:
            # Offer it twice what it has been seen to do at once, until that stops growing.
            self.size = max(self.size, int(2 * sum(chunk_seconds) / max(round_seconds, 1e-6)))
