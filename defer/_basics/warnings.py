"""Warnings, pointed at the user's own line."""

import inspect
import math
import warnings

import numpy as np
from numpy.typing import NDArray

from .typing import Floats

FEW_POINTS = 4
# With the wrappers of `cached_property` and `errstate`.
OWN_FRAMES = "defer.", "functools", "numpy._core._ufunc_config"


class ReliabilityWarning(UserWarning):
    """A result should not be trusted as it stands. The message says why, and what to try."""


def warn(message: str, category: type[Warning]) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(OWN_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_beyond(subject: str) -> None:
    warn(
        f"{subject} lies beyond what the draws show, so the answer is an extrapolation. For a far "
        "tail, run again with the prior narrowed to it, or with that value fixed.",
        ReliabilityWarning,
    )


def warn_if_beyond(is_beyond: NDArray[np.bool_], log_densities: Floats) -> None:
    """For a few points, if any is. A grid or a sample is meant to reach further, so only if all."""
    if is_beyond.any() and (
        len(is_beyond) <= FEW_POINTS or is_beyond[log_densities > -math.inf].all()
    ):
        warn_of_beyond("a point")
