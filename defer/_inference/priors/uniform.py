"""Uniform priors. A box needs no code, so a file can rebuild its draws from its support alone."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..._basics.typing import Floats
from .base import Entry, full_reach


class Uniforms(Entry):
    def __init__(self, support: ArrayLike) -> None:
        super().__init__(support, full_reach(np.size(support) // 2))

    def from_z(self, z: Floats) -> Floats:
        low, high = self.support.T[:, :, None]
        inset: Floats = (high - low) * ndtr(-np.abs(z))
        return np.asarray(np.where(z <= 0, low + inset, high - inset))

    def to_unit(self, values: Floats) -> Floats:
        low, high = self.support.T[:, :, None]
        return np.asarray((values - low) / (high - low))

    def log_density(self, values: Floats) -> Floats:
        return np.full(values.shape[1], box_log_density(self.support))


def interior(support: Floats) -> Floats:
    """One float further in, since a likelihood may be undefined on the boundary itself."""
    with np.errstate(all="ignore"):
        return np.nextafter(support, support[:, ::-1])


def box_parameters(support: Floats, z: Floats) -> Floats:
    """Rows `(n, P)` for columns `(D, n)`. A fixed parameter has equal bounds."""
    is_free = support[:, 0] < support[:, 1]
    columns = np.repeat(support[:, :1], z.shape[1], axis=1)
    with np.errstate(all="ignore"):
        values = Uniforms(support[is_free]).from_z(z)
    columns[is_free] = values.clip(*interior(support[is_free]).T[:, :, None])
    return np.ascontiguousarray(columns.T)


def box_log_density(support: Floats) -> float:
    return -math.fsum(math.log(high - low) for low, high in support.tolist() if low < high)
