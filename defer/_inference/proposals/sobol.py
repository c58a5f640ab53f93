"""Sobol points under random digital shifts, each of which makes them uniform."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats

BITS = 30


class SobolSequences:
    """One scrambled sequence under independent shifts, which cost far less than scramblings."""

    def __init__(self, n_sequences: int, n_dim: int, seed: int, start: int = 0) -> None:
        from scipy.stats import qmc  # takes longer to import than the rest of defer

        rng = np.random.default_rng(seed)
        self._shifts = rng.integers(2**BITS, size=(n_sequences, n_dim))
        self._engine = qmc.Sobol(n_dim, bits=BITS, rng=rng)
        if start:
            self._engine.fast_forward(start)

    def read(self, n: int) -> Floats:
        """The next `n` points of every sequence, interleaved, all inside the cube."""
        # SciPy warns of a first read that is no power of two, though later reads may be any.
        points = np.concatenate([self._engine.random(1), self._engine.random(n - 1)])
        digits = np.asarray(points * 2**BITS, np.int64)[:, None] ^ self._shifts
        return np.asarray((digits.reshape(-1, points.shape[1]) + 0.5) / 2**BITS)


def shifted_sobol(n: int, n_dim: int, rng: np.random.Generator) -> Floats:
    digits = sobol_digits(n, n_dim) ^ rng.integers(2**BITS, size=n_dim)
    return np.asarray((digits + 0.5) / 2**BITS)


@lru_cache(1)
def sobol_digits(n: int, n_dim: int) -> NDArray[np.int64]:
    return np.asarray(SobolSequences(1, n_dim, 0).read(n) * 2**BITS, np.int64)
