"""Independently scrambled Sobol sequences, read in turns."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats

BITS = 30


class SobolSequences:
    def __init__(self, n_sequences: int, n_dim: int, seed: int) -> None:
        from scipy.stats import qmc  # takes longer to import than the rest of defer

        self.seed = seed
        self._engines = [
            qmc.Sobol(n_dim, bits=BITS, rng=np.random.default_rng([seed, index]))
            for index in range(n_sequences)
        ]

    def read(self, start: int, n: int) -> Floats:
        """Points `start` to `start + n` of every sequence, interleaved, all inside the cube."""
        columns = []
        for engine in self._engines:
            if engine.num_generated != start:
                engine.reset()
                if start:
                    engine.fast_forward(start)
            # SciPy warns of a first read that is no power of two, though later reads may be any.
            first = engine.random(1)
            columns.append(np.concatenate([first, engine.random(n - 1)]) if n > 1 else first)
        points = np.stack(columns, axis=1)
        return points.reshape(-1, points.shape[-1]) + 0.5 ** (BITS + 1)


def shifted_sobol(n: int, n_dim: int, rng: np.random.Generator) -> Floats:
    """Uniform Sobol points by a random digital shift, which costs far less than a scrambling."""
    digits = sobol_digits(n, n_dim) ^ rng.integers(2**BITS, size=n_dim)
    return np.asarray((digits + 0.5) / 2**BITS)


@lru_cache(1)
def sobol_digits(n: int, n_dim: int) -> NDArray[np.int64]:
    return np.asarray(SobolSequences(1, n_dim, 0).read(0, n) * 2**BITS, np.int64)
