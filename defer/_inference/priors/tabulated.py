"""Quantiles from a density alone, for distributions whose own are slow or fail in a tail.

The support is stretched over the whole line. There the log density is fitted by polynomials on
panels, and summed from each end, so that a tail of 1e-300 keeps its digits. A cubic spline then
gives the position at each normal score. `scipy.stats.sampling` does the like to an absolute error
of 1e-10 in probability, and so cuts off the tails at a score of about 6.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.interpolate import CubicHermiteSpline
from scipy.special import expit, log_expit, ndtri_exp

from ..._basics.typing import Flags, Floats
from .base import FURTHEST_Z
from .laws import Function, Law, normal_log_density

DEGREE = 16
NODES = chebyshev.chebpts2(DEGREE + 1)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE)).T
STEPS_PER_PANEL = 128
# How far the log density is followed below its peak: past the furthest z, short of underflow.
DEPTH = 705.0
# Bounds the work on a density too noisy or too rough to converge.
MAX_SPLITS = 300
LARGEST_LOG = 700.0
# A table whose total mass is further from 1 has missed a part of the density.
MASS_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Stretch:
    """An increasing map from positions on the line to the support."""

    low: float
    high: float
    centre: float
    width: float

    def values(self, t: Floats) -> Floats:
        if math.isinf(self.low) and math.isinf(self.high):
            return self.centre + self.width * np.sinh(t)
        if math.isinf(self.high):
            return self.low + np.exp(t)
        if math.isinf(self.low):
            return self.high - np.exp(-t)
        inset = (self.high - self.low) * expit(-np.abs(t))
        return np.where(t <= 0, self.low + inset, self.high - inset)

    def log_slopes(self, t: Floats) -> Floats:
        if math.isinf(self.low) and math.isinf(self.high):
            return np.asarray(math.log(self.width / 2) + np.logaddexp(t, -t))
        if math.isinf(self.low) or math.isinf(self.high):
            return t if math.isinf(self.high) else -t
        return np.asarray(math.log(self.high - self.low) + log_expit(t) + log_expit(-t))

    def positions(self, values: Floats) -> Floats:
        if math.isinf(self.low) and math.isinf(self.high):
            return np.arcsinh((values - self.centre) / self.width)
        above = 0 if math.isinf(self.low) else np.log(values - self.low)
        below = 0 if math.isinf(self.high) else np.log(self.high - values)
        return np.asarray(above - below)

    def limits(self) -> Floats:
        """Short of overflow, and of where few digits tell a value from a bound."""
        ends = [
            math.copysign(1e300, end)
            if math.isinf(end)
            else end + side * (1e-9 * abs(end) + 1e-300)
            for end, side in ((self.low, 1), (self.high, -1))
        ]
        return self.positions(np.array(ends)).clip(-LARGEST_LOG, LARGEST_LOG)


class Tabulated(Law):
    def __init__(self, log_density: Function, support: tuple[float, float], marks: Floats) -> None:
        """`marks` are values in the bulk, if any are known. A failure is an ArithmeticError."""
        self.log_density, self.support = log_density, support
        low, centre, high = np.quantile(marks, [0.1, 0.5, 0.9]) if len(marks) else (-1, 0, 1)
        self._stretch = stretch = Stretch(*support, float(centre), float(high - low) or 1.0)

        def profile(t: Floats) -> Floats:
            logs = np.reshape(log_density(stretch.values(t).ravel()), t.shape)
            return np.where(np.isfinite(logs), logs + stretch.log_slopes(t), -np.inf)

        limits = stretch.limits()
        starts = stretch.positions(marks) if len(marks) else np.arange(-3.0, 4.0)
        breaks = breaks_to_the_tails(profile, starts, limits)
        panels = Panels.fitted(profile, breaks)
        t, logs, log_masses = panels.continued(limits).steps()
        log_total = np.logaddexp.reduce(log_masses)
        if not abs(log_total) < MASS_TOLERANCE:
            raise ArithmeticError(f"the density's integral came to {np.exp(log_total):.6g}")
        below = np.logaddexp.accumulate(np.append(-np.inf, log_masses)) - log_total
        above = np.logaddexp.accumulate(np.append(-np.inf, log_masses[::-1]))[::-1] - log_total
        z = np.where(below < above, ndtri_exp(below), -ndtri_exp(above))
        rises = np.diff(np.maximum.accumulate(z), prepend=-np.inf)
        kept = (np.abs(z) < FURTHEST_Z + 1) & (rises > 1e-13)
        t, z, logs = t[kept], z[kept], logs[kept] - log_total
        # No more than three times the neighbouring chords, which keeps the cubics increasing.
        chords = np.pad(np.diff(t) / np.diff(z), 1, "edge")
        steepest = 3 * np.minimum(chords[:-1], chords[1:])
        slopes = np.minimum(np.exp(normal_log_density(z) - logs), steepest)
        self._spline, self._ends = CubicHermiteSpline(z, t, slopes), z[[0, -1]]
        first, last = panels.extent()
        self.furthest = (
            self._furthest(-t[::-1], -z[::-1], -first, -limits[0], support[0]),
            self._furthest(t, z, last, limits[1], support[1]),
        )

    @staticmethod
    def _furthest(t: Floats, z: Floats, end: float, limit: float, bound: float) -> float:
        """For the upper tail, where the density was last seen at the position `end`."""
        has_reached_bound = end >= limit and math.isfinite(bound)
        # A density that stops while it is still substantial has an edge; a tail just gives out.
        has_edge = end < limit and np.interp(end - 1, t, z) < 5
        if has_reached_bound or has_edge:
            return FURTHEST_Z
        return min(float(np.interp(end - 0.02, t, z)), FURTHEST_Z)

    def from_z(self, z: Floats) -> Floats:
        return self._stretch.values(self._spline(z.clip(*self._ends)))


def breaks_to_the_tails(profile: Function, marks: Floats, limits: Floats) -> Floats:
    """The marks, and doubling steps beyond them until the density is negligible."""
    marks = np.unique(marks[(marks > limits[0]) & (marks < limits[1])])
    if len(marks) == 0 or (peak := profile(marks).max()) == -math.inf:
        raise ArithmeticError("the density is not finite in its bulk")
    breaks = marks.tolist()
    for t, side in ((marks[0], -1), (marks[-1], 1)):
        step = min(np.ptp(marks) / 2 or 1.0, 1.0)
        while limits[0] < t < limits[1]:
            t, step = np.clip(t + side * step, *limits), 2 * step
            breaks.append(t)
            if (height := profile(np.array([t]))[0]) < peak - DEPTH - 20:
                break
            peak = max(peak, height)
    return np.sort(breaks)


@dataclass(frozen=True)
class Panels:
    """Intervals that tile a range of positions, with the log density at the nodes of each."""

    ends: Floats  # (k, 2)
    logs: Floats  # (k, nodes)
    is_smooth: Flags  # (k,)

    @classmethod
    def fitted(cls, profile: Function, breaks: Floats) -> "Panels":
        ends = np.column_stack([breaks[:-1], breaks[1:]])
        logs, n_splits = profile(spread_over(ends, NODES)), 0
        earlier_errors = np.full(len(ends), np.inf)
        while True:
            floored = np.maximum(logs, logs.max() - DEPTH - 40)
            errors = np.abs(floored @ TO_COEFFICIENTS[:, -3:]).max(axis=1)
            widths, tops = ends[:, 1] - ends[:, 0], floored.max(axis=1)
            masses = widths * np.exp(tops)
            # An error that a split did not shrink is the density's own noise.
            is_exact = (errors * masses < 1e-12) | (errors > earlier_errors / 1.5)
            is_done = (errors < 1e-5) & is_exact & (np.ptp(floored, axis=1) < STEPS_PER_PANEL)
            is_sliver = (masses < 1e-13) & (widths * np.exp(max(logs.max(), 0)) < 1e-2)
            is_done |= (tops < logs.max() - DEPTH) | is_sliver
            is_done |= widths < 1e-13 * np.abs(ends[:, 0])
            if is_done.all() or n_splits >= MAX_SPLITS:
                order = np.argsort(ends[:, 0])
                return cls(ends[order], floored[order], errors[order] < 1e-2)
            urgency = np.where(is_done, -np.inf, np.log(widths * (errors + 1e-300)) + tops)
            split = np.argsort(-urgency, kind="stable")[: min(np.count_nonzero(~is_done), 12)]
            low, high = ends[split].T
            middle = (low + high) / 2
            halves = np.column_stack([np.append(low, middle), np.append(middle, high)])
            ends = np.vstack([np.delete(ends, split, 0), halves])
            logs = np.vstack([np.delete(logs, split, 0), profile(spread_over(halves, NODES))])
            earlier_errors = np.append(np.delete(earlier_errors, split), np.tile(errors[split], 2))
            n_splits += len(split)

    def extent(self) -> tuple[float, float]:
        """The outermost positions at which the density counts."""
        t = spread_over(self.ends, NODES)[self.logs > self.logs.max() - DEPTH - 39]
        return float(t.min()), float(t.max())

    def continued(self, limits: Floats) -> "Panels":
        """Past each limit that it reaches, the density goes on as a power law."""
        ends, logs = [self.ends], [self.logs]
        for outer, inner, side in ((0, -1, -1), (-1, 0, 1)):
            start, height = self.ends[outer, outer], self.logs[outer, outer]
            if start != limits[outer] or height < self.logs.max() - DEPTH:
                continue
            fall = (self.logs[outer, inner] - height) / np.ptp(self.ends[outer])
            if not fall > 0:
                raise ArithmeticError("the density does not fall off")
            breaks = np.sort(start + side * np.append(0, np.geomspace(1, DEPTH + 40, 10)) / fall)
            ends.append(np.column_stack([breaks[:-1], breaks[1:]]))
            logs.append(height - fall * np.abs(spread_over(ends[-1], NODES) - start))
        all_ends, all_logs = np.vstack(ends), np.vstack(logs)
        is_smooth = np.pad(self.is_smooth, (0, len(all_ends) - len(self.ends)), constant_values=1)
        order = np.argsort(all_ends[:, 0])
        return Panels(all_ends[order], all_logs[order], is_smooth[order])

    def steps(self) -> tuple[Floats, Floats, Floats]:
        """A fine grid of positions, the log density at each, and the log mass between them."""
        grid = np.linspace(-1, 1, STEPS_PER_PANEL + 1)
        roots, weights = legendre.leggauss(4)
        inner = self._at(spread_over(np.column_stack([grid[:-1], grid[1:]]), roots).ravel())
        inner = inner.reshape(len(self.ends), STEPS_PER_PANEL, len(roots))
        tops = inner.max(axis=2)
        half_steps = np.diff(self.ends) / (2 * STEPS_PER_PANEL)
        log_masses = tops + np.log(np.exp(inner - tops[..., None]) @ weights * half_steps)
        t = np.append(spread_over(self.ends, grid[:-1]), self.ends[-1, 1])
        return t, np.append(self._at(grid[:-1]), self.logs[-1, -1]), log_masses.ravel()

    def _at(self, offsets: Floats) -> Floats:
        logs = self.logs @ TO_COEFFICIENTS @ chebyshev.chebvander(offsets, DEGREE).T
        # A polynomial overshoots at a jump.
        for k in np.flatnonzero(~self.is_smooth):
            logs[k] = np.interp(offsets, NODES, self.logs[k])
        return np.asarray(logs)


def spread_over(ends: Floats, offsets: Floats) -> Floats:
    """A row for each interval, with the offsets mapped to it from [-1, 1]."""
    return ends[:, :1] * ((1 - offsets) / 2) + ends[:, 1:] * ((1 + offsets) / 2)
