"""Asking for values within a turn's allowance."""

from collections.abc import Generator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from ..._basics.typing import Floats
from ..ledger import Kind
from ..steps.protocol import Context, Request
from .chart import Chart

Result = TypeVar("Result")
Asking: TypeAlias = Generator[Request, Floats, Result]


class Probe:
    """Callers see to it that `n_left` covers what they ask for."""

    def __init__(self, context: Context, n_allowed: int) -> None:
        self.chart = Chart(context.is_unbounded, context.is_periodic & ~context.is_unbounded)
        self.rng, self.n_dim, self.batch_size = context.rng, context.n_dim, context.batch_size
        self.n_allowed = self.n_left = n_allowed

    def values(self, scores: Floats) -> Asking[Floats]:
        """The log likelihoods at points `(..., D)`."""
        rows = scores.reshape(-1, self.n_dim)
        self.n_left -= len(rows)
        values = (yield Request(np.ascontiguousarray(rows.T))) if len(rows) else np.empty(0)
        return values.reshape(scores.shape[:-1])

    def prior_draws(self, n: int) -> Asking[tuple[Floats, Floats]]:
        """Points, and their log likelihoods."""
        scores = self.rng.standard_normal((self.n_dim, n))
        self.n_left -= n
        return scores.T, (yield Request(scores, Kind.LEARN, np.zeros(n)))

    def about_one(self, *shape: int) -> Floats:
        """Factors for lengths, so that a run which has lost its notes repeats no point."""
        return self.rng.uniform(0.98, 1.02, shape)


def together(tasks: Sequence[Asking[Result]]) -> Asking[list[Result]]:
    """Run the tasks side by side, with their requests joined to keep the workers busy."""
    results: dict[int, Result] = {}
    answers: dict[int, Floats | None] = dict.fromkeys(range(len(tasks)))
    while True:
        asked: dict[int, Floats] = {}
        for index, answer in answers.items():
            try:
                task = tasks[index]
                asked[index] = (next(task) if answer is None else task.send(answer)).scores
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in range(len(tasks))]
        values = yield Request(np.concatenate(list(asked.values()), axis=1))
        ends = np.cumsum([scores.shape[1] for scores in asked.values()])
        answers = dict(zip(asked, np.split(values, ends[:-1]), strict=True))
