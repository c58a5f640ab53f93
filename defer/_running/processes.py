"""Our own worker processes: started by loky, each on a pipe of its own.

An executor's shared queue would lose every chunk when one worker dies, and leave the workers
running when their parent is killed. A pipe tells either end at once that the other has gone.
"""

import contextlib
import errno
import multiprocessing
import os
import pickle
import signal
import sys
from collections.abc import Mapping
from multiprocessing.connection import Connection, Pipe, wait
from time import perf_counter, sleep
from typing import Any

import numpy as np
from loky import cpu_count

from .._basics.typing import Floats
from .chunks import NO_CHUNK, Outcome, Work, unpickled
from .errors import PackedError
from .forking import start_processes

OPENMP = "OMP_NUM_THREADS"
# Each library's variable, and those that it reads if that one is not set.
THREAD_LIMITS = {
    OPENMP: (),
    "OPENBLAS_NUM_THREADS": (OPENMP, "OPENBLAS_DEFAULT_NUM_THREADS", "GOTO_NUM_THREADS"),
    "MKL_NUM_THREADS": (OPENMP,),
    "BLIS_NUM_THREADS": (OPENMP,),
    "NUMEXPR_NUM_THREADS": (OPENMP, "NUMEXPR_MAX_THREADS"),
    "VECLIB_MAXIMUM_THREADS": (),  # Accelerate
    "NUMBA_NUM_THREADS": (),
}
EXIT_SECONDS = 2.0
# Windows waits on at most 63 handles at once.
MOST_WAITED_ON = 60 if sys.platform == "win32" else sys.maxsize
POLL_SECONDS = 0.001
# For a process that has ended, or is ending, Windows says "invalid parameter" or "access denied".
ALREADY_GONE = OSError if sys.platform == "win32" else ProcessLookupError


def thread_limits(environment: Mapping[str, str], n_threads: int) -> dict[str, str]:
    """For each library that the user has not limited, and would start a thread for every core."""
    return {
        name: str(n_threads)
        for name, others in THREAD_LIMITS.items()
        if not any(environment.get(variable) for variable in (name, *others))
    }


def send(pipe: Connection, *message: object) -> None:
    # `pipe.send` sets up a pickler of its own each time, which costs more than the pickling.
    pipe.send_bytes(pickle.dumps(message))


def readable(pipes: list[Any], timeout: float) -> list[Any]:
    """As `wait`, for any number of pipes."""
    if len(pipes) <= MOST_WAITED_ON:
        return wait(pipes, timeout)
    groups = [pipes[k : k + MOST_WAITED_ON] for k in range(0, len(pipes), MOST_WAITED_ON)]
    end = perf_counter() + timeout
    while True:
        ready = [pipe for group in groups for pipe in wait(group, 0)]
        if ready or perf_counter() >= end:
            return ready
        sleep(POLL_SECONDS)


def serve(pipe: Connection) -> None:
    """The life of a worker."""
    # Ctrl-C reaches the whole process group, and is the parent's to answer.
    signal.signal(signal.SIGINT, lambda *_: None)
    if os.name == "posix":
        # Or a program that the function starts would keep the pipe open after this worker's death.
        os.set_inheritable(pipe.fileno(), False)
    with contextlib.suppress(EOFError, OSError):
        pipe.send(None)
        work = unpickled(pipe.recv_bytes())
        pipe.send(work if isinstance(work, PackedError) else None)
        while isinstance(work, Work):
            key, shape, data = pipe.recv()
            outcome = work.evaluate(key, np.frombuffer(data).reshape(shape))
            assert outcome.values is not None
            # Bytes pickle several times faster than arrays.
            send(pipe, outcome.values.tobytes(), *outcome[2:])


class Worker:
    """It reports that it has started, is sent the function, and reports that it has loaded it."""

    def __init__(self, pipe: Connection, process: Any) -> None:
        self.pipe, self.process = pipe, process
        self.has_started = self.is_ready = False
        self.key: int | None = None  # of the chunk that it holds

    @property
    def has_ended(self) -> bool:
        return self.process.exitcode is not None

    def dismiss(self) -> None:
        self.pipe.close()
        if self.key is not None or not self.is_ready:
            with contextlib.suppress(ALREADY_GONE):
                self.process.terminate()

    def reap(self, timeout: float) -> str:
        """Make sure that it has ended, and say how."""
        self.process.join(timeout)
        if not self.has_ended:
            with contextlib.suppress(ALREADY_GONE):
                os.kill(self.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            self.process.join()
        code = self.process.exitcode
        return f"exit code {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"


class OwnProcesses:
    overhead = 1e-4

    def __init__(self, size: int, work: Work) -> None:
        if multiprocessing.current_process().daemon:
            raise RuntimeError(
                f"workers={size} cannot start processes here, since this one is daemonic, as the "
                "workers of a multiprocessing.Pool or of Dask are. Leave workers out, pass it a "
                "ThreadPoolExecutor, or make the outer pool a ProcessPoolExecutor."
            )
        self.size = self.capacity = size
        self._payload = work.pickled()
        self._environment = thread_limits(os.environ, max(1, cpu_count() // size))
        self._workers: dict[Any, Worker] = {}  # by pipe
        self._idle: list[Worker] = []
        self._queue: list[tuple[int, Floats]] = []
        self._n_failed_starts = 0

    def submit(self, key: int, points: Floats) -> None:
        self._queue.append((key, points))
        self._hand_out()

    def collect(self, timeout: float) -> list[Outcome]:
        if len(self._workers) < self.size:
            self._start(self.size - len(self._workers))
        self._hand_out()
        ready = [self._workers[pipe] for pipe in readable(list(self._workers), timeout)]
        # A child that the function has forked can keep a dead worker's pipe open.
        dead = [] if ready else [w for w in self._workers.values() if w.has_ended]
        outcomes = [*map(self._hear, ready), *map(self._bury, dead)]
        return [outcome for outcome in outcomes if outcome is not None]

    def withdraw(self) -> list[int]:
        return []

    def close(self) -> None:
        for worker in self._workers.values():
            worker.dismiss()
        end = perf_counter() + EXIT_SECONDS
        while self._workers:
            self._workers.popitem()[1].reap(max(end - perf_counter(), 0))

    def _start(self, n: int) -> None:
        ours, theirs = [], []
        try:
            for _ in range(n):
                near, far = Pipe()
                ours.append(near)
                theirs.append(far)
            processes = start_processes(serve, theirs, self._environment)
        except OSError as error:
            for pipe in ours:
                pipe.close()
            advice = (
                f"Starting them takes about {2 * self.size + 10} open files: raise the limit "
                "(`ulimit -n`), or use fewer workers."
                if error.errno in (errno.EMFILE, errno.ENFILE)
                else "Use fewer workers, or check the limits on processes and memory (`ulimit -a`)."
            )
            fault = f"workers={self.size} could not be started: {error.strerror}. {advice}"
            raise OSError(error.errno, fault) from error
        finally:
            for pipe in theirs:
                pipe.close()
        for pipe, process in zip(ours, processes, strict=True):
            self._workers[pipe] = Worker(pipe, process)

    def _hand_out(self) -> None:
        while self._queue and self._idle:
            worker, (key, points) = self._idle.pop(), self._queue.pop(0)
            worker.key = key
            with contextlib.suppress(OSError):  # `collect` will find it dead
                send(worker.pipe, key, points.shape, points.tobytes())

    def _hear(self, worker: Worker) -> Outcome | None:
        try:
            message = worker.pipe.recv()
            if not worker.has_started:
                worker.has_started = True
                worker.pipe.send_bytes(self._payload)
                return None
        except (EOFError, OSError):
            return self._bury(worker)
        if isinstance(message, PackedError):
            return Outcome(NO_CHUNK, error=message)
        key, worker.key, worker.is_ready = worker.key, None, True
        self._idle.append(worker)
        if key is None:
            self._n_failed_starts = 0
            return None
        return Outcome(key, np.frombuffer(message[0]), *message[1:])

    def _bury(self, worker: Worker) -> Outcome | None:
        worker.pipe.close()
        death = worker.reap(EXIT_SECONDS)
        del self._workers[worker.pipe]
        if worker in self._idle:
            self._idle.remove(worker)
        self._n_failed_starts += not worker.is_ready
        if self._n_failed_starts > self.size:
            fault = f"the workers die ({death}) before they have loaded the function"
            return Outcome(NO_CHUNK, error=RuntimeError(fault))
        return None if worker.key is None else Outcome(worker.key, death=death)
