"""The width of a mode that lies against a face of the prior.

Its climb ends at the knee of the flat coordinates, where the curvature is that of the prior's edge.
Left so, it would seem far too thin and too light. A ladder of points inwards finds its true width.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .proposals.mixture import triangular
from .proposals.modes import NEAR_FACE, Sites, within_prior
from .proposals.space import Warp

RUNGS = 0.5 ** np.arange(12, 1, -1)
FALL_AT_WIDTH = 0.5  # in log density


@dataclass(frozen=True, eq=False)
class Ladders:
    """For the modes from `first` on, one from each face that they lie against."""

    modes: Sites
    first: int
    warp: Warp

    @cached_property
    def feet(self) -> tuple[NDArray[np.intp], ...]:
        """By ladder, its mode and its axis."""
        is_at_face = self.modes.is_at_face(self.warp)
        is_due = is_at_face & (np.linalg.norm(self.modes.scales, axis=2) < NEAR_FACE)
        is_due[: self.first] = False
        # With no inner mode to outshine them, annealing fits such modes better unaided.
        return np.nonzero(is_due & ~is_at_face.any(axis=1).all())

    def __len__(self) -> int:
        return len(self.feet[0])

    def rungs(self) -> Floats:
        """`(ladders, rungs, D)`, in the warp's coordinates."""
        rows, axes = self.feet
        inwards = -np.sign(self.modes.centres[rows]) * np.eye(len(self.warp))[axes]
        return np.asarray(self.modes.centres[rows, None] + RUNGS[:, None] * inwards[:, None])

    def widened_modes(self, values: Floats) -> Sites:
        """Take the log posterior densities at the rungs."""
        rows, axes = self.feet
        is_high = values.reshape(len(rows), -1) > self.modes.values[rows, None] - FALL_AT_WIDTH
        n_high = np.cumprod(is_high, axis=1).sum(axis=1)
        scales = self.modes.scales.copy()
        for row, axis, width in zip(rows, axes, np.append(0, RUNGS)[n_high], strict=True):
            column = width * np.eye(len(self.warp))[:, [axis]]
            scales[row] = within_prior(triangular(np.hstack([scales[row], column])[None]))[0]
        return replace(self.modes, scales=scales)
