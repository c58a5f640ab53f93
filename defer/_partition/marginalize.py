"""The paper's nested loop: an outer run whose every evaluation is an inner run."""

import contextlib
import math

import numpy as np

from .._basics.axes import as_axes
from .._basics.box import Box, as_box
from .._basics.checks import as_count, as_flag
from .._basics.typing import Axes, BoundsLike, Count, Floats, LogDensity, OnNan, RngLike
from .._basics.warnings import ReliabilityWarning, warn
from .._core.calling import Function
from .._core.loop import Loop
from .._running.function import Calling, as_function, warn_of_invalid_values
from .._running.keywords import with_keywords
from .approximation import Approximation
from .criteria import DEFAULT_CRITERIA

# Inner runs step side by side, to share the cost of each call, up to this many cells held at once.
MAX_CELLS_IN_FLIGHT = 2**18


@with_keywords
def marginalize(
    log_density: LogDensity,
    bounds: BoundsLike,
    keep: Axes,
    *,
    outer_evals: Count,
    inner_evals: Count,
    vectorized: bool = False,
    rng: RngLike = None,
    on_nan: OnNan = "raise",
) -> Approximation:
    """Approximate a marginal of the true function, integrating the other axes anew at each point.

    It costs `outer_evals * inner_evals` evaluations. `Approximation.marginal` costs none, but is
    only as good as the joint run, which spends little on the tails of a marginal.

    Args:
        log_density: The joint log density over all of `bounds`, as for `approximate`.
        bounds: The whole box, as for `approximate`.
        keep: The axes of the result, in order.
        outer_evals: The number of points at which the marginal is estimated.
        inner_evals: The evaluations of `log_density` for each of those.
        vectorized: The function takes points `(n, D)` and returns `(n,)`.
        rng: Whatever `numpy.random.default_rng` takes.
        on_nan: `"raise"`, or `"zero"` to take NaN and `+inf` as zero density, with one warning.

    An exception that ends the run carries the marginal so far, if there is one yet, as its
    attribute `partial`.
    """
    box = as_box(bounds)
    kept = as_axes(keep, box.names, box.n_dim)
    if len(kept) == box.n_dim:
        raise ValueError("keep holds every axis, so there is nothing to integrate: use approximate")
    n_outer, n_inner = as_count("outer_evals", outer_evals), as_count("inner_evals", inner_evals)
    calling = Calling(vectorized=as_flag("vectorized", vectorized), on_nan=on_nan)
    function = as_function(log_density, calling)
    runs_at_once = max(MAX_CELLS_IN_FLIGHT // n_inner, 1)

    run = NestedRun(function, box, kept, n_inner, rng)
    try:
        while run.outer.n_evals < n_outer and not run.outer.is_finished:
            run.advance(min(runs_at_once, n_outer - run.outer.n_evals))
    except BaseException as error:
        if run.outer.n_evals > 0:
            with contextlib.suppress(AttributeError):
                error.partial = run.approximation()  # type: ignore[attr-defined]
                error.add_note("The marginal so far is kept in this exception's `partial`.")
        raise
    warn_of_invalid_values(function.n_invalid)
    marginal = run.approximation()
    if marginal.log_z == -math.inf:
        warn(
            f"no mass was found in {marginal.n_evals} evaluations. Check that the function returns "
            "a log density, narrow the bounds, or raise outer_evals and inner_evals.",
            ReliabilityWarning,
        )
    return marginal


class NestedRun:
    def __init__(
        self, function: Function, box: Box, kept: list[int], inner_evals: int, rng: RngLike
    ) -> None:
        self.function, self.box, self.inner_evals = function, box, inner_evals
        self.kept, self.dropped = kept, [axis for axis in range(box.n_dim) if axis not in kept]
        outer_seed, inner_seed = np.random.default_rng(rng).bit_generator.random_raw((2, 4))
        # One seed for all inner runs: their errors vary smoothly, and their order cannot matter.
        self.inner_seed = np.random.SeedSequence(inner_seed)
        self.outer = self.new_loop(kept, np.random.SeedSequence(outer_seed))
        self.n_evals = 0

    def new_loop(self, axes: list[int], seed: np.random.SeedSequence) -> Loop:
        lower, upper = self.box.lower[axes], self.box.upper[axes]
        return Loop(lower, upper, DEFAULT_CRITERIA, 0, np.random.PCG64(seed))

    def advance(self, max_points: int) -> None:
        """Give the outer run its next values, from inner runs that step side by side."""
        outer_points = self.outer.ask(max_points)
        loops = [self.new_loop(self.dropped, self.inner_seed) for _ in outer_points]
        while True:
            steps = [loop.ask(self.inner_evals - loop.n_evals) for loop in loops]
            sizes = [len(step) for step in steps]
            if not any(sizes):
                break
            values = self.evaluate(outer_points.repeat(sizes, axis=0), np.concatenate(steps))
            start = 0
            for loop, size in zip(loops, sizes, strict=True):
                loop.tell(values[start : start + size])
                start += size
        self.outer.tell(np.array([loop.log_z for loop in loops]))

    def evaluate(self, outer_points: Floats, inner_points: Floats) -> Floats:
        points, values = np.empty((len(inner_points), self.box.n_dim)), np.empty(len(inner_points))
        points[:, self.kept], points[:, self.dropped] = outer_points, inner_points
        self.function.fill(points, values)
        self.n_evals += len(values)
        return values

    def approximation(self) -> Approximation:
        tree, history = self.outer.snapshot()
        history = history[history[:, 0] < self.outer.n_evals]
        history[:, 0] *= self.n_evals // self.outer.n_evals
        history = np.vstack([history, [self.n_evals, tree.log_z]])
        names = self.box.names and tuple(self.box.names[axis] for axis in self.kept)
        return Approximation._of(tree, names, self.n_evals, history)
