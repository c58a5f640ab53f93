"""Modes tend to share their shape, so what was learnt of one is a start for those like it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..._basics.typing import Flags, Floats
from ..._families.mixture import NormalMixture
from .laplace import LOG_SHORTFALL, KnownModes
from .parts import LEAST_WEIGHT, MAX_PARTS, Fit, Part, log_fit

# Two normals are alike if the squares of the log ratios of their widths sum to less than this.
ALIKE = 1.5


def copies(fit: Fit, log_z: float, modes: KnownModes) -> Fit:
    """The heaviest part, moved to each mode that is like its own and has too little of the fit.

    Laplace's approximation is as far out at one as at the other, so it gives their ratio of masses.
    """
    source = max(fit, key=lambda part: part.weight)
    if len(modes) < 2 or isinstance(source.family, NormalMixture):
        return ()
    log_fits = np.array([log_fit((part,), modes.tops) for part in fit])
    is_held = modes.log_heights - log_z - log_fits < LOG_SHORTFALL  # by part and normal
    is_own = is_held[fit.index(source)]
    is_alike = are_alike(modes, own := int(np.where(is_own, modes.log_heights, -np.inf).argmax()))
    if np.count_nonzero(is_own & is_alike) != 1:  # it is the shape of no one mode
        return ()
    masses, places = modes.part.normals.weights, ndtr(modes.tops)
    due = source.weight * masses / masses[own]
    given = np.array([part.weight for part in fit]) @ is_held
    is_due = is_alike & (due > np.maximum(2 * given, LEAST_WEIGHT))
    is_due &= modes.numbers != modes.numbers[own]  # a fold may cut a mode in two
    rows = np.flatnonzero(is_due)[: max(MAX_PARTS - len(fit), 0)]
    return tuple(moved(source, places[:, k] - places[:, own], due[k]) for k in rows)


def are_alike(modes: KnownModes, normal: int) -> Flags:
    """By normal, whether it is like this one in the cube, where an open axis is squeezed."""
    log_slopes = -0.5 * np.square(modes.tops.T) * modes.transform.is_open
    scales = modes.part.normals.scales
    squeezed = scales * np.exp((log_slopes - log_slopes[normal]).clip(-20, 20))[:, :, None]
    ratios = np.linalg.svd(np.linalg.solve(scales[normal], squeezed), compute_uv=False)
    return np.asarray(np.square(np.log(ratios)).sum(axis=1) < ALIKE)


def moved(part: Part, step: Floats, weight: float) -> Part:
    """Round the cube, as if every axis were periodic."""
    offsets = 0 if part.transform.offsets is None else np.nan_to_num(part.transform.offsets)
    return replace(part, transform=replace(part.transform, offsets=offsets - step), weight=weight)
