"""Telling, from a few points on the line to a known mode, that a point is on its slopes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..run.requests import Asking
from .evaluator import Evaluator
from .modes import LEAST_DIP, ModeIndex

FRACTIONS = np.array([0.02, 0.15, 0.35, 0.6])  # of the way to the mode
N_TARGETS = 3
SCREENING_COST = N_TARGETS * len(FRACTIONS)  # at most, of one point
# Relative changes in the power of the distance by which the density falls, that a smooth slope
# shows: at the start, from what the rest of the line predicts; and within the rest.
KINK_AT_START, KINK_ON_THE_WAY = 0.1, 0.6


class Lines(NamedTuple):
    """By line: its start, the points on the way, and the mode."""

    fractions: Floats
    heights: Floats
    densities: Floats  # of the posterior, in the coordinates of Laplace approximations

    def are_barred(self) -> NDArray[np.bool_]:
        """By a valley, or by a peak above the mode."""
        heights = self.heights
        before = np.maximum.accumulate(heights, axis=1)
        after = np.maximum.accumulate(heights[:, ::-1], axis=1)[:, ::-1]
        margins = LEAST_DIP + 1e-12 * np.abs(before)
        has_valley = (heights < np.minimum(before, after) - margins).any(axis=1)
        has_peak = before[:, -1] > heights[:, -1] + 2 * margins[:, -1]
        return np.asarray(has_valley | has_peak | (heights[:, 0] > heights[:, -1] + margins[:, -1]))

    def are_kinked(self, jitter: float) -> NDArray[np.bool_]:
        """Whether the slope at the start is not that of the mode.

        In many dimensions, nine lines in ten that leave a small basin only ever rise.
        """
        falls = np.clip(self.densities[:, -1:] - self.densities[:, :-1], 0, 1e300) + 1
        spans = -np.diff(np.log1p(-self.fractions))
        powers = -np.diff(np.log(falls)) / spans
        middles = (self.fractions[:, 1:] + self.fractions[:, :-1]) / 2
        trends, sizes = powers[:, -2] - powers[:, -1], np.abs(powers[:, -2])
        reaches = (middles[:, -2] - middles[:, 0]) / (middles[:, -1] - middles[:, -2])
        misses = np.abs(powers[:, 0] - powers[:, -2] - trends * reaches)
        noise = (0.02 + 5 * jitter) / (falls[:, 0] * spans[:, 0])
        is_kinked = misses > KINK_AT_START * sizes + 0.5 * np.abs(trends) + noise
        return np.asarray(is_kinked | (np.abs(trends) > KINK_ON_THE_WAY * sizes + noise))


def lines_to(
    modes: NDArray[np.intp],
    z: Floats,
    values: Floats,
    known: ModeIndex,
    evaluator: Evaluator,
    floor: float,
) -> Asking[Lines]:
    """From each point to its mode. To a point that is not on it, the value `floor` is a valley."""
    transform, n = evaluator.transform, len(z)
    fractions = FRACTIONS * evaluator.about_one(n, 1)
    paths = transform.offsets(z, known.z[modes])
    points, _ = transform.moved(z, fractions[:, :, None] * paths[:, None])
    between = yield from evaluator.values(points)
    between = np.where((between == floor) & (values[:, None] != floor), -np.inf, between)
    points = np.concatenate([z[:, None], points, known.z[modes, None]], axis=1)
    line = np.column_stack([values, between, known.log_likelihoods[modes]])
    fractions = np.column_stack([np.zeros(n), fractions])
    return Lines(
        fractions, line + transform.log_prior(points), line + transform.log_prior_density(points)
    )


def nearest(z: Floats, known: ModeIndex) -> NDArray[np.intp]:
    """By point, the modes to try, in order."""
    return np.argsort(known.square_distances(z), axis=0)[:N_TARGETS].T
