"""MPI as Cobaya's users launch it: every rank builds the model and runs the sampler.

The first rank drives the run, with all the ranks, itself among them, as its pool.
"""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from cobaya import mpi

Result = TypeVar("Result")
WORK, DONE, FAILED = "work", "done", "failed"


class Ranks:
    """A pool for the first rank, while the others are in `serve`."""

    def __init__(self) -> None:
        self.size: int = mpi.size()
        self._is_mid_round = False

    def map(self, function: Callable[[Any], Any], tasks: Iterable[Any]) -> list[Any]:
        listed = list(tasks)
        self._is_mid_round = True
        shares = [(WORK, (function, listed[rank :: self.size])) for rank in range(self.size)]
        mpi.scatter(shares)
        by_rank = mpi.gather([function(task) for task in listed[:: self.size]])
        self._is_mid_round = False
        return [by_rank[k % self.size][k // self.size] for k in range(len(listed))]

    def drive(self, run: Callable[[], Result]) -> Result:
        """Call `run`, and then let the other ranks go, with its result."""
        try:
            result = run()
        except BaseException:
            # Mid-round they are not listening, and Cobaya ends them.
            if not self._is_mid_round:
                mpi.scatter([(FAILED, None)] * self.size)
            raise
        mpi.scatter([(DONE, result)] * self.size)
        return result


@contextlib.contextmanager
def leaving_signals_to_the_first_rank() -> Iterator[None]:
    """Once any rank has ended, mpiexec kills the first, before it can write its checkpoint."""
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, lambda *_: None) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@leaving_signals_to_the_first_rank()
def serve() -> Any:
    """Work for the first rank until it has a result, and return that."""
    while True:
        kind, content = mpi.scatter(None)
        if kind == DONE:
            return content
        if kind == FAILED:
            raise mpi.OtherProcessError("the first rank's run of defer failed")
        function, tasks = content
        mpi.gather([function(task) for task in tasks])
