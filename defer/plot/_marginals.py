"""The one-axis and two-axis marginals of either kind of result, in the form that is drawn."""

import math
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._approximation import Approximation
from .._box import Names
from .._typing import Floats

N_BINS = 96
MAX_KERNEL_BINS = 2.5  # the widest smoothing of draws, as a standard deviation
CHUNK_CELLS = 4096
MANY_CELLS = 100_000
INVISIBLE = 1e-6  # a share of the mass that may be spread evenly where there are many cells


@runtime_checkable
class Posterior(Protocol):
    n_dim: int
    names: Names
    points: Floats
    log_weights: Floats
    log_z: float
    log_z_err: float
    reliable: bool
    _history: Floats

    def quantile(self, q: ArrayLike) -> Floats: ...


class ExactMarginals:
    def __init__(self, approximation: Approximation) -> None:
        self.approximation = approximation
        self.support = approximation.bounds

    def outline(self, axis: int, view: Floats) -> tuple[Floats, Floats]:
        """The density along an axis, as the corners of a line."""
        marginal = self.approximation.marginal(axis)
        cells = marginal.cells()
        is_seen = (cells.upper[:, 0] > view[0]) & (cells.lower[:, 0] < view[1])
        faces = np.hstack([cells.lower, cells.upper])[is_seen].ravel()
        density = np.exp(cells.log_density[is_seen] - marginal.log_z)
        return np.clip(faces, *view), density.repeat(2)

    def bin_masses(self, axes: list[int], edges: list[Floats]) -> Floats:
        """The probability of each bin of a grid on two axes."""
        marginal = self.approximation.marginal(axes)
        if marginal.n_cells > MANY_CELLS:
            marginal = marginal.prune(INVISIBLE)
        cells = marginal.cells()
        probability = np.exp(cells.log_mass - marginal.log_z)
        masses = np.zeros((N_BINS, N_BINS))
        for start in range(0, marginal.n_cells, CHUNK_CELLS):
            rows = slice(start, start + CHUNK_CELLS)
            across, up = (
                shares_by_bin(cells.lower[rows, side], cells.upper[rows, side], edges[side])
                for side in range(2)
            )
            masses += (across * probability[rows, None]).T @ up
        return masses


def shares_by_bin(lower: Floats, upper: Floats, edges: Floats) -> Floats:
    """Of each interval, the share that lies in each bin."""
    return np.diff(np.clip(edges, lower[:, None], upper[:, None])) / (upper - lower)[:, None]


class SmoothedDraws:
    def __init__(self, posterior: Posterior) -> None:
        weights = np.exp(posterior.log_weights)
        self.points, self.weights = posterior.points[weights > 0], weights[weights > 0]
        self.support = np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])
        self.n_eff = 1 / float(self.weights @ self.weights)

    def outline(self, axis: int, view: Floats) -> tuple[Floats, Floats]:
        edges = np.linspace(view[0], view[1], N_BINS + 1)
        density = self.bin_masses([axis], [edges]) * (N_BINS / (view[1] - view[0]))
        return nodes_of(edges), np.pad(density, 1, mode="edge")

    def bin_masses(self, axes: list[int], edges: list[Floats]) -> Floats:
        from scipy.ndimage import convolve  # slow to import

        low, high = np.array([side[[0, -1]] for side in edges]).T
        in_bins = (self.points[:, axes] - low) / (high - low) * N_BINS
        is_seen = ((in_bins >= 0) & (in_bins <= N_BINS)).all(axis=1)
        in_bins, weights = in_bins[is_seen], self.weights[is_seen]
        grid = [np.arange(N_BINS + 1)] * len(axes)
        masses = np.histogramdd(in_bins, grid, weights=weights)[0]
        if not is_seen.any():
            return masses
        cov = np.atleast_2d(np.cov(in_bins.T, aweights=weights, bias=True))
        # The view ends where the draws do, so reflection keeps the height at a prior's edge.
        return np.asarray(convolve(masses, self.kernel(cov), mode="reflect"))

    def kernel(self, cov: Floats) -> Floats:
        """A normal kernel of the draws' own shape, so that it does not widen a thin ridge."""
        n_axes = len(cov)
        scott_factor = self.n_eff ** (-1 / (n_axes + 4))
        widest = math.sqrt(max(cov.diagonal().max(), 1))
        shape = cov * min(scott_factor, MAX_KERNEL_BINS / widest) ** 2 + 0.1 * np.eye(n_axes)
        reach = math.ceil(3 * MAX_KERNEL_BINS)
        offsets = np.moveaxis(np.indices([2 * reach + 1] * n_axes) - reach, 0, -1)
        kernel = np.exp(-0.5 * (offsets @ np.linalg.inv(shape) * offsets).sum(axis=-1))
        return np.asarray(kernel / kernel.sum())


def nodes_of(edges: Floats) -> Floats:
    """The bins' centres and the two ends, so that a drawing reaches the edge of its view."""
    return np.concatenate([edges[:1], edges[:-1] + np.diff(edges) / 2, edges[-1:]])


def marginals_of(result: object) -> ExactMarginals | SmoothedDraws:
    if isinstance(result, Approximation):
        return ExactMarginals(result)
    if isinstance(result, Posterior):
        return SmoothedDraws(result)
    raise TypeError(f"expected an Approximation or a Posterior, but got {type(result).__name__}")


def level_enclosing(heights: Floats, masses: Floats, probability: float) -> float:
    """The height above which this much mass lies; the least with any mass, if there is less."""
    order = np.argsort(heights, axis=None)[::-1]
    enclosed = np.cumsum(masses.ravel()[order])
    return float(heights.ravel()[order[np.searchsorted(enclosed, min(probability, enclosed[-1]))]])
