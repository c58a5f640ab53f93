"""What the method is given, and how it asks for values.

The method is made of generators, which yield requests and are sent their values. They call no
function of the user's, and touch no file. A run is saved as its ledger and the state at the start
of a round, which is replayed on resuming: so a round must depend on its arguments alone.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..settings import Settings
from .ledger import Kind, Ledger


class Request(NamedTuple):
    """Points to evaluate. The answer is the log of the integrand at each: finite, or -inf."""

    step: str
    z: Floats  # (D, n)
    kind: Kind = Kind.CHOSEN
    log_proposals: Floats | None = None  # for draws, relative to the prior
    stage: int = 0  # of measuring draws, whose number must be a multiple of N_REPLICATES
    goes_far: bool = False  # the values led here, so the points may lie beyond the prior's reach


Result = TypeVar("Result")
Asking: TypeAlias = Generator[Request, Floats, Result]


@dataclass(frozen=True)
class Context:
    ledger: Ledger
    settings: Settings
    rng: np.random.Generator  # fresh for each round
    # For results and progress reports. The method never reads back what it gave them.
    publish: Callable[[Stored], None]
    report: Callable[..., None]  # takes fields of `Report`, or a `log_z` and `error` to record

    @property
    def n_dim(self) -> int:
        return self.ledger.n_dim


def together(tasks: Sequence[Asking[Result]]) -> Asking[list[Result]]:
    """Run the tasks side by side, with their requests joined to keep the workers busy."""
    results: dict[int, Result] = {}
    answers: dict[int, Floats | None] = dict.fromkeys(range(len(tasks)))
    while True:
        asked: dict[int, Floats] = {}
        for index, answer in answers.items():
            try:
                request = next(tasks[index]) if answer is None else tasks[index].send(answer)
                asked[index] = request.z
            except StopIteration as stop:
                results[index] = stop.value
        if not asked:
            return [results[index] for index in range(len(tasks))]
        values = yield Request(request.step, np.concatenate(list(asked.values()), axis=1))
        ends = np.cumsum([z.shape[1] for z in asked.values()])
        answers = dict(zip(asked, np.split(values, ends[:-1]), strict=True))
