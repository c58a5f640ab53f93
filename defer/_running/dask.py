"""A Dask cluster as a pool. Imported only once the user has passed a `Client`."""

import contextlib
from time import perf_counter
from typing import Any

from distributed import WorkerPlugin

from .._basics.typing import Floats
from . import parcel
from .chunks import Outcome, Work
from .pools import ExecutorPool

RECOUNT_SECONDS = 2.0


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
        try:
            client.register_plugin(Delivery(self._parcel.token, payload), name=self._name)
            self._recount()
        except BaseException:
            self.close()
            raise

    def collect(self, timeout: float) -> list[Outcome]:
        if perf_counter() > self._counted + RECOUNT_SECONDS:
            self._recount()
        return super().collect(timeout)

    def close(self) -> None:
        super().close()
        with contextlib.suppress(Exception):  # the cluster may have gone
            self._pool.unregister_worker_plugin(self._name)

    def _recount(self) -> None:
        self.size = max(1, sum(self._pool.nthreads().values()))
        self._counted = perf_counter()

    def _start(self, task: tuple[parcel.Ticket, int, Floats]) -> Any:
        return self._pool.submit(parcel.evaluate_chunk, task, pure=False)
