"""Reduce the suite's rows to the figures that the comparison quotes."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from problems import SHIFTED, SUITE
from store import Row

OURS = ("infer", "approximate")
NAIVE = ("grid", "rejection")


def absolute(rows: list[Row], column: str = "log_z_error") -> np.ndarray:
    """List absolute errors, with no answer counting as an infinite error."""
    errors = np.abs([float(row[column]) for row in rows])
    return np.where(np.isnan(errors), np.inf, errors)


@dataclass(frozen=True)
class Score:
    """One method on one problem within one budget: the latest answer of each seed."""

    method: str
    answers: list[Row]
    hit_time_limit: bool

    @property
    def error(self) -> float:
        """The median absolute error in log Z."""
        return float(np.median(absolute(self.answers)))

    @property
    def n_evals(self) -> int:
        """The median number of evaluations behind those answers."""
        return int(np.median([row["n_evals"] for row in self.answers]))


@dataclass(frozen=True)
class Match:
    """`infer` and a problem's most accurate peer, given the same evaluations."""

    problem: str
    peer: Score
    ours: Score

    @property
    def ratio(self) -> float:
        """Our error over the peer's."""
        return self.ours.error / max(self.peer.error, np.finfo(float).eps)


class Scores:
    """The rows of a study, grouped into runs."""

    def __init__(self, rows: list[Row]) -> None:
        self._runs: dict[tuple[str, str], dict[int, list[Row]]] = defaultdict(dict)
        for row in rows:
            self._runs[row["method"], row["problem"]].setdefault(row["seed"], []).append(row)
        self.methods = list(dict.fromkeys(row["method"] for row in rows))
        present = {row["problem"] for row in rows}
        self.problems = [problem for problem in SUITE + SHIFTED if problem in present]

    def budgets(self, method: str, problem: str) -> list[int]:
        """List the budgets at which there are rows."""
        runs = self._runs.get((method, problem), {}).values()
        return sorted({row["budget"] for run in runs for row in run})

    def within(self, method: str, problem: str, budget: float = np.inf) -> Score | None:
        """Score a method given `budget` evaluations; a run that ended sooner keeps its answer."""
        answers, hit_time_limit = [], False
        for run in self._runs.get((method, problem), {}).values():
            if rows := [row for row in run if row["budget"] <= budget]:
                answered = [row for row in rows if not np.isnan(row["log_z_error"])]
                answers.append((answered or rows)[-1])
                hit_time_limit |= rows[-1]["status"] == "time limit"
        return Score(method, answers, hit_time_limit) if answers else None

    def best_peer(self, problem: str, budget: int) -> Score | None:
        """Find the most accurate peer, read either at `budget` or where it finally stopped."""
        peers = [method for method in self.methods if method not in OURS + NAIVE]
        scores = [self.within(peer, problem, at) for peer in peers for at in (budget, np.inf)]
        return min(filter(None, scores), key=lambda score: score.error, default=None)

    def matches(self, rematch: list[Row], budget: int) -> Iterator[Match]:
        """Pair each problem's most accurate peer with the rows of `infer` at its evaluations."""
        for problem in self.problems:
            if peer := self.best_peer(problem, budget):
                key = problem, peer.n_evals
                if rows := [row for row in rematch if (row["problem"], row["budget"]) == key]:
                    yield Match(problem, peer, Score("infer", rows, hit_time_limit=False))

    def evals_to_reach(self, method: str, problem: str, error: float) -> int | None:
        """Give the fewest evaluations from which the median error stays within `error`."""
        reached = None
        for budget in reversed(self.budgets(method, problem)):
            score = self.within(method, problem, budget)
            if score is None or score.error > error:
                break
            reached = score.n_evals
        return reached
