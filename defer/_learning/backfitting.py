"""Fits a factorised density to values, by regressing log p on a sum of terms of one axis each."""

import math
from dataclasses import replace

import numpy as np

from .._basics.typing import Floats, Indices
from .._basics.weights import normalised
from .._core.bins import best_splits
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
        may_split = (sweep > 0 or start is not None) and sweep < N_SWEEPS - 1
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
        self._set_bins(np.union1d(0, firsts[firsts <= len(x) - LEAST_POINTS]))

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
            if not len(splits := self._splits(targets - self._fitted)):
                break
            self._set_bins(np.union1d(self._firsts, splits))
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

    def _set_bins(self, firsts: Indices) -> None:
        """From the first row of each."""
        places, weights = self._places, self._weights
        edges = np.concatenate([[-1], (places[firsts[1:] - 1] + places[firsts[1:]]) / 2, [1]])
        self._edges = edges = np.maximum.accumulate(edges) + 1e-15 * np.arange(len(edges))
        self._firsts, self._sizes = firsts, (sizes := np.diff(firsts, append=len(places)))
        fractions = (places - edges[:-1].repeat(sizes)) / np.diff(edges).repeat(sizes)
        self._fractions = fractions.clip(0, 1)  # points that coincide are left outside their bins
        self._moments = weights, weights * self._fractions
        self._sums = [
            np.add.reduceat(each, firsts)
            for each in (*self._moments, self._moments[1] * self._fractions)
        ]

    def _fit(self, targets: Floats) -> None:
        """A line a bin, which may not rise above the bin's highest target."""
        firsts, sizes, (total, mean, square) = self._firsts, self._sizes, self._sums
        level, product = (np.add.reduceat(each * targets, firsts) for each in self._moments)
        mean, level = mean / total, level / total
        rises = (product / total - mean * level) / (square / total - mean**2 + 1e-4)
        ceilings = np.maximum.reduceat(targets, firsts) - level
        rises = rises.clip(-ceilings / (mean + 1e-9), ceilings / (1 - mean + 1e-9))
        rises = rises.clip(-DEEPEST, DEEPEST)
        heights = np.maximum(level, level.max() - DEEPEST) - rises * mean
        self.factor = replace(self.factor, edges=self._edges, heights=heights, rises=rises)
        self._fitted = heights.repeat(sizes) + rises.repeat(sizes) * self._fractions

    def _splits(self, errors: Floats) -> Indices:
        """The rows at which two lines would do better than a bin's one, beyond chance."""
        weights = self._weights
        rows, gains = best_splits(self._firsts, self._fractions, errors, weights, LEAST_POINTS)
        return rows[gains > PRICE * (float(np.square(weights * errors).sum()) + 1e-5)]
