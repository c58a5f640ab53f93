"""Cuts a step into chunks, keeps a pool fed with them, and gathers their values."""

import logging
import math
import os
import sys
from collections import deque
from concurrent.futures import Executor
from time import perf_counter
from typing import Any

import numpy as np

from .._basics.typing import Floats
from .blobs import Blobs, Rows
from .chunks import Outcome, Pool, Work
from .errors import PackedError
from .function import BATCH_SECONDS, Caller
from .pools import ExecutorPool, MapPool, MultiprocessingPool, OwnThreads
from .worker_check import WorkerCheck

TURN_SECONDS = 0.1  # how long `work` keeps the runner waiting
# Chunks are short, since an interrupt loses those under way.
CHUNK_SECONDS = 0.25
MAX_CHUNK_EVALS = 2048
# A round gives each worker one chunk, and takes this share of the points that a step has left.
ROUND_SHARE = 0.8
GRACE_SECONDS = 1.0  # for the other chunks to finish, after one has failed

logger = logging.getLogger("defer")


def open_pool(workers: Any, work: Work, releases_gil: bool) -> Pool:
    if isinstance(workers, int):
        if releases_gil:
            return OwnThreads(workers, work)
        from .processes import OwnProcesses

        return OwnProcesses(workers, work)
    if isinstance(workers, getattr(sys.modules.get("distributed"), "Client", ())):
        from .dask import DaskPool

        return DaskPool(workers, work)
    if isinstance(workers, Executor):
        return ExecutorPool(workers, work)
    if hasattr(workers, "apply_async") and isinstance(getattr(workers, "_pool", None), list):
        return MultiprocessingPool(workers, work)
    return MapPool(workers, work)


class Dispatcher:
    """Call `begin`, then `work` while it `is_busy`. The pool opens at the first point."""

    def __init__(self, work: Work, workers: Any, caller: Caller) -> None:
        self._work, self._workers = work, workers
        self._function, self._takes_batches = caller.function, caller.takes_batches
        self._check = WorkerCheck(work)
        self._blobs: list[tuple[Rows, Blobs | None]] = []  # that have come in, and not been taken
        self._last_blobs: Blobs | None = None
        self._pool: Pool | None = None
        self._cost: float | None = None  # seconds a point
        self._waiting: deque[range] = deque()
        self._running: dict[int, range] = {}  # by first row
        self._suspects: set[int] = set()  # rows that were with a worker when it died
        self._round: list[int] = []  # the sizes of the chunks that it has yet to send
        self._points = self._values = np.empty(0)
        self._error: BaseException | None = None

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting or self._running)

    def begin(self, points: Floats) -> Floats:
        """The array that these points' values will appear in, NaN until they do."""
        self._points, self._values = points, np.full(len(points), np.nan)
        self._waiting = deque([range(len(points))] if len(points) else [])
        self._check.expect(points)
        self._suspects.clear()
        self._round.clear()
        self._blobs.clear()
        return self._values

    def take_blobs(self) -> Blobs | None:
        """The blobs that have come in since the last call, with a row for each point."""
        pieces, self._blobs = self._blobs, []
        return Blobs.gathered(len(self._points), pieces)

    def work(self) -> None:
        """Send and receive for a moment. Raises what the function raised."""
        if self._pool is None:
            self._pool = open_pool(self._workers, self._work, self._function.releases_gil)
        pool, end = self._pool, perf_counter() + TURN_SECONDS
        while self.is_busy and (timeout := end - perf_counter()) > 0:
            if self._error is None:
                self._feed(pool)
            had_failed = self._error is not None
            for outcome in pool.collect(timeout):
                self._receive(outcome)
            if self._error is not None:
                self.wind_down()
                if not had_failed:
                    end = perf_counter() + GRACE_SECONDS
        if self._error is not None:
            raise self._error

    def wind_down(self) -> None:
        """Send nothing more of this step."""
        self._waiting.clear()
        if self._pool is not None:
            for key in self._pool.withdraw():
                del self._running[key]

    def close(self) -> None:
        self._error = None
        if self._pool is not None:
            self._pool.close()

    def _feed(self, pool: Pool) -> None:
        # Until the cost of a point is known, chunks are tiny, and a long queue of them is waste.
        capacity = pool.capacity if self._cost is not None else min(pool.capacity, 2 * pool.size)
        while self._waiting and len(self._running) < capacity:
            rows = self._waiting.popleft()
            n = 1 if rows.start in self._suspects else self._next_chunk_size(pool, len(rows))
            if n < len(rows):
                self._waiting.appendleft(rows[n:])
            rows = self._running[rows.start] = rows[:n]
            pool.submit(rows.start, self._points[rows.start : rows.stop])

    def _next_chunk_size(self, pool: Pool, n_left: int) -> int:
        share = math.ceil(len(self._points) / pool.size)
        if self._takes_batches:
            in_time = 0 if self._cost is None else int(BATCH_SECONDS / self._cost)
            return self._work.calling.whole_calls(in_time, share)
        if self._cost is None:
            return 1
        # Chunks shrink from round to round, so that the workers finish a step together,
        if not self._round:
            self._round = [math.ceil(ROUND_SHARE * n_left / pool.size)] * pool.size
        wanted = min(self._round.pop(), int(CHUNK_SECONDS / self._cost))
        # but stay worth their passage, and long enough for one process to feed all the workers.
        least = round(pool.overhead * max(20, 2 * pool.size) / self._cost)
        return min(max(1, wanted, least), share, MAX_CHUNK_EVALS)

    def _keep(self, rows: slice, values: Floats, blobs: Blobs | None) -> None:
        if blobs is not None:
            blobs.check_like(self._last_blobs)
            self._last_blobs = blobs
            self._blobs.append((rows, blobs))
        self._values[rows] = values

    def _receive(self, outcome: Outcome) -> None:
        rows = self._running.pop(outcome.key, None)
        error = outcome.error
        if rows is None:
            pass
        elif outcome.values is not None:
            try:
                if outcome.pid != os.getpid():
                    self._check.compare(self._points[rows.start : rows.stop], outcome.values)
                self._keep(slice(rows.start, rows.stop), outcome.values, outcome.blobs)
            except ValueError as mismatch:
                error = mismatch
            self._function.n_invalid += outcome.n_invalid
            cost = max(outcome.seconds / len(rows), 1e-9)
            self._cost = cost if self._cost is None else 0.75 * self._cost + 0.25 * cost
        elif outcome.death is not None and rows.start in self._suspects:
            error = RuntimeError(
                f"a worker died twice ({outcome.death}) while evaluating the function at "
                f"{self._points[rows.start].tolist()}. Does it crash there, or run out of memory?"
            )
        elif error is None:
            if outcome.death is not None:
                logger.warning("a worker died (%s); trying its points again", outcome.death)
                self._suspects.update(rows)
            self._waiting.appendleft(rows)
        if error is not None and self._error is None:
            self._error = error.unpacked() if isinstance(error, PackedError) else error
