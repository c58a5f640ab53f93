"""Notices a function that is not the same in a worker process as in the caller's."""

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .chunks import Work
from .probes import Probes

# The first point is often the centre, where a difference may cancel, and the next ones leave it
# along one axis each. So the last is kept for a point that leaves it along all the other axes.
MAX_POINTS = 4
# Workers run their libraries on fewer threads, which reorders sums and moves solvers' last digits.
SLACK = 1e-6


class CannotEvaluate(Exception):
    """The caller may lack a GPU, a licence or the data, and be meant to."""


class WorkerCheck:
    """Repeats a few of the workers' early values here, before the run takes them."""

    def __init__(self, work: Work) -> None:
        self._work, self._n_left, self._has_compared = work, MAX_POINTS, False
        self._fault: str | None = None
        self._first: Floats | None = None  # the first point with mass that was compared
        # By axis: whether the run's points differ along it, and whether the compared ones do.
        self._varies = self._is_tried = np.zeros(1, bool)

    def expect(self, points: Floats) -> None:
        """Take note of a step, whose values may come back in any order."""
        if self._n_left:
            origin = points[:1] if self._first is None else self._first
            self._varies = self._varies | (points != origin).any(axis=0)

    def compare(self, points: Floats, values: Floats) -> None:
        """Raises ValueError for these values and all later ones, if the function differs."""
        if self._n_left and self._fault is None:
            rows = np.flatnonzero(np.isfinite(values))
            rows = rows[np.argsort(-values[rows], kind="stable")]
            rows = rows[self._choose(points[rows])]
            if not len(rows) and not self._has_compared:
                rows = np.flatnonzero(~np.isnan(values))[:1]
            self._has_compared |= bool(len(rows))
            try:
                self._fault = Probes(points[rows], values[rows]).disagreement(
                    self._evaluate, SLACK, "{stored} in a worker, and gives {fresh} here"
                )
            except CannotEvaluate:
                self._n_left = 0
        if self._fault is not None:
            raise ValueError(
                f"the workers do not compute the same function as this process: {self._fault}. "
                "A worker imports modules and rebuilds models afresh, so it misses what you have "
                "changed in them since, such as a module's global. Pass such settings to the "
                "function itself, or leave out workers."
            )

    def _choose(self, points: Floats) -> NDArray[np.intp]:
        """Those that test an axis not yet tested. Of equals, the earlier is taken."""
        chosen: list[int] = []
        if len(points) and self._first is None:
            self._first, self._n_left, chosen = points[0].copy(), self._n_left - 1, [0]
        while len(points) and self._n_left and (untried := self._varies & ~self._is_tried).any():
            moves = (points != self._first) & untried
            best = int(moves.sum(axis=1).argmax())
            if moves[best].sum() < (1 if self._n_left > 1 else untried.sum()):
                break
            chosen.append(best)
            self._is_tried = self._is_tried | moves[best]
            self._n_left = self._n_left - 1 if (untried & ~moves[best]).any() else 0
        return np.array(chosen, np.intp)

    def _evaluate(self, points: Floats) -> Floats:
        caller, values = self._work.caller(), np.full(len(points), np.nan)
        try:
            caller.fill(points, values)
        except Exception as error:
            raise CannotEvaluate from error
        if caller.function.n_invalid:
            raise CannotEvaluate
        return values
