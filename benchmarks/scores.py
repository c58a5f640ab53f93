"""Reduce the suite's rows to the figures that the docs quote."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from problems.suite import SHIFTED, SUITE
from store import Row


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
