"""Hypothesis strategies for densities, with ties, zeros and awkward boxes among them."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from hypothesis import strategies as st

from defer import Criteria
from defer._core.calling import PythonFunction
from defer._core.loop import Loop

ORDINARY_INTERVALS = [(0.0, 1.0), (-5.0, 3.0), (1e-22, 2e-22), (-1e9, 7.0)]
# Floats can trisect these just one, three and five times.
NARROW_INTERVALS = [(1.0, 1 + 2e-15), (1e9, 1e9 + 2e-5), (-1 - 2e-13, -1.0)]
TIED = ("constant", "steps", "coins", "empty")
UNTIED = ("peak", "ridge", "island", "noise")


@dataclass(frozen=True)
class Case:
    """A vectorised log density whose value at a point does not depend on the batch."""

    kind: str
    bounds: list[tuple[float, float]]
    sharpness: float
    seed: int

    @cached_property
    def peak(self):
        return np.random.default_rng(self.seed).uniform(0.05, 0.95, len(self.bounds))

    def __call__(self, points):
        lower, upper = np.array(self.bounds).T
        offset = (points - lower) / (upper - lower) - self.peak
        square = (offset**2).sum(axis=1)
        noise = np.array([zlib.crc32(point.tobytes(), self.seed) / 2**32 for point in points])
        return {
            "constant": lambda: np.zeros(len(points)),
            "steps": lambda: np.floor(-self.sharpness * square),
            "coins": lambda: np.where(noise < 0.5, -np.inf, np.log(3) * np.floor(6 * noise)),
            "empty": lambda: np.full(len(points), -np.inf),
            "peak": lambda: -self.sharpness * square,
            "ridge": lambda: -square - self.sharpness * (np.diff(offset) ** 2).sum(axis=1),
            "island": lambda: np.where(
                square < 0.04 * len(lower), -self.sharpness * square, -np.inf
            ),
            "noise": lambda: np.sqrt(self.sharpness) * noise,
        }[self.kind]()

    def loop(self, criteria=None, batch_size=0):
        lower, upper = np.array(self.bounds, float).T.copy()
        return Loop(lower, upper, criteria or Criteria(), batch_size, np.random.PCG64(self.seed))

    def grown_loop(self, n_evals):
        loop = self.loop()
        loop.advance(PythonFunction(self, True, False), n_evals, n_evals)
        return loop


def cases(kinds=TIED + UNTIED, intervals=ORDINARY_INTERVALS + NARROW_INTERVALS, min_dim=1):
    return st.builds(
        Case,
        st.sampled_from(kinds),
        st.integers(min_dim, 5).flatmap(
            lambda n_dim: st.lists(st.sampled_from(intervals), min_size=n_dim, max_size=n_dim)
        ),
        st.sampled_from([30.0, 1.0, 1e3, 1e6]),
        st.integers(0, 2**16),
    )


all_criteria = st.builds(
    Criteria,
    linear=st.booleans(),
    balls=st.booleans(),
    alpha=st.sampled_from([0.5, 2, 20]),
    beta=st.sampled_from([1, 0.01, 30]),
    phi=st.sampled_from([1.2, 4]),
    n_high=st.none() | st.integers(1, 6),
    n_linear=st.integers(0, 2),
    n_ball=st.none() | st.integers(0, 4),
)


def assert_same_state(first, second):
    """Two Loops have made the same decisions, and hold the same bits."""
    np.testing.assert_equal(first.state(), second.state())
    np.testing.assert_equal(first.snapshot()[0].to_arrays(), second.snapshot()[0].to_arrays())
    assert (first.n_evals, first.log_z) == (second.n_evals, second.log_z)
