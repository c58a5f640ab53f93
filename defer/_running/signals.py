"""Ctrl-C and SIGTERM, let in only where they cannot leave a run half updated."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, Self


class SignalGate:
    """Holds signals back, except inside `opened`. Off the main thread it does nothing.

    SIGTERM, unless the user has a handler for it, becomes `SystemExit(143)`.
    """

    def __init__(self, with_sigterm: bool) -> None:
        self._numbers = [signal.SIGINT, signal.SIGTERM] if with_sigterm else [signal.SIGINT]
        self._previous: dict[int, Any] = {}
        self._held: list[int] = []
        self._is_open = False
        self._pid = os.getpid()
        self.raised: BaseException | None = None
        self.n_received = 0
        self.was_forced = False  # so the engine may be half updated

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in self._numbers:
                previous = signal.getsignal(number)
                if callable(previous) or previous == signal.SIG_DFL:
                    self._previous[number] = previous
                    signal.signal(number, self._receive)
        return self

    def __exit__(self, *_: object) -> None:
        for number, previous in self._previous.items():
            # The user's function may have installed a handler of its own.
            if signal.getsignal(number) == self._receive:
                signal.signal(number, previous)
        try:
            self._release()
        finally:
            self._is_open, self.raised = True, None

    @contextlib.contextmanager
    def opened(self) -> Iterator[None]:
        self.raised = None
        self._is_open = True
        try:
            self._release()
            yield
        finally:
            self._is_open = False
        if self.raised is not None:
            # A bare `except` in the user's code has swallowed it.
            raise self.raised

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if os.getpid() != self._pid:
            # A pool that forks during the run inherits this handler.
            signal.signal(number, self._previous[number])
            signal.raise_signal(number)
            return
        self.n_received += 1
        if self._is_open:
            self._deliver(number, frame)
        elif number == signal.SIGINT and number in self._held:
            self._held.remove(number)
            self.was_forced = True
            self._deliver(number, frame)
            self.was_forced = False
        else:
            self._held.append(number)

    def _release(self) -> None:
        while self._held:
            self._deliver(self._held.pop(0), None)

    def _deliver(self, number: int, frame: FrameType | None) -> None:
        try:
            if not callable(self._previous[number]):
                raise SystemExit(128 + number)
            self._previous[number](number, frame)
        except BaseException as error:
            self._is_open, self.raised = False, error
            raise
