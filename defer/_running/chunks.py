"""What a worker does with a chunk of points, and what a pool of workers offers."""

import os
import pickle
from dataclasses import dataclass
from time import perf_counter
from typing import NamedTuple, Protocol

import cloudpickle
import numpy as np

from .._basics.typing import Floats, LogDensity
from .blobs import Blobs
from .errors import PackedError
from .function import Caller, Calling, is_compiled

NO_CHUNK = -1  # the key of an error of the pool as a whole


class Outcome(NamedTuple):
    """Of a chunk. Values that it lacks are NaN; with no error either, it is to be sent again."""

    key: int
    values: Floats | None = None
    seconds: float = 0.0
    n_invalid: int = 0
    error: BaseException | PackedError | None = None
    blobs: Blobs | None = None
    death: str | None = None  # how its worker ended
    pid: int | None = None  # of the process that evaluated it


class Pool(Protocol):
    """Workers of any kind."""

    @property
    def size(self) -> int:
        """How many chunks it evaluates at once."""

    @property
    def capacity(self) -> int:
        """How many chunks it should hold at once."""

    @property
    def overhead(self) -> float:
        """Roughly the seconds that sending and receiving a chunk cost this process."""

    def submit(self, key: int, points: Floats) -> None: ...

    def collect(self, timeout: float) -> list[Outcome]:
        """The outcomes that are in, after waiting about this long at most for the first."""

    def withdraw(self) -> list[int]:
        """Take back the chunks that are far from their turn, and give their keys."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Work:
    """The user's function, and how to call it."""

    log_density: LogDensity
    calling: Calling

    def caller(self) -> Caller:
        return Caller(self.log_density, self.calling)

    def evaluate(self, key: int, points: Floats) -> Outcome:
        # One Caller a chunk, so that threads do not share a counter.
        caller = self.caller()
        values, failure, started = np.full(len(points), np.nan), None, perf_counter()
        try:
            caller.fill(points, values)
        except BaseException as error:
            failure = PackedError(error)
        seconds, n_invalid = perf_counter() - started, caller.function.n_invalid
        return Outcome(key, values, seconds, n_invalid, failure, caller.blobs, pid=os.getpid())

    def pickled(self) -> bytes:
        if is_compiled(self.log_density):
            raise TypeError(
                "a LowLevelCallable cannot be sent to another process: "
                "give workers a number, which runs it in threads"
            )
        try:
            return bytes(cloudpickle.dumps(self))
        except Exception as error:
            raise TypeError(
                f"the function cannot be sent to the workers: {error}. Let it open files, locks "
                "and connections itself, or pass a ThreadPoolExecutor as workers."
            ) from error


def unpickled(payload: bytes) -> Work | PackedError:
    try:
        work: Work = pickle.loads(payload)
    except BaseException as error:
        error.add_note("A worker could not load the function. Can it import the same modules?")
        return PackedError(error)
    return work
