"""Warnings, pointed at the user's own line."""

import inspect
import warnings


class ReliabilityWarning(UserWarning):
    """A result should not be trusted as it stands. The message says why, and what to try."""


def warn(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("defer."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
