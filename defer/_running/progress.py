"""A bar on a terminal or in a notebook; plain lines, if asked for, anywhere else."""

import contextlib
import datetime
import math
import sys
import threading
import warnings
from time import perf_counter
from typing import Any

from .engine import RunState

QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.2
# The gap between plain lines is a tenth of the time so far, within these limits.
LINE_SECONDS = (5.0, 300.0)


def is_interactive() -> bool:
    ipython = sys.modules.get("IPython")
    shell = None if ipython is None else ipython.get_ipython()
    return hasattr(shell, "kernel") or sys.stderr.isatty()


def open_bar(state: RunState, max_evals: int) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets it warns, and draws in text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    # By default tqdm leaves a thread and a semaphore behind.
    kind: Any = type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})
    return kind(
        desc=state.stage, total=max_evals, initial=state.n_evals, unit=" evals", dynamic_ncols=True
    )


class Progress:
    """`due` is the time at which it next wants `show` to be called."""

    def __init__(self, wanted: bool | None, max_evals: int, started: float) -> None:
        self._wanted, self._max_evals, self._started = wanted, max_evals, started
        self._bar: Any = None
        self._n_shown: int | None = None
        self.due = {None: started + QUIET_SECONDS, True: started, False: math.inf}[wanted]

    @property
    def has_shown(self) -> bool:
        return self._n_shown is not None

    def show(self, state: RunState) -> None:
        self.due = math.inf
        # A fault of the display ends the display, and never the run.
        with contextlib.suppress(Exception):
            now = perf_counter()
            if self._bar is not None or is_interactive():
                self._draw(state)
                self.due = now + REDRAW_SECONDS
            elif self._wanted:
                elapsed = now - self._started
                self._print(state, elapsed)
                self.due = now + min(max(elapsed / 10, LINE_SECONDS[0]), LINE_SECONDS[1])

    def close(self, state: RunState) -> None:
        if state.n_evals != self._n_shown:
            self.show(state)
        if self._bar is not None:
            with contextlib.suppress(Exception):
                self._bar.close()
            self._bar.disable = True  # or a broken one fails again when it is collected

    def _draw(self, state: RunState) -> None:
        if self._bar is None:
            self._bar = open_bar(state, self._max_evals)
        self._n_shown = self._bar.n = state.n_evals
        self._bar.set_description_str(state.stage, refresh=False)
        self._bar.set_postfix_str(f"log Z = {state.log_z:.4f}")

    def _print(self, state: RunState, elapsed: float) -> None:
        sys.stderr.write(
            f"defer [{datetime.timedelta(seconds=round(elapsed))}] {state.stage}: "
            f"{state.n_evals:,} of {self._max_evals:,} evaluations, log Z = {state.log_z:.4f}\n"
        )
        sys.stderr.flush()
        self._n_shown = state.n_evals
