"""A run of `infer` that can be saved, resumed and taken up again after an exception."""

import io
import pickle
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._basics.checks import as_count, as_number_above
from .._basics.typing import Count, Floats, LogDensity, OnNan, PathLike
from .._basics.warnings import ReliabilityWarning, warn
from .._files.container import Record, read_record, write_record
from .._running.checkpoint import OTHER_HINTS, OTHER_SEED, differences
from .._running.engine import OneCaller, RunState
from .._running.options import Workers, as_options
from .._running.runner import run_job
from .engine import Inference
from .results.findings import partition_of, posterior_of
from .results.posterior import Posterior

# A checkpoint recognises its prior by the parameters at these normal scores.
LANDMARK_SCORES = (-3.0, -1.0, 0.2, 1.5, 3.0)


class InferenceRun:
    """The work of `infer` so far: the `partial` of an exception that ended it."""

    def __init__(self, engine: Inference, is_seeded: bool = True) -> None:
        self._engine, self._is_seeded = engine, is_seeded
        self._one_caller = OneCaller("run")

    @property
    def n_evals(self) -> int:
        """The evaluations so far."""
        return self._engine.n_evals

    def posterior(self) -> Posterior:
        """The result as it stands."""
        return posterior_of(self._engine)

    def run(
        self,
        log_likelihood: LogDensity,
        *,
        max_evals: Count | None = None,
        tol: float | None = None,
        vectorized: bool = False,
        on_nan: OnNan = "raise",
        callback: Callable[[RunState], object] | None = None,
        max_time: float | None = None,
        workers: Workers = None,
        checkpoint: PathLike | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Go on, with the options of `infer`. By default `max_evals` and `tol` are as before."""
        options = as_options(
            {
                "vectorized": vectorized,
                "on_nan": on_nan,
                "callback": callback,
                "max_time": max_time,
                "workers": workers,
                "checkpoint": checkpoint,
                "progress": progress,
            }
        )
        budget = self._engine.max_evals if max_evals is None else as_count("max_evals", max_evals)
        goal = self._engine.tol if tol is None else as_number_above("tol", tol, 0)
        with self._one_caller:
            self._engine.set_goal(budget, goal)
            return run_job(self, log_likelihood, options, budget, self._result)

    def __repr__(self) -> str:
        engine = self._engine
        return (
            f"<run of infer: {engine.stage}, {engine.n_evals:,} of {engine.max_evals:,} "
            f"evaluations, log_z={engine.log_z:.4f}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        try:
            prior = cloudpickle.dumps(self._engine.prior)
        except Exception:
            # The exception that holds it must still get out of the user's own worker process.
            return type(None), ()
        write_record(stream := io.BytesIO(), self._engine.to_record())
        return unpickled_run, (stream.getvalue(), prior, self._engine.max_evals, self._engine.tol)

    def _result(self) -> Posterior:
        posterior = self.posterior()
        if not posterior.reliable:
            warn(posterior.message, ReliabilityWarning)
        return posterior

    # What follows makes it a Job of the running layer.

    def _state(self) -> RunState:
        engine = self._engine
        return RunState(engine.stage, engine.n_evals, engine.log_z, lambda: partition_of(engine))

    @cached_property
    def _prior_record(self) -> Record:
        prior = self._engine.prior
        # Shifted from axis to axis, so that a swap of two axes shows.
        scores = np.array([np.roll(LANDMARK_SCORES, axis) for axis in range(prior.n_dim)])
        with np.errstate(all="ignore"):
            arrays = {"support": prior.support, "landmarks": prior.parameters(scores)}
        return Record("prior", {"names": prior.names and list(prior.names)}, arrays)

    def _to_record(self) -> Record:
        return (
            Record("inference", {}, {})
            .with_part("engine", self._engine.to_record())
            .with_part("prior", self._prior_record)
            # For `load`, which has no prior to make it from.
            .with_part("posterior", self.posterior()._to_record())
        )

    def _saved_as(self, record: Record) -> Self:
        if record.kind != "inference":
            raise ValueError(f"it holds no run of `infer`, but is of kind {record.kind!r}")
        saved = type(self)(Inference.from_record(record.part("engine"), self._engine.prior))
        prior = record.part("prior")
        support = prior.array("support", np.float64, None, 2)
        landmarks = prior.array("landmarks", np.float64, None, len(support))
        arrays = {"support": support, "landmarks": landmarks}
        saved._prior_record = Record("prior", {"names": prior.fields["names"]}, arrays)
        return saved

    def _settings(self) -> dict[str, object]:
        return {
            "n_dim": len(self._engine.state.warp),
            "names": self._prior_record.fields["names"],
            "criteria": self._engine.criteria,
            "batch_size": self._engine.state.batch_size or None,
        }

    def _differences(self, saved: Self) -> list[str]:
        faults = differences(self._settings(), saved._settings())
        hints, saved_hints = self._engine.hints, saved._engine.hints
        if not is_same_prior(self._prior_record, saved._prior_record):
            faults.append("it has another prior")
        elif hints.shape != saved_hints.shape or (abs(hints - saved_hints) > 1e-9).any():
            faults.append(OTHER_HINTS)
        if self._engine.seed != saved._engine.seed and (self._is_seeded or self.n_evals > 0):
            faults.append(OTHER_SEED)
        return faults

    def _known_values(self) -> tuple[Floats, Floats]:
        if self.n_evals == 0:
            return np.empty((0, len(self._engine.prior.support))), np.empty(0)
        posterior = self.posterior()
        return posterior.points, posterior.log_likelihood

    def _adopt(self, saved: Self) -> None:
        saved._engine.set_goal(self._engine.max_evals, self._engine.tol)
        self._engine = saved._engine


def is_same_prior(here: Record, there: Record) -> bool:
    """But for the rounding of another machine, or another version of a quantile function."""
    ours, theirs = (
        np.concatenate([record.arrays["landmarks"], record.arrays["support"].T])
        for record in (here, there)
    )
    if ours.shape != theirs.shape:
        return False
    with np.errstate(all="ignore"):
        # By the distance from the prior's middle, since a narrow prior may lie far from zero.
        distances = abs(ours - here.arrays["landmarks"].mean(axis=0))
        tolerance = 1e-7 * np.nan_to_num(distances, posinf=0)
        return np.allclose(ours, theirs, 1e-15, tolerance, equal_nan=True)


def unpickled_run(data: bytes, prior: bytes, max_evals: int, tol: float) -> InferenceRun:
    engine = Inference.from_record(read_record(io.BytesIO(data)), pickle.loads(prior))
    engine.set_goal(max_evals, tol)
    return InferenceRun(engine)
