"""What a step is given, and what it may ask for.

A step is a module with a `turn`: a generator that yields requests, is sent their values, and ends
within about the evaluations that it is allowed. It calls no function and touches no file. What it
wants to remember, or to tell other steps, it keeps as a note.

A run is saved as its ledger and the notes at the start of the turn under way, which is played
again on resuming. So a turn must depend on its context alone, and should take seconds at most.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..._partition.criteria import DEFAULT_CRITERIA, Criteria
from ..ledger import Kind, Ledger

Note = TypeVar("Note", bound=Stored)


class Request(NamedTuple):
    """Points to evaluate. The answer is the log of the integrand at each: finite, or -inf."""

    scores: Floats  # (D, n)
    kind: Kind = Kind.CHOSEN
    log_proposals: Floats | None = None  # for draws, relative to the prior
    series: int = 0  # of measuring draws, whose number must be a multiple of N_SEQUENCES
    goes_far: bool = False  # the values led here, so the points may lie beyond the reach


class Reweighing(NamedTuple):
    """Rows of the ledger, to count as measuring draws with these weights. It costs nothing."""

    rows: NDArray[np.intp]
    log_weights: Floats  # the mean weight of each sequence estimates the evidence
    series: int


Turn: TypeAlias = Generator[Request | Reweighing, Floats, None]


@dataclass(frozen=True)
class Context:
    ledger: Ledger
    notes: dict[str, Stored]
    rng: np.random.Generator  # fresh for each turn
    is_unbounded: NDArray[np.bool_]  # by axis of the cube
    is_periodic: NDArray[np.bool_]
    hints: Floats  # (D, k), as normal scores
    batch_size: int  # points that a request should have, to keep the workers busy; or 0
    criteria: Criteria = DEFAULT_CRITERIA
    has_tails: bool = False  # the prior is no box, so far scores may be far parameters
    wants_draws: bool = False  # the run ends once it has enough effective ones

    @property
    def n_dim(self) -> int:
        return len(self.is_unbounded)

    def recall(self, kind: type[Note]) -> Note | None:
        note = self.notes.get(kind.__name__)
        return note if isinstance(note, kind) else None

    def keep(self, note: Stored) -> None:
        """In place of the last note of its class."""
        self.notes[type(note).__name__] = note


class Step(Protocol):
    __name__: str  # its last word stands in the ledger

    @property
    def STAGE(self) -> str:
        """What progress shows: "explore", "adapt" or "measure"."""

    def turn(self, context: Context, n_allowed: int) -> Turn: ...
