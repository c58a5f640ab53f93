"""Increasing maps from an interval to the whole line, which take a prior's edges out of a fit.

Each class maps several axes at once: values are `(m, n)`, and each field is `(m, 1)`. All are
smooth, with few parameters, since a wiggle in one axis would break up a thin ridge.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._basics.typing import Floats
from .._families.base import LOG_ROOT_2PI

KNEE = 0.1  # of a width
# An edge maps to infinity. A point on one that mass leans on takes the fit's value at this image.
EDGE_IMAGE = 2.5


@dataclass(frozen=True, eq=False)
class AxisMap:
    low: Floats
    high: Floats
    centre: Floats
    width: Floats

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        """The images, and the log of the slope at each."""
        raise NotImplementedError

    def inverse(self, y: Floats) -> Floats:
        raise NotImplementedError


class Linear(AxisMap):
    """Straight, but for a logarithm close to each edge. It keeps ridges as they are."""

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        y, knee = (x - self.centre) / self.width, KNEE * self.width
        log_slopes = np.zeros(x.shape) - np.log(self.width)
        for gaps, side in ((x - self.low) / knee, 1), ((self.high - x) / knee, -1):
            if (is_near := gaps < 1).any():
                near = gaps[is_near]
                y[is_near] += side * KNEE * (1 + np.log(near) - near)
                log_slopes[is_near] -= np.log(near)
        return y, log_slopes

    def inverse(self, y: Floats) -> Floats:
        x = straight = self.centre + self.width * y
        for edge, knee in (self.low, KNEE * self.width), (self.high, -KNEE * self.width):
            if (is_near := (gaps := (straight - edge) / knee) < 1).any():
                x = np.where(is_near, edge + knee * np.exp(gaps - 1), x)
        return x


class Truncated(AxisMap):
    """It makes a truncated normal a standard one: for mass that leans on an edge, or is flat."""

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        from scipy.special import log_ndtr, ndtri_exp

        s = (x - self.centre) / self.width
        is_upper = s > self._median
        log_within, log_outside = log_ndtr(np.where(is_upper, -s, s)), self._log_outside(is_upper)
        gaps = np.minimum(log_outside - log_within, 1e-17 * np.maximum(log_outside, -1))
        y = ndtri_exp(log_within + np.log(-np.expm1(gaps)) - self._log_mass)
        is_on_edge = (x == self.low) | (x == self.high)
        y[is_on_edge] = np.minimum(np.where(is_upper, -s, s)[is_on_edge], -EDGE_IMAGE)
        log_slopes = 0.5 * (y * y - s * s) - (self._log_mass + np.log(self.width))
        return np.where(is_upper, -y, y), log_slopes

    def inverse(self, y: Floats) -> Floats:
        from scipy.special import log_ndtr, ndtri_exp

        s = ndtri_exp(np.logaddexp(self._log_outside(y > 0), log_ndtr(-abs(y)) + self._log_mass))
        return np.asarray(self.centre + self.width * np.where(y > 0, -s, s))

    def log_likelihood(self, mean: float, variance: float) -> float:
        """Of the truncated normal, for draws with these moments."""
        square = (variance + (mean - self.centre) ** 2) / self.width**2
        return float((-0.5 * square - np.log(self.width) - self._log_mass).sum()) - LOG_ROOT_2PI

    def _log_outside(self, is_upper: np.ndarray) -> Floats:
        return np.where(is_upper, self._log_tails[1], self._log_tails[0])

    @cached_property
    def _log_tails(self) -> tuple[Floats, Floats]:
        from scipy.special import log_ndtr

        ends = (self.low - self.centre) / self.width, (self.centre - self.high) / self.width
        return log_ndtr(ends[0]), log_ndtr(ends[1])

    @cached_property
    def _log_mass(self) -> Floats:
        less, more = np.minimum(*self._log_tails), np.maximum(*self._log_tails)
        return np.asarray(np.log(-np.expm1(more) - np.exp(less)))

    @cached_property
    def _median(self) -> Floats:
        return (self.inverse(np.zeros(self.low.shape)) - self.centre) / self.width


class Logarithmic(AxisMap):
    """The log of the distance from each edge that there is: for scales, and piled-up shares."""

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        above = np.log(np.where(np.isinf(self.low), 1, x - self.low))
        below = np.log(np.where(np.isinf(self.high), 1, self.high - x))
        log_slopes = np.log(self._span / self.width) - above - below
        return (above - below - self.centre) / self.width, log_slopes

    def inverse(self, y: Floats) -> Floats:
        t = self.centre + self.width * y
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        is_lower = has_low & ((t < 0) | ~has_high)
        odds = np.exp(np.where(is_lower, t, -t))
        gaps = np.where(has_low & has_high, self._span * (odds / (1 + odds)), odds)
        return np.where(is_lower, self.low + gaps, self.high - gaps)

    @cached_property
    def _span(self) -> Floats:
        return np.where(np.isinf(span := self.high - self.low), 1, span)


class HeavyTailed(Linear):
    """`arcsinh` after a linear map, which draws in the tails of a power law."""

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        t, log_slopes = super().forward(x)
        return np.arcsinh(t), log_slopes - np.log(np.hypot(1, t))

    def inverse(self, y: Floats) -> Floats:
        return super().inverse(np.sinh(y))


class Unmapped(AxisMap):
    """For a discrete axis, which its family rounds."""

    def forward(self, x: Floats) -> tuple[Floats, Floats]:
        return x, np.zeros(x.shape)

    def inverse(self, y: Floats) -> Floats:
        return y


# Their places here are their numbers in files.
KINDS: tuple[type[AxisMap], ...] = Linear, Truncated, Logarithmic, HeavyTailed, Unmapped
