"""Notices a function that is not the same in a worker process as in the caller's."""

import numpy as np

from .._basics.typing import Floats
from .chunks import Work
from .probes import Probes

N_POINTS = 2  # with mass; the first is often the centre, where a difference may cancel
# Workers run their libraries on fewer threads, which reorders sums and moves solvers' last digits.
SLACK = 1e-6


class CannotEvaluate(Exception):
    """The caller may lack a GPU, a licence or the data, and be meant to."""


class WorkerCheck:
    """Repeats the workers' first values here, before the run takes them."""

    def __init__(self, work: Work) -> None:
        self._work, self._n_left, self._has_compared = work, N_POINTS, False
        self._fault: str | None = None

    def compare(self, points: Floats, values: Floats) -> None:
        """Raises ValueError for these values and all later ones, if the function differs."""
        if self._n_left and self._fault is None:
            rows = np.flatnonzero(np.isfinite(values))
            rows = rows[np.argsort(-values[rows], kind="stable")[: self._n_left]]
            self._n_left -= len(rows)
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

    def _evaluate(self, points: Floats) -> Floats:
        caller, values = self._work.caller(), np.full(len(points), np.nan)
        try:
            caller.fill(points, values)
        except Exception as error:
            raise CannotEvaluate from error
        if caller.function.n_invalid:
            raise CannotEvaluate
        return values
