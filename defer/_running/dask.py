"""A Dask cluster as a pool. Imported only once the user has passed a `Client`."""

import contextlib
from collections.abc import Iterator
from time import perf_counter
from typing import Any

from distributed import WorkerPlugin

from .._basics.typing import Floats
from . import parcel
from .chunks import NO_CHUNK, Outcome, Work
from .pools import ExecutorPool

RECOUNT_SECONDS = 2.0
# An adaptive cluster asks for enough workers to clear its queue in 5 s, so it grows only if it sees
# the work ahead. This many of the shortest chunks, 0.1 s each, would have it double.
QUEUED_PER_THREAD = 100
MAX_QUEUED = 2000  # in all, since submitting them keeps this process from its clock
CLOSED = "the Dask Client given as workers, or its cluster, is closed. Go on with a new one."


class Delivery(WorkerPlugin):  # type: ignore[misc]
    """Reaches every worker once, also one that joins later or replaces a dead one."""

    def __init__(self, token: str, payload: bytes) -> None:
        self.token, self.payload = token, payload

    def setup(self, worker: object) -> None:
        # Also over the client's own entry, so that workers in its process load copies too.
        parcel.provided[self.token] = self.payload

    def teardown(self, worker: object) -> None:
        # Any other worker of this process that goes on will ask for the function again.
        parcel.provided.pop(self.token, None)
        parcel.loaded.pop(self.token, None)


class DaskPool(ExecutorPool):
    """Dask itself runs a dead worker's chunks again."""

    overhead = 5e-3

    def __init__(self, client: Any, work: Work) -> None:
        if client.asynchronous:
            raise TypeError("workers must be a blocking Dask Client, but this one is asynchronous")
        payload = work.pickled()
        super().__init__(client, work)
        self._name = f"defer-{self._parcel.token}"
        self._withdrawn: set[int] = set()  # keys, of which the next report is to be ignored
        try:
            with self._blaming_closure():
                client.register_plugin(Delivery(self._parcel.token, payload), name=self._name)
                self._recount()
        except BaseException:
            self.close()
            raise

    @property
    def capacity(self) -> int:
        return max(super().capacity, min(QUEUED_PER_THREAD * self.size, MAX_QUEUED))

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes = []
        for outcome in super().collect(timeout):
            if outcome.key in self._withdrawn:
                self._withdrawn.remove(outcome.key)
            elif outcome.values is None and is_closed(self._pool):
                outcomes.append(Outcome(outcome.key, error=RuntimeError(CLOSED)))
            else:
                outcomes.append(outcome)
        try:
            with self._blaming_closure():
                if perf_counter() > self._counted + RECOUNT_SECONDS:
                    self._recount()
        except Exception as error:
            outcomes.append(Outcome(NO_CHUNK, error=error))
        return outcomes

    def withdraw(self) -> list[int]:
        # In the order of submission, which is about that in which Dask runs them.
        waiting = [
            f for f, key in self._keys.items() if key not in self._withdrawn and not f.done()
        ]
        late = waiting[super().capacity :]
        keys = [self._keys[future] for future in late]
        self._withdrawn.update(keys)
        self._cancel(late)
        return keys

    def close(self) -> None:
        self._cancel(list(self._keys))
        self._parcel.close()
        if not is_closed(self._pool):
            with contextlib.suppress(Exception):  # the cluster may have gone
                self._pool.unregister_worker_plugin(self._name)

    def _cancel(self, futures: list[Any]) -> None:
        if futures and not is_closed(self._pool):
            with contextlib.suppress(Exception):
                self._pool.cancel(futures)

    @contextlib.contextmanager
    def _blaming_closure(self) -> Iterator[None]:
        """A closed Client fails in many ways, or waits for its scheduler to come back."""
        if is_closed(self._pool):
            raise RuntimeError(CLOSED)
        try:
            yield
        except Exception as error:
            if is_closed(self._pool):
                raise RuntimeError(CLOSED) from error
            raise

    def _recount(self) -> None:
        self.size = max(1, sum(self._pool.nthreads().values()))
        self._counted = perf_counter()

    def _start(self, task: tuple[parcel.Ticket, int, Floats]) -> Any:
        with self._blaming_closure():
            return self._pool.submit(parcel.evaluate_chunk, task, pure=False)


def is_closed(client: Any) -> bool:
    cluster_status = getattr(getattr(client.cluster, "status", None), "name", None)
    return any(status in ("closing", "closed") for status in (client.status, cluster_status))
