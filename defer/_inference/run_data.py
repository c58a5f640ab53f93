"""A run at one moment: all that a file holds of it."""

from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from .._files.stored import Stored
from .goal import Goal
from .ledger import Batch, Ledger
from .settings import Settings

Note = TypeVar("Note", bound=Stored)


class Place(NamedTuple):
    """Where in the ledger the notes stand, and the turn that began there, if one has."""

    n_batches: int
    step: str | None = None
    n_allowed: int = 0


START = Place(0)
# In place of a step: the notes know nothing of the batches before this place.
INHERITING = "inheriting"


@dataclass(eq=False)
class RunData:
    settings: Settings
    goal: Goal
    ledger: Ledger
    pending: Batch | None = None  # asked for, and not yet all told
    notes: dict[str, Stored] = field(default_factory=dict)
    place: Place = START
    has_ended: bool = False  # the outline has nothing more to offer for this goal

    @property
    def batches(self) -> list[Batch]:
        return self.ledger.batches + ([] if self.pending is None else [self.pending])

    @property
    def n_evals(self) -> int:
        return self.ledger.n_evals + (0 if self.pending is None else self.pending.n_evals)

    @property
    def is_finished(self) -> bool:
        return self.has_ended or self.n_evals >= self.goal.max_evals

    def recall(self, kind: type[Note]) -> Note | None:
        note = self.notes.get(kind.__name__)
        return note if isinstance(note, kind) else None

    def go_on_from_ledger(self) -> None:
        """Give up playing the batches so far again. The next turn starts from what they show."""
        self.place = Place(len(self.batches), INHERITING)
