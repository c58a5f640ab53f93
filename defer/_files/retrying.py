"""Waiting for a file that another process has open, which on Windows blocks a rename."""

import sys
import time
from collections.abc import Callable
from typing import TypeVar

# Some 5 s in all. Elsewhere a PermissionError does not pass.
PAUSES = (0.01, 0.03, 0.1, *[0.25] * 20) if sys.platform == "win32" else ()

Result = TypeVar("Result")


def retrying(action: Callable[[], Result]) -> Result:
    for seconds in PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(seconds)
    return action()
