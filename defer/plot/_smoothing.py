"""Smooth a histogram of weighted draws, by as much as cross-validation asks for."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats

WIDTHS = (0.5, 1, 1.5, 2.2, 3, 4, 6)  # of the kernel: standard deviations, in bins
REACH = 16  # bins beyond the histogram that a kernel can see
REGIONS = (0.95, 0.68)  # the mass inside each contour
# For contours, widest first. Their regions may be larger than the finest by a little, and by this
# over the root of the draws outside them, since the finest gain from following the noise.
BROAD_WIDTHS, SLACK, SLACK_FOR_NOISE = (14, 10, 7, 5, 3.5), 0.002, 0.4
ENOUGH_DRAWS = 30  # under a kernel, for a steady contour


class Smoothed(NamedTuple):
    width: float
    heights: Floats
    noise: float  # the sum of the kernel's squares


class Smoother:
    """For histograms of one size. It smooths along `sides`, by kernels of covariance `shape`."""

    def __init__(
        self,
        size: tuple[int, ...],
        sides: list[int],
        shape: Floats,
        widths: Sequence[float] = WIDTHS,
    ) -> None:
        self.sides, others = sides, tuple({*range(len(size))} - {*sides})
        reach = max(REACH, int(2.3 * max(widths)))
        self.margins = [(reach * (side in sides),) * 2 for side in range(len(size))]
        self.inner = tuple(slice(m, m + n) for (m, _), n in zip(self.margins, size, strict=True))
        self.padded_size = [size[side] + 2 * reach for side in sides]
        steps = (np.fft.fftfreq(n, 1 / n) for n in self.padded_size)
        offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
        self.kernels = []
        for width in widths:
            precision = np.linalg.inv(width**2 * shape + 0.1 * np.eye(len(shape)))
            distances = np.einsum("...i,...i", offsets @ precision, offsets)
            kernel = np.exp(-0.5 * np.minimum(distances, 100))
            kernel = np.expand_dims(kernel / kernel.sum(), others)
            self.kernels.append((width, kernel, np.fft.rfftn(kernel, axes=sides)))

    def evenly(self, masses: Floats, squared_weights: float) -> Smoothed:
        """By the one width that least-squares cross-validation prefers."""
        spectrum, candidates = self._spectrum(masses), []
        for width, kernel, response in self.kernels:
            heights = self._heights(spectrum * response)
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

    def broadly(self, masses: Floats, finest: Floats, squared_weights: float) -> Floats:
        """By the widest kernel whose regions are as small as those of `finest`, if one's are.

        Cross-validation minds the peak, and leaves the outer contour ragged. The true regions are
        the smallest that hold their mass, so a kernel that bends them shows in their area.
        """
        slack = SLACK + SLACK_FOR_NOISE * np.sqrt(squared_weights / np.subtract(1, REGIONS))
        most, spectrum = areas_of(finest, masses) * (1 + slack), self._spectrum(masses)
        for _, _, response in self.kernels:
            heights = self._heights(spectrum * response)
            # A second pass undoes most of the blurring (Jones, Linton and Nielsen 1995).
            ratios = masses / np.maximum(heights, 1e-9 * heights.max())
            heights *= self._heights(self._spectrum(ratios) * response)
            if (areas_of(heights, masses) <= most).all():
                return heights
        return finest

    def _spectrum(self, masses: Floats) -> NDArray[np.complex128]:
        # The view ends where the draws do, so reflection keeps the height at a prior's edge.
        return np.fft.rfftn(np.pad(masses, self.margins, mode="symmetric"), axes=self.sides)

    def _heights(self, spectrum: NDArray[np.complex128]) -> Floats:
        return np.fft.irfftn(spectrum, self.padded_size, axes=self.sides)[self.inner].clip(0)


def areas_of(heights: Floats, masses: Floats) -> Floats:
    """In bins, of each of `REGIONS`."""
    enclosed = np.cumsum(masses.ravel()[np.argsort(heights, axis=None)[::-1]])
    return np.asarray(np.searchsorted(enclosed, np.minimum(REGIONS, 0.99 * enclosed[-1])) + 1.0)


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
    finest = Smoother(masses.shape, sides, shape).adaptively(masses, squared_weights)
    broad = Smoother(masses.shape, sides, cov / cov.diagonal().max(), BROAD_WIDTHS)
    return broad.broadly(masses, finest, squared_weights)
