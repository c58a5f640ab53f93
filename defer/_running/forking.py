"""Starts many processes for the price of one: a fresh interpreter imports defer, and forks them.

The user's process is never forked, since it may hold threads, locks or a GPU. The fresh one has run
none of the user's code. It stays on as the keeper of its forks, to report how each of them ends.
"""

import contextlib
import gc
import math
import os
import signal
import sys
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from time import perf_counter
from typing import Any

import numpy as np
from loky.backend import get_context

Target = Callable[[Connection], None]


def start_processes(
    target: Target, pipes: Sequence[Connection], environment: dict[str, str]
) -> list[Any]:
    """One for each pipe, with the `pid`, `exitcode`, `join` and `terminate` of a Process."""
    # The system libraries of macOS do not survive a fork.
    if len(pipes) == 1 or sys.platform != "linux":
        return [start_fresh(target, (pipe,), environment) for pipe in pipes]
    keeper = Keeper(target, pipes, environment)
    return [Fork(keeper, index) for index in range(len(pipes))]


def start_fresh(target: Callable[..., None], args: object, environment: dict[str, str]) -> Any:
    process = get_context("loky").Process(target=target, args=args, env=environment)
    process.start()
    return process


def keep(target: Target, pipes: Sequence[Connection], reports: Connection) -> None:
    """The life of a keeper. Its forks return from here, and so exit as a fresh process does."""
    # A signal to the whole process group must leave it to report on the others.
    signal.signal(signal.SIGINT, lambda *_: None)
    on_sigterm = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, there are no exit codes
    gc.freeze()  # or each fork's collector would touch, and so copy, every page
    indices = {}
    for index, pipe in enumerate(pipes):
        if (pid := os.fork()) == 0:
            signal.signal(signal.SIGTERM, on_sigterm)
            with reports, contextlib.suppress(OSError):
                reports.send((index, os.getpid(), None))
            for other in pipes[index + 1 :]:
                other.close()
            np.random.seed()  # noqa: NPY002 (or a noisy function draws the same noise in all)
            return target(pipe)
        indices[pid] = index
        pipe.close()
    while indices:
        pid, status = os.wait()
        with contextlib.suppress(OSError, KeyError):
            reports.send((indices.pop(pid), pid, os.waitstatus_to_exitcode(status)))
    os._exit(0)


class Keeper:
    """What a keeper and its forks have reported, by each fork's index."""

    def __init__(
        self, target: Target, pipes: Sequence[Connection], environment: dict[str, str]
    ) -> None:
        self._reports, theirs = get_context("loky").Pipe(duplex=False)
        with theirs:
            self.process = start_fresh(keep, (target, pipes, theirs), environment)
        self._n_forks = len(pipes)
        self.pids: dict[int, int] = {}
        self.exit_codes: dict[int, int] = {}

    def listen(self, index: int, timeout: float) -> None:
        """Take in reports, waiting this long at most for that fork to end."""
        end = perf_counter() + timeout
        while index not in self.exit_codes:
            if not self._reports.poll(None if end == math.inf else max(end - perf_counter(), 0)):
                return
            try:
                sender, pid, code = self._reports.recv()
            except EOFError:
                self._close()
                return
            self.pids[sender] = pid
            if code is not None:
                self.exit_codes[sender] = code
                if len(self.exit_codes) == self._n_forks:
                    self._close()

    def _close(self) -> None:
        self._reports.close()
        self.process.join()
        # Forks that have lost their keeper count as ended with it. They exit as their pipes close.
        for index in range(self._n_forks):
            self.exit_codes.setdefault(index, self.process.exitcode)


class Fork:
    """Until it has been forked, it is its keeper."""

    def __init__(self, keeper: Keeper, index: int) -> None:
        self._keeper, self._index = keeper, index

    @property
    def pid(self) -> int:
        return self._keeper.pids.get(self._index) or int(self._keeper.process.pid)

    @property
    def exitcode(self) -> int | None:
        self.join(0)
        return self._keeper.exit_codes.get(self._index)

    def join(self, timeout: float = math.inf) -> None:
        self._keeper.listen(self._index, timeout)

    def terminate(self) -> None:
        if self.exitcode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGTERM)
