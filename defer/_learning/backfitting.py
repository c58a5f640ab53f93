"""Fits a factorised density to values, by regressing log p on a sum of terms of one axis each."""

import math
from dataclasses import replace

import numpy as np

from .._basics.typing import Floats, Indices
from .._basics.weights import normalised
from .._families.factorised import Factor, Factorised, exprel

N_SWEEPS, N_SPLITTINGS = 5, 2
# Bins begin at quantiles: one for so many points an axis, up to a limit.
POINTS_PER_BIN, MOST_BINS, LEAST_POINTS = 25, 24, 5
PRICE = 14  # of a split, in variances of the residuals
# Residuals count up to this size in nats, or so many times their usual one.
LEAST_REACH, REACH = 3, 4
TRUSTED_VARIANCE = 2.0
DEEPEST = 25  # below the highest bin: all lower values are as good as none


def backfitted(
    start: Factorised | None, points: Floats, values: Floats, weights: Floats, masses: Floats
) -> tuple[Factor, ...]:
    """The values are log p, less any constant, and may be -inf.

    The weights are those of the regression, and the masses those of p; each sum to 1.
    """
    n_bins = int(np.clip(1 / (weights @ weights) / (POINTS_PER_BIN * len(points)), 3, MOST_BINS))
    olds = (None,) * len(points) if start is None else start.factors
    terms = [Term(x, weights, n_bins, old) for x, old in zip(points, olds, strict=True)]
    for sweep in range(N_SWEEPS):
        residuals = values - sum(term.log_densities for term in terms)
        is_finite = residuals > -math.inf
        residuals -= weighted_median(residuals[is_finite], weights[is_finite])
        usual = weighted_median(abs(residuals[is_finite]), weights[is_finite])
        residuals = residuals.clip(-(reach := max(LEAST_REACH, REACH * usual)), reach)
        # One axis's detail shows only once the others' has left the residuals.
        may_split = 0 < sweep < N_SWEEPS - 1
        for term in terms:
            residuals = term.refit(residuals - residuals @ weights, may_split=may_split)
    # Where p is no such sum, the regression is noise, and histograms of its margins do better.
    trust = 1 / (1 + float(np.square(residuals) @ weights) / TRUSTED_VARIANCE)
    return tuple(term.anchored(masses, trust) for term in terms)


def weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    sums = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(sums, sums[-1] / 2)]])


class Term:
    """One axis's factor in training. It keeps the points in their order along that axis."""

    def __init__(self, x: Floats, weights: Floats, n_bins: int, old: Factor | None) -> None:
        self._order = order = np.argsort(x)
        self._weights, levels = weights[order] + 1e-12, np.cumsum(weights[order])
        low, centre, high = x[order[np.searchsorted(levels, [0.1, 0.5, 0.9])]]
        scale = max((high - low) / 3, 1e-14)
        self.factor = Factor(centre, scale, np.array([-1.0, 1.0]), np.zeros(1), np.zeros(1))
        self._places, self._log_slopes = self.factor.squeezed(x[order])
        self._fitted = np.zeros(len(x))  # of the squeezed axis
        if old is not None:
            places, log_slopes = old.squeezed(x[order])
            self._fitted = old.log_density(places) + log_slopes - self._log_slopes
        # The tails have little weight, and much to be learnt.
        shares = np.append(np.arange(1, n_bins) / n_bins, [0.15 / n_bins, 1 - 0.15 / n_bins])
        firsts = np.unique(np.searchsorted(levels, shares) // LEAST_POINTS * LEAST_POINTS)
        self._firsts = np.union1d(0, firsts[firsts <= len(x) - LEAST_POINTS])  # rows, by bin

    @property
    def log_densities(self) -> Floats:
        result = np.empty(len(self._order))
        result[self._order] = self._fitted + self._log_slopes
        return result

    def refit(self, residuals: Floats, *, may_split: bool) -> Floats:
        """Take in what it can of the residuals, and give the rest."""
        targets = self._fitted + residuals[self._order]
        self._fit(targets)
        for _ in range(N_SPLITTINGS * may_split):
            self._firsts = np.union1d(self._firsts, self._splits(targets - self._fitted))
            self._fit(targets)
        rest = np.empty(len(targets))
        rest[self._order] = targets - self._fitted
        return rest

    def anchored(self, masses: Floats, trust: float) -> Factor:
        """With its bins' masses drawn towards those of the points."""
        factor, counted = self.factor, np.add.reduceat(masses[self._order], self._firsts)
        widths, rises = np.diff(factor.edges), trust * factor.rises
        counted += (masses @ masses) * np.minimum(widths, 10 * factor.masses)
        blended = normalised(trust * np.log(factor.masses) + (1 - trust) * np.log(counted))
        blended += (1 - trust) * counted
        return replace(factor, heights=np.log(blended / widths / exprel(rises)), rises=rises)

    def _fit(self, targets: Floats) -> None:
        """A line a bin, which may not rise above the bin's highest target."""
        firsts, places, weights = self._firsts, self._places, self._weights
        edges = np.concatenate([[-1], (places[firsts[1:] - 1] + places[firsts[1:]]) / 2, [1]])
        edges = np.maximum.accumulate(edges) + 1e-15 * np.arange(len(edges))
        sizes = np.diff(firsts, append=len(places))
        fractions = (places - edges[:-1].repeat(sizes)) / np.diff(edges).repeat(sizes)
        total, mean, square, level, product = np.add.reduceat(
            moments(fractions, targets, weights), firsts, axis=1
        )
        mean, level = mean / total, level / total
        rises = (product / total - mean * level) / (square / total - mean**2 + 1e-4)
        ceilings = np.maximum.reduceat(targets, firsts) - level
        rises = rises.clip(-ceilings / (mean + 1e-9), ceilings / (1 - mean + 1e-9))
        rises = rises.clip(-DEEPEST, DEEPEST)
        heights = np.maximum(level, level.max() - DEEPEST) - rises * mean
        self.factor = replace(self.factor, edges=edges, heights=heights, rises=rises)
        self._fitted = heights.repeat(sizes) + rises.repeat(sizes) * fractions

    def _splits(self, errors: Floats) -> Indices:
        """By bin, the row at which two lines would do best, if that is beyond chance."""
        weights, firsts, rows = self._weights, self._firsts, np.arange(len(errors))
        sizes = np.diff(firsts, append=len(errors))
        starts, ends = firsts.repeat(sizes), (firsts + sizes).repeat(sizes)
        edges = self.factor.edges
        fractions = (self._places - edges[:-1].repeat(sizes)) / np.diff(edges).repeat(sizes)
        sums = np.pad(moments(fractions, errors, weights).cumsum(axis=1), ((0, 0), (1, 0)))
        gains = explained(sums[:, :-1] - sums[:, starts]) + explained(sums[:, ends] - sums[:, :-1])
        gains[(rows - starts < LEAST_POINTS) | (ends - rows < LEAST_POINTS)] = 0
        least = PRICE * (np.square(weights * errors).sum() + 1e-5)
        return np.flatnonzero(
            (gains == np.maximum.reduceat(gains, firsts).repeat(sizes)) & (gains > least)
        )


def moments(x: Floats, y: Floats, weights: Floats) -> Floats:
    return np.array([weights, wx := weights * x, wx * x, weights * y, wx * y])


def explained(sums: Floats) -> Floats:
    """The sum of squares that a line accounts for, from the sums of `moments`."""
    total, x, xx, y, xy = sums
    total = total + 1e-10
    return np.asarray(
        y * y / total + (xy - x * y / total) ** 2 / (abs(xx - x * x / total) + 1e-4 * total)
    )
