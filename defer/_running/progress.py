"""A bar on a terminal or in a notebook; plain lines, if asked for, anywhere else."""

import contextlib
import datetime
import math
import os
import shutil
import sys
import threading
from importlib import import_module
from importlib.util import find_spec
from time import perf_counter
from typing import Any

from .engine import RunState

QUIET_SECONDS = 1.0
REDRAW_SECONDS = 0.2
# The gap between plain lines is a tenth of the time so far, within these limits.
LINE_SECONDS = (5.0, 300.0)

# From the richest to the barest. The first that fits the terminal is used.
LAYOUTS = (
    "{stage}: {percent}|{{bar}}| {count} evals [{{elapsed}}<{{remaining}}], {log_z}",
    "{stage}: {percent}|{{bar}}| {count}, {log_z}",
    "{stage}: {percent}, {log_z}",
    "{percent} {log_z}",
    "{percent}",
)


def is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def is_interactive() -> bool:
    return is_notebook() or sys.stderr.isatty()


def terminal_width() -> int:
    # Of standard error, since standard output may be redirected.
    with contextlib.suppress(OSError, ValueError):
        if columns := os.get_terminal_size(sys.stderr.fileno()).columns:
            return columns
    return shutil.get_terminal_size().columns


def log_z_text(state: RunState) -> str:
    if not state.has_estimate:
        return "no log Z yet"
    log_z = state.log_z
    return f"log Z = {log_z:.4f}" if abs(log_z) < 1e9 else f"log Z = {log_z:.4e}"


def open_bar(share: float) -> Any:
    # Not `tqdm.auto`, which warns in a notebook that lacks ipywidgets.
    has_widgets = is_notebook() and find_spec("ipywidgets") is not None
    tqdm = import_module("tqdm.notebook" if has_widgets else "tqdm.std").tqdm
    # By default tqdm leaves a thread and a semaphore behind.
    kind: Any = type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})
    return kind(total=1, initial=share, bar_format=" ")


class Progress:
    """`due` is the time at which it next wants `show` to be called."""

    def __init__(self, wanted: bool | None, max_evals: int, started: float) -> None:
        self._wanted, self._max_evals, self._started = wanted, max_evals, started
        self._bar: Any = None
        self._n_shown: int | None = None
        self._share = 0.0  # of the way to the goal or the budget, whichever is nearer
        self.due = {None: started + QUIET_SECONDS, True: started, False: math.inf}[wanted]

    @property
    def has_shown(self) -> bool:
        return self._n_shown is not None

    def show(self, state: RunState, is_done: bool = False) -> None:
        self.due = math.inf
        # A fault of the display ends the display, and never the run.
        with contextlib.suppress(Exception):
            now = perf_counter()
            # An error bar can grow again, but a bar that went back would look broken.
            shares = (self._share, state.n_evals / self._max_evals, state.progress or 0)
            self._share = 1.0 if is_done else min(max(shares), 0.99)
            if self._bar is not None or is_interactive():
                self._draw(state)
                self.due = now + REDRAW_SECONDS
            elif self._wanted:
                elapsed = now - self._started
                self._print(state, elapsed)
                self.due = now + min(max(elapsed / 10, LINE_SECONDS[0]), LINE_SECONDS[1])

    def close(self, state: RunState, is_done: bool) -> None:
        """`is_done` if the run has reached its goal or its budget."""
        if is_done or state.n_evals != self._n_shown:
            self.show(state, is_done)
        if self._bar is not None:
            with contextlib.suppress(Exception):
                self._bar.close()
            self._bar.disable = True  # or a broken one fails again when it is collected

    def _draw(self, state: RunState) -> None:
        if self._bar is None:
            self._bar = open_bar(self._share)
        fields = {
            "stage": state.stage,
            "percent": f"{self._share:4.0%}",
            "count": f"{state.n_evals}/{self._max_evals}",
            "log_z": log_z_text(state),
        }
        layouts = [layout.format_map(fields) for layout in LAYOUTS]
        if not is_notebook():
            # One column is left free, where some terminals wrap. The names of tqdm's fields are
            # about as long as what it puts there, with room for a short bar.
            width = self._bar.ncols = max(terminal_width() - 1, 1)
            layouts = [layout for layout in layouts if len(layout) <= width] or layouts[-1:]
        self._bar.bar_format, self._bar.n, self._n_shown = layouts[0], self._share, state.n_evals
        self._bar.refresh()

    def _print(self, state: RunState, elapsed: float) -> None:
        sys.stderr.write(
            f"defer [{datetime.timedelta(seconds=round(elapsed))}] {state.stage}: "
            f"{state.n_evals:,} of {self._max_evals:,} evaluations ({self._share:.0%} done), "
            f"{log_z_text(state)}\n"
        )
        sys.stderr.flush()
        self._n_shown = state.n_evals
