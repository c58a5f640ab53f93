"""Smooth a histogram of weighted draws, by as much as cross-validation asks for."""

from typing import NamedTuple

import numpy as np

from .._basics.typing import Floats

WIDTHS = (0.5, 1, 1.5, 2.2, 3, 4, 6)  # of the kernel: standard deviations, in bins
REACH = 16  # bins beyond the histogram that a kernel can see
ENOUGH_DRAWS = 30  # under a kernel, for a steady contour


class Smoothed(NamedTuple):
    width: float
    heights: Floats
    noise: float  # the sum of the kernel's squares


class Smoother:
    """For histograms of one size. It smooths along `sides`, by kernels of covariance `shape`."""

    def __init__(self, size: tuple[int, ...], sides: list[int], shape: Floats) -> None:
        self.sides, others = sides, tuple({*range(len(size))} - {*sides})
        self.margins = [(REACH * (side in sides),) * 2 for side in range(len(size))]
        self.inner = tuple(slice(m, m + n) for (m, _), n in zip(self.margins, size, strict=True))
        self.padded_size = [size[side] + 2 * REACH for side in sides]
        steps = (np.fft.fftfreq(n, 1 / n) for n in self.padded_size)
        offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
        self.kernels = []
        for width in WIDTHS:
            precision = np.linalg.inv(width**2 * shape + 0.1 * np.eye(len(shape)))
            distances = np.einsum("...i,...i", offsets @ precision, offsets)
            kernel = np.exp(-0.5 * np.minimum(distances, 100))
            kernel = np.expand_dims(kernel / kernel.sum(), others)
            self.kernels.append((width, kernel, np.fft.rfftn(kernel, axes=sides)))

    def evenly(self, masses: Floats, squared_weights: float) -> Smoothed:
        """By the one width that least-squares cross-validation prefers."""
        # The view ends where the draws do, so reflection keeps the height at a prior's edge.
        spectrum = np.fft.rfftn(np.pad(masses, self.margins, mode="symmetric"), axes=self.sides)
        candidates = []
        for width, kernel, response in self.kernels:
            padded = np.fft.irfftn(spectrum * response, self.padded_size, axes=self.sides)
            heights = padded[self.inner].clip(0)
            left_out_fit = (heights * masses).sum() - kernel.max() * squared_weights
            smoothed = Smoothed(width, heights, np.square(kernel).sum())
            candidates.append(((heights * heights).sum() - 2 * left_out_fit, smoothed))
        return min(candidates)[1]

    def adaptively(self, masses: Floats, squared_weights: float) -> Floats:
        """Where draws are sparse they get a width of their own, or heavy tails would be specks."""
        first, typical_weight = self.evenly(masses, squared_weights), squared_weights / masses.sum()
        n_draws = first.heights / (first.noise * typical_weight)
        sparse = masses / (1 + (n_draws / ENOUGH_DRAWS) ** 4)
        parts = (
            self.evenly(p, typical_weight * p.sum()).heights for p in (sparse, masses - sparse)
        )
        return np.asarray(sum(parts))


def smoothed(
    masses: Floats, sides: list[int], positions: Floats, weights: Floats, repeats: float
) -> Floats:
    """`positions` has a row of the draws for each axis. Each draw stands there `repeats` times."""
    squared_weights, line = repeats * float(weights @ weights), np.ones((1, 1))
    if len(sides) == 1:
        return Smoother(masses.shape, sides, line).evenly(masses, squared_weights).heights
    # Each axis's own width and the draws' correlation, so as not to widen a thin ridge.
    along = Smoother(masses.shape[:1], [0], line)
    widths = [along.evenly(masses.sum(1 - side), squared_weights).width for side in sides]
    cov = np.cov(positions, aweights=weights, bias=True) + np.eye(2) / 12
    scales = widths / np.sqrt(cov.diagonal()) / max(widths)
    shape = cov * np.outer(scales, scales)
    return Smoother(masses.shape, sides, shape).adaptively(masses, squared_weights)
