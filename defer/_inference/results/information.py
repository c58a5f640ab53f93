"""What the data taught: the moments of the log likelihood over the posterior."""

import math
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from .contents import Findings
from .errors import covariance_of_sums, less_in_quadrature, scatter_of

TAIL_SDS = 3  # how far below its mean log L is taken to be, on mass that the draws may lack


class Measured(NamedTuple):
    value: float
    error: float


class Moments(NamedTuple):
    """Of one run: log Z, the mean of log L, and twice its variance."""

    values: Floats  # (3,)
    cov: Floats  # (3, 3), of their errors

    def combined(self, *factors: float) -> Measured:
        used = np.flatnonzero(factors)
        own = np.take(factors, used)
        if not np.isfinite(cov := self.cov[np.ix_(used, used)]).all():
            return Measured(float(own @ self.values[used]), math.inf)
        return Measured(float(own @ self.values[used]), math.sqrt(max(own @ cov @ own, 0)))


@np.errstate(all="ignore")
def moments_of(found: Findings) -> Moments:
    weights = np.exp(found.log_weights)
    origin = found.log_likelihood[weights.argmax()]
    offsets = np.where(weights > 0, found.log_likelihood - origin, 0)
    offsets -= (shift := weights @ offsets)
    variance = weights @ np.square(offsets)
    # How each moves with a draw's weight.
    slopes = np.array([np.ones(len(weights)), offsets, 2 * (np.square(offsets) - variance)])
    cov = covariance_of_sums(found, slopes * weights)
    cov[0, 0] = max(cov[0, 0], scatter_of(found) ** 2)
    lacking = less_in_quadrature(found.log_z_err, math.sqrt(cov[0, 0]))
    effects = lacking * np.array([1, -TAIL_SDS * math.sqrt(variance), 2 * TAIL_SDS**2 * variance])
    values = np.array([found.log_z, origin + shift, 2 * variance])
    return Moments(values, cov + np.outer(effects, effects))


def information_of(found: Findings) -> Measured:
    check_prior_is_apart(found, "the information")
    return moments_of(found).combined(-1, 1, 0)


def dimensionality_of(found: Findings) -> Measured:
    return moments_of(found).combined(0, 0, 1)


def check_prior_is_apart(found: Findings, subject: str) -> None:
    if found.has_flat_prior:
        raise ValueError(
            f"{subject} needs the prior apart from the likelihood, but under defer.flat the "
            "function holds both. Give infer the prior itself."
        )
