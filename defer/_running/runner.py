"""Drives an engine to its budget, in slices short enough to answer Ctrl-C."""

from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import TYPE_CHECKING, Protocol

from .._core.calling import Function
from .._typing import Floats

if TYPE_CHECKING:
    from .._approximation import Approximation

SLICE_SECONDS = 0.02
# A function can turn slow at any time, so even a fast one gets no longer slices than this.
MAX_SLICE_EVALS = 2048


class Engine(Protocol):
    """A method that wants points evaluated, a step at a time.

    How a step is cut up, and the order in which its values arrive, never change the result.
    """

    @property
    def n_evals(self) -> int: ...

    @property
    def is_between_steps(self) -> bool: ...

    @property
    def is_finished(self) -> bool:
        """Whether it wants no more points, whatever the budget."""

    def ask(self, max_points: int) -> Floats:
        """The first points of the current step that have no value yet."""

    def tell(self, values: Floats) -> None:
        """Checked values for the points that `ask` gives. NaN leaves a point unevaluated."""

    def advance(self, function: Function, max_evals: int, pause_at: int) -> None:
        """Ask, evaluate and tell up to `max_evals`, or until a step ends at or past `pause_at`."""


@dataclass(frozen=True)
class RunState:
    """What a `callback` is given after each step.

    Attributes:
        stage: `"explore"` while the partition grows; in `infer`, then `"adapt"` and `"measure"`.
        n_evals: Evaluations so far.
        log_z: The current estimate.
        approximation: Call it, from within the callback, for the partition as it stands.
    """

    stage: str
    n_evals: int
    log_z: float
    approximation: "Callable[[], Approximation]" = field(repr=False)


def run_engine(
    engine: Engine,
    function: Function,
    describe: Callable[[], RunState],
    *,
    max_evals: int,
    whole_steps: bool,
    callback: Callable[[RunState], object] | None,
) -> None:
    """With `whole_steps`, only the budget cuts a step, as a vectorised function prefers."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, but got {callback!r}")
    slice_evals = 1
    while engine.n_evals < max_evals and not engine.is_finished:
        n_before, started = engine.n_evals, perf_counter()
        slice_end = min(n_before + slice_evals, max_evals)
        engine.advance(
            function, max_evals if whole_steps else slice_end, slice_end if callback is None else 0
        )
        rate = (engine.n_evals - n_before) / max(perf_counter() - started, 1e-9)
        slice_evals = max(1, min(int(rate * SLICE_SECONDS), 8 * slice_evals, MAX_SLICE_EVALS))
        if callback is not None and engine.is_between_steps:
            try:
                callback(describe())
            except StopIteration:
                return
