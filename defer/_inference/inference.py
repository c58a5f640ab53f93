"""`infer` as an object, for a likelihood that runs in a batch queue or a pipeline."""

import io
import math
import pickle
import threading
from typing import TYPE_CHECKING, Any, Self, Unpack

from numpy.typing import ArrayLike

from .._basics.checks import as_count, as_flag, as_number_above, check_n_hints
from .._basics.typing import Count, Floats, LogDensity, OnNan, PathLike, RngLike
from .._basics.warnings import ReliabilityWarning, warn
from .._core.grid import CELL_LIMIT
from .._density.density import Density
from .._files.container import read_record, write_file, write_record
from .._partition.approximation import Approximation
from .._partition.criteria import DEFAULT_CRITERIA, Criteria, as_criteria
from .._partition.sampler import MAX_BATCH_SIZE
from .._running.engine import OneCaller
from .._running.function import as_told, warn_of_invalid_values
from .._running.keywords import with_keywords
from .._running.options import RunOptions, as_options, takes_run_options
from .._running.runner import run_job
from .goal import Goal
from .results.posterior import Posterior

if TYPE_CHECKING:
    from .run.job import Job

# The budget that a goal would take must not overflow. For `tol` it goes as the inverse square.
LEAST_GOAL, MOST_N_EFF = 1e-100, 1e100


class Inference:
    """A run of `infer` that you drive: `ask` for points, and `tell` their log likelihoods.

    The arguments are those of `infer`, and the result is the same, bit for bit.
    """

    @with_keywords
    def __init__(
        self,
        prior: Any,
        *,
        n_dim: Count | None = None,
        names: Any = None,
        periodic: Any = None,
        tol: float | None = None,
        n_eff: float | None = None,
        smallest_basin: float | None = None,
        max_evals: Count = 100_000,
        rng: RngLike = None,
        criteria: Criteria = DEFAULT_CRITERIA,
        hints: ArrayLike | Posterior | Density | Approximation | None = None,
        batch_size: Count | None = None,
        blobs: bool = False,
    ) -> None:
        # Only now: scipy.special would double the time of `import defer`, and of a worker's start.
        from .priors.prior import Prior, as_prior
        from .run.job import Job

        check_n_hints(hints)
        width = 0 if batch_size is None else as_count("batch_size", batch_size, most=MAX_BATCH_SIZE)
        goal = with_changes(Goal(1), as_count("max_evals", max_evals), tol, n_eff, smallest_basin)
        parsed = (
            prior if isinstance(prior, Prior) else as_prior(prior, n_dim, None, names, periodic)
        )
        options = as_criteria(criteria), width, hints, as_flag("blobs", blobs)
        self._set_up(Job.start(parsed, goal, rng, *options))

    def _set_up(self, job: "Job") -> None:
        self._job, self._one_caller = job, OneCaller("Inference")
        self._asking_thread: int | None = None
        self._has_warned = False

    @classmethod
    def _of(cls, job: "Job") -> Self:
        self = cls.__new__(cls)
        self._set_up(job)
        return self

    @property
    def n_evals(self) -> int:
        """The number of values told so far."""
        return self._job._engine.n_evals

    @property
    def log_z(self) -> float:
        """The current estimate; rough until the run has begun to measure."""
        return self._job._engine.log_z

    @property
    def done(self) -> bool:
        """Whether the run has used its budget, or met its goal."""
        with self._one_caller:
            return self._job.is_done()

    def ask(self, max_points: Count | None = None) -> Floats:
        """The next points `(n, P)` in your parameters, with `1 <= n <= max_points`.

        By default they are the whole batch. Asking again before `tell` gives the same points.
        """
        limit = CELL_LIMIT if max_points is None else as_count("max_points", max_points)
        with self._one_caller:
            thread = threading.get_ident()
            if self._job.n_asked and self._asking_thread not in (None, thread):
                raise RuntimeError(
                    "this Inference is in use: another thread has asked for points and not yet "
                    "told their values. Ask in one thread, and share out the points."
                )
            if not len(points := self._job._engine.ask(limit)):
                raise RuntimeError(
                    "there are no more points: the run is done. To go on, call extend with a "
                    "larger max_evals or n_eff, or a smaller tol or smallest_basin."
                )
            self._job.n_asked, self._asking_thread = len(points), thread
            return points

    def tell(self, log_values: ArrayLike, *, blobs: Any = None, on_nan: OnNan = "raise") -> None:
        """Give the log likelihoods `(n,)` of the points from the last `ask`.

        A refused call changes nothing, so mend the values and tell them again. With
        `on_nan="zero"`, NaN and `+inf` count as zero, with one warning. A run with `blobs=True`
        takes those too: an array `(n, ...)`, a dict of such arrays, or a list of n blobs.
        """
        with self._one_caller:
            job = self._job
            if not job.n_asked:
                raise RuntimeError("no points are waiting for values: call ask before each tell")
            told = as_told(job._engine.ask(job.n_asked), log_values, blobs, on_nan, job.convention)
            job.tell_asked(told.values, told.blobs)
        if told.n_invalid and not self._has_warned:
            self._has_warned = True
            warn_of_invalid_values(told.n_invalid)

    def extend(
        self,
        *,
        max_evals: Count | None = None,
        tol: float | None = None,
        n_eff: float | None = None,
        smallest_basin: float | None = None,
    ) -> None:
        """Change the goal, which can take a finished run further. What is not given stays."""
        with self._one_caller:
            engine = self._job._engine
            goal = with_changes(engine.data.goal, max_evals, tol, n_eff, smallest_basin)
            if goal.max_evals < engine.n_evals + self._job.n_asked:
                self._job.n_asked = 0
            engine.set_goal(goal)

    @takes_run_options
    def run(
        self,
        log_likelihood: LogDensity,
        *,
        max_evals: Count | None = None,
        tol: float | None = None,
        n_eff: float | None = None,
        smallest_basin: float | None = None,
        **options: Unpack[RunOptions],
    ) -> Posterior:
        """Ask and tell until `done`, with the options of `infer`. By default the goal stays.

        After an exception the run keeps every value that it was given, and can be run again. If
        `checkpoint` holds the same run at a later moment, it goes on from there.
        """
        checked = as_options(options)
        self.extend(max_evals=max_evals, tol=tol, n_eff=n_eff, smallest_basin=smallest_basin)
        with self._one_caller:
            job = self._job
            job.n_asked, budget = 0, job._engine.data.goal.max_evals
            return run_job(
                job,
                log_likelihood,
                checked,
                budget,
                self._result,
                convention=job.convention,
                partial=self,
            )

    def posterior(self) -> Posterior:
        """The result as it stands. It issues no warning: look at its `reliable`."""
        return self._job.posterior()

    def save(self, path: PathLike) -> None:
        """Write a file that `defer.load` gives this run back from, also between `ask` and `tell`.

        It serves as a checkpoint too. An existing file is replaced whole or not at all.
        """
        write_file(path, self._job.whole_record())

    def __repr__(self) -> str:
        engine = self._job._engine
        return (
            f"<Inference: {engine.stage}, {engine.n_evals:,} of {engine.data.goal.max_evals:,} "
            f"evaluations, log_z={engine.log_z:.4f}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            prior = cloudpickle.dumps(self._job._engine.prior)
        except Exception:
            # An exception that holds it must still get out of the user's own worker process.
            prior = pickle.dumps(None)
        write_record(stream := io.BytesIO(), self._job.whole_record())
        return unpickled_run, (stream.getvalue(), prior)

    def _result(self) -> Posterior:
        posterior = self.posterior()
        if not posterior.reliable:
            warn(posterior.message, ReliabilityWarning)
        return posterior


def with_changes(goal: Goal, max_evals: object, tol: object, n_eff: object, basin: object) -> Goal:
    def as_goal(name: str, value: object, most: float = math.inf) -> float:
        return as_number_above(name, value, 0, least=LEAST_GOAL, most=most)

    share = goal.smallest_basin if basin is None else as_goal("smallest_basin", basin)
    if share > 1:
        raise ValueError(f"smallest_basin is a share of the prior, so at most 1; got {basin!r}")
    return Goal(
        goal.max_evals if max_evals is None else as_count("max_evals", max_evals),
        goal.tol if tol is None else as_goal("tol", tol),
        goal.n_eff if n_eff is None else as_goal("n_eff", n_eff, MOST_N_EFF),
        share,
    )


def unpickled_run(data: bytes, prior: bytes) -> Inference:
    from .run.job import Job

    return Inference._of(Job.from_record(read_record(io.BytesIO(data)), pickle.loads(prior)))
