"""Finds the axes that wrap around, though the user did not say so."""

import numpy as np
from scipy.special import ndtri

from ..._basics.typing import Flags, Floats
from ..run.requests import Asking
from .evaluator import Evaluator

# In the cube, from a face: those below zero lie inside the opposite one.
PLACES = 1e-3 * np.array([-2.9, -1.3, 0.6, 1.7, 3.1])
# These weigh the values into what no cubic through the places can explain.
RESIDUAL = np.linalg.svd(np.vander(1e3 * PLACES, 4))[0][:, -1]
TOLERANCE = 3e-3  # of the values' range


def periodic_axes(point: Floats, evaluator: Evaluator) -> Asking[Flags]:
    """Those along which log L goes on smoothly from one face to the other, in line with a point."""
    axes = np.flatnonzero(evaluator.transform.has_faces)
    z = np.tile(point, (len(axes), len(PLACES), 1))
    z[np.arange(len(axes)), :, axes] = ndtri(PLACES * evaluator.about_one(1) % 1)
    values = yield from evaluator.values(z)
    ranges, is_periodic = np.ptp(values, axis=1), evaluator.transform.is_periodic.copy()
    is_smooth = abs((values - values[:, :1]) @ RESIDUAL) < TOLERANCE * ranges
    is_periodic[axes] = is_smooth & (ranges > 1e-11 * abs(values).max(axis=1))
    return is_periodic
