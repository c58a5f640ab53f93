"""A run at one moment: all that a file holds of it."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from ..._files.stored import Stored
from ..goal import Goal
from ..settings import Settings
from .ledger import Batch, Ledger
from .persistent import Report

State = TypeVar("State", bound=Stored)


class Place(NamedTuple):
    """Where in the ledger the round under way began, and with what goal; None if it has not."""

    n_batches: int = 0
    goal: Goal | None = None


@dataclass(eq=False)
class RunData:
    settings: Settings
    goal: Goal
    ledger: Ledger
    pending: Batch | None = None  # asked for, and not yet all told
    # By class: what the run has published, and the method's state as the round began.
    states: dict[str, Stored] = field(default_factory=dict)
    place: Place = field(default_factory=Place)
    has_ended: bool = False  # the outline has nothing more to do for this goal

    @property
    def batches(self) -> list[Batch]:
        return self.ledger.batches + ([] if self.pending is None else [self.pending])

    @property
    def n_evals(self) -> int:
        return self.ledger.n_evals + (0 if self.pending is None else self.pending.n_evals)

    @property
    def is_finished(self) -> bool:
        return self.has_ended or self.n_evals >= self.goal.max_evals

    @property
    def report(self) -> Report:
        return self.recall(Report) or Report()

    def recall(self, kind: type[State]) -> State | None:
        state = self.states.get(kind.__name__)
        return state if isinstance(state, kind) else None

    def keep(self, state: Stored) -> None:
        self.states[type(state).__name__] = state

    def go_on_from_ledger(self) -> None:
        """Give up the round under way. The next one starts from what the batches so far show."""
        self.place = Place(len(self.batches))
