"""The one-axis and two-axis marginals of either kind of result, in the form that is drawn."""

import math

import numpy as np

from .._basics.typing import Floats
from .._inference.results.posterior import Posterior
from .._partition.approximation import Approximation

N_BINS = 96
KERNEL_WIDTHS = (0.5, 1, 1.5, 2.2, 3, 4)  # for smoothing draws: standard deviations, in bins
CHUNK_CELLS = 4096
MANY_CELLS = 100_000
INVISIBLE = 1e-6  # a share of the mass that may be spread evenly where there are many cells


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

    def binned(self, axes: list[int], edges: list[Floats]) -> tuple[Floats, Floats]:
        """For each bin of a grid, the height to draw and the probability. Here they are one."""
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
        return masses, masses


def shares_by_bin(lower: Floats, upper: Floats, edges: Floats) -> Floats:
    """Of each interval, the share that lies in each bin."""
    return np.diff(np.clip(edges, lower[:, None], upper[:, None])) / (upper - lower)[:, None]


class SmoothedDraws:
    def __init__(self, posterior: Posterior) -> None:
        weights = posterior._weights
        self.points, self.weights = posterior.points[weights > 0], weights[weights > 0]
        self.support = np.column_stack([self.points.min(axis=0), self.points.max(axis=0)])

    def outline(self, axis: int, view: Floats) -> tuple[Floats, Floats]:
        edges = np.linspace(view[0], view[1], N_BINS + 1)
        density = self.binned([axis], [edges])[0] * (N_BINS / (view[1] - view[0]))
        return nodes_of(edges), np.pad(density, 1, mode="edge")

    def binned(self, axes: list[int], edges: list[Floats]) -> tuple[Floats, Floats]:
        low, high = np.array([side[[0, -1]] for side in edges]).T
        in_bins = (self.points[:, axes] - low) / (high - low) * N_BINS
        is_seen = ((in_bins >= 0) & (in_bins <= N_BINS)).all(axis=1)
        in_bins, weights = in_bins[is_seen], self.weights[is_seen]
        grid = [np.arange(N_BINS + 1)] * len(axes)
        masses = np.histogramdd(in_bins, grid, weights=weights)[0]
        if not is_seen.any():
            return masses, masses
        squared_weights, shape = float(weights @ weights), np.ones((1, 1))
        if len(axes) == 2:
            # Each axis's own width and the draws' correlation, so as not to widen a thin ridge.
            widths = [smoothed(masses.sum(1 - side), shape, squared_weights)[0] for side in (0, 1)]
            cov = np.cov(in_bins.T, aweights=weights, bias=True) + np.eye(2) / 12
            scales = widths / np.sqrt(cov.diagonal()) / max(widths)
            shape = cov * np.outer(scales, scales)
        return smoothed(masses, shape, squared_weights)[1], masses


def smoothed(masses: Floats, shape: Floats, squared_weights: float) -> tuple[float, Floats]:
    """The kernel width that least-squares cross-validation prefers, and the histogram under it."""
    from scipy.ndimage import convolve  # slow to import

    candidates = []
    for width in KERNEL_WIDTHS:
        kernel = normal_kernel(width**2 * shape + 0.1 * np.eye(len(shape)), math.ceil(3 * width))
        # The view ends where the draws do, so reflection keeps the height at a prior's edge.
        smooth = convolve(masses, kernel, mode="reflect")
        left_out_fit = (smooth * masses).sum() - kernel.max() * squared_weights
        candidates.append(((smooth * smooth).sum() - 2 * left_out_fit, width, smooth))
    return min(candidates)[1:]


def normal_kernel(cov: Floats, reach: int) -> Floats:
    offsets = np.moveaxis(np.indices([2 * reach + 1] * len(cov)) - reach, 0, -1)
    kernel = np.exp(-0.5 * (offsets @ np.linalg.inv(cov) * offsets).sum(axis=-1))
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
