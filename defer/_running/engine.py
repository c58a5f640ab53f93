"""What the running layer needs of a method."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import TracebackType
from typing import TYPE_CHECKING, Any, Protocol, Self, runtime_checkable

from .._basics.typing import Floats
from .._files.container import Record

if TYPE_CHECKING:
    from .._partition.approximation import Approximation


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


@dataclass(frozen=True)
class RunState:
    """What a `callback` is given after each step.

    Attributes:
        stage: `"explore"` while it looks for mass; in `infer` also `"adapt"` and `"measure"`.
        n_evals: Evaluations so far.
        log_z: The current estimate.
        approximation: Call it, from within the callback, for the partition as it stands.
        progress: The share of the way to `tol` or `n_eff`; None if the run has no such goal.
        has_estimate: False until `infer` has measured `log_z`, which may until then be far off.
    """

    stage: str
    n_evals: int
    log_z: float
    approximation: "Callable[[], Approximation]" = field(repr=False)
    progress: float | None = None
    has_estimate: bool = True


class Job(Protocol):
    """The owner of an engine: what a checkpoint holds, and an exception's `partial`.

    Users meet these objects, hence the underscores.
    """

    @property
    def _engine(self) -> Engine: ...

    def _state(self) -> RunState: ...

    def _to_record(self) -> Record: ...

    def _saved_as(self, record: Record) -> Self:
        """The job in a checkpoint. Raises ValueError if the record holds something else."""

    def _differences(self, saved: Self) -> list[str]:
        """The reasons, if any, why `saved` is not this job at another moment."""

    def _known_values(self) -> tuple[Floats, Floats]:
        """Some evaluated points, perhaps none, with their values."""

    def _adopt(self, saved: Self) -> None:
        """Go on from where `saved` is."""


@runtime_checkable
class GrowingJob(Protocol):
    """A job whose record is a journal. A bookmark says how much of the job a file holds."""

    def _bookmark(self) -> Any: ...

    def _blocks_since(self, bookmark: Any) -> Iterator[Record]: ...

    def _has_head_of(self, saved: Any) -> bool:
        """Whether the first block of the journal that `saved` came from is true of this job."""


class OneCaller:
    """A lock that refuses a second caller, where waiting could deadlock."""

    def __init__(self, owner: str) -> None:
        self._lock, self._owner = threading.Lock(), owner

    def __enter__(self) -> None:
        if not self._lock.acquire(False):
            raise RuntimeError(
                f"this {self._owner} is in use: it cannot be driven from its own function or "
                "callback, or from two threads at once"
            )

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._lock.release()
