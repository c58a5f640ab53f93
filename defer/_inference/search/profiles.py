"""How far draws of the prior stand above what the known modes predict.

A mode's profile gives, for each fall from its top, the radius at which that is usual. It is learnt
from the draws, so tails of any weight will do. A draw's *excess* is the log of the volume within
its own radius over that within the radius which its value implies.

The unit has a use. A draw that falls in an unknown basin lies uniformly in its volume, so the
unknown mode adds an exponential variate of mean 1 to its excess, whatever the basin's size.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from .modes import ModeIndex

N_TO_FIT, MAX_PROFILES, N_REFITS = 1500, 48, 4
LEAST_DRAWS = 12  # for a mode to have a profile of its own
QUANTILES = np.array([0, 0.01, 0.04, 0.12, 0.3, 0.5, 0.7, 0.88, 0.97])
LEAST_FALL = 0.5  # a normal's, at radius 1


class Profile(NamedTuple):
    log_falls: Floats
    log_radii: Floats

    @classmethod
    def through(cls, log_falls: Floats, log_radii: Floats) -> "Profile":
        """Match the quantiles, and go on beyond them as a power."""
        rows = (QUANTILES * len(log_falls)).astype(int)
        falls = np.append(np.log(LEAST_FALL), np.sort(log_falls)[rows])
        falls += 1e-9 * np.arange(len(falls))
        radii = np.append(0, np.sort(log_radii)[rows])
        slope = np.clip((radii[-1] - radii[-5]) / (falls[-1] - falls[-5]), 0.01, 10)
        return cls(np.append(falls, falls[-1] + 1e3), np.append(radii, radii[-1] + 1e3 * slope))


NORMAL = Profile(np.log(LEAST_FALL) + np.array([0, 1e3]), np.array([0, 500.0]))


def excesses(
    known: ModeIndex, z: Floats, values: Floats, floor: float
) -> tuple[Floats, NDArray[np.intp]]:
    """By draw, its excess; and the two modes that account for it best.

    A draw with no mass, or on the floor, gets the excess that a usual value would have there.
    """
    is_told = (values > -np.inf) & (values != floor)
    sample = np.flatnonzero(is_told)[:N_TO_FIT]
    modes = _likely_modes(known, z[sample], floor)
    if not len(modes):
        return np.zeros(len(values)), np.zeros((len(values), 0), np.intp)
    known = ModeIndex(known.laplace.take(modes), known.transform)
    densities = values + known.transform.log_prior_density(z)
    densities[~is_told] = np.sort(densities[sample])[len(sample) // 2]
    log_falls = np.log(np.maximum(known.laplace.values[:, None] - densities, LEAST_FALL))
    log_radii = 0.5 * np.log(np.maximum(known.square_distances(z), 1))
    profiles = _fitted(log_falls[:, sample], log_radii[:, sample])
    ratios = _log_ratios(profiles, log_falls, log_radii)
    best = np.argsort(ratios, axis=0)[:2]
    return z.shape[1] * ratios.min(axis=0), modes[best.T]


def _likely_modes(known: ModeIndex, z: Floats, floor: float) -> NDArray[np.intp]:
    """Those that are nearest to the most draws. One that is just the floor has no slopes."""
    modes = np.flatnonzero(~np.isclose(known.log_likelihoods, floor, rtol=1e-14, atol=1e-9))
    if len(modes) <= MAX_PROFILES or not len(z):
        return modes if len(z) else modes[:0]
    nearest = known.square_distances(z[:500])[modes].argmin(axis=0)
    return modes[np.argsort(-np.bincount(nearest, minlength=len(modes)))[:MAX_PROFILES]]


def _log_ratios(profiles: list[Profile], log_falls: Floats, log_radii: Floats) -> Floats:
    implied = [np.interp(row, *profile) for row, profile in zip(log_falls, profiles, strict=True)]
    return np.asarray(log_radii - np.array(implied))


def _fitted(log_falls: Floats, log_radii: Floats) -> list[Profile]:
    """Share the draws among the modes and fit each, in turn. The largest lends its profile."""
    profiles = [NORMAL] * len(log_falls)
    for refit in range(N_REFITS):
        ratios = _log_ratios(profiles, log_falls, log_radii)
        owners, own = ratios.argmin(axis=0), ratios.min(axis=0)
        if refit:
            low, middle = np.quantile(own, [0.1, 0.5])
            owners[own > middle + 3 * (middle - low) + 1e-3] = -1  # likely in unknown basins
        counts = np.bincount(owners[owners >= 0], minlength=len(profiles))
        fits = {
            int(k): Profile.through(log_falls[k, owners == k], log_radii[k, owners == k])
            for k in np.flatnonzero(counts >= LEAST_DRAWS)
        }
        profiles = [fits.get(k, fits.get(int(counts.argmax()), NORMAL)) for k in range(len(counts))]
    return profiles
