"""A run of `infer` as an engine: it asks for points, and is told their log likelihoods."""

import dataclasses
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._basics.typing import Floats
from .._core.grid import CELL_LIMIT
from .._core.loop import Loop
from .._files.container import Record
from .._files.stored import Stored, from_record, to_record
from .._files.streams import stream_fields, stream_from_fields
from .._partition.criteria import Criteria
from .measuring import N_SEQUENCES
from .priors.prior import Prior
from .priors.reach import Reach
from .proposals.sobol import SobolSequences, shifted_sobol
from .proposals.space import Points, Warp
from .results.diagnostics import Verdict, assess
from .stages import ADAPT, CLIMB, EXPLORE, MEASURE, MIRROR, PATCH, PROBE, State

# Steps of the partition are widened with the budget, since each costs a call of every prior.
EVALS_PER_EXPLORING_POINT = 1000
# With a `tol`, the first pass is planned for this many evaluations a dimension, or at least this.
FIRST_PASS = 5000, 20_000
PASS_GROWTH = 4
# A `tol` ends no run before it has this many draws for the posterior.
LEAST_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Step(Stored):
    scores: Floats  # (D, n)
    points: Floats  # (n, parameters)
    values: Floats  # NaN until told; -inf from the start beyond the reach


class Inference:
    """How a step is cut up, and the order in which its values arrive, never change the result."""

    def __init__(
        self, prior: Prior, seed: list[int], criteria: Criteria, batch_size: int, hints: Floats
    ) -> None:
        """The hints are in the unit cube."""
        self.prior, self.seed, self.criteria, self.hints = prior, seed, criteria, hints
        self.max_evals, self.tol = 0, 0.0
        self.n_evals = self._n_steps = 0
        self.history: list[tuple[float, float, float]] = []  # evaluations, log Z, error
        reach = Reach.start(prior.n_dim, prior.furthest_scores)
        self.state = State(EXPLORE, 0, 0, 0, batch_size, Warp(prior.is_unbounded), reach)
        self._start_loop(np.random.PCG64(seed))
        self.loop.hint(hints)
        self._step: Step | None = None

    def _start_loop(self, stream: np.random.PCG64) -> None:
        n_dim = len(self.state.warp)
        self.loop = Loop(np.zeros(n_dim), np.ones(n_dim), self.criteria, 0, stream, True)
        self._stream = stream
        self._sobol: SobolSequences | None = None
        self._assessed: tuple[object, Verdict] | None = None

    def set_goal(self, max_evals: int, tol: float | None) -> None:
        """A goal beyond what has been reached extends the run."""
        self.max_evals, self.tol = max_evals, tol or 0.0
        if self.n_evals == 0:
            first_pass = max(FIRST_PASS[0] * len(self.state.warp), FIRST_PASS[1])
            self.state = self.state.in_new_pass(0, min(max_evals, first_pass) if tol else max_evals)

    @property
    def stage(self) -> str:
        if self.state.stage in (CLIMB, PROBE):
            return ADAPT if self.state.is_adapting else EXPLORE
        return ADAPT if self.state.stage in (MIRROR, PATCH) else self.state.stage

    @property
    def log_z(self) -> float:
        return self.history[-1][1] if self.history else -math.inf

    @property
    def is_between_steps(self) -> bool:
        return self._step is None

    @property
    def is_finished(self) -> bool:
        if self._step is not None or self.state.stage != MEASURE:
            return self.n_evals >= self.max_evals
        return self.max_evals - self.n_evals < N_SEQUENCES or self.has_met_tol()

    def has_met_tol(self) -> bool:
        measurement = self.state.measurement
        if measurement is None or not measurement.scatter < self.tol:
            return False
        if measurement.n_draws < LEAST_DRAWS and self.max_evals - self.n_evals >= N_SEQUENCES:
            return False
        verdict = self.verdict()
        return verdict.log_z_err < self.tol and not verdict.faults

    def verdict(self) -> Verdict:
        """Of the measurement, which must have mass."""
        state = self.state
        if self._assessed is None or self._assessed[0] is not state:
            with np.errstate(all="ignore"):
                self._assessed = state, assess(state, self.n_evals)
        return self._assessed[1]

    def ask(self, max_points: int) -> Floats:
        """The first points of the step that have no value yet, in the user's parameters."""
        self._end_step_if_told()
        while self._step is None:
            if self.is_finished:
                return np.empty((0, len(self.prior.support)))
            with np.errstate(all="ignore"):
                self._begin_step()
            self._end_step_if_told()
        return self._step.points[np.flatnonzero(np.isnan(self._step.values))[:max_points]]

    def tell(self, values: Floats) -> None:
        """Values for the first points that lack one. NaN leaves a point unevaluated."""
        assert self._step is not None
        self._step.values[np.flatnonzero(np.isnan(self._step.values))[: len(values)]] = values
        self.n_evals += int(np.count_nonzero(~np.isnan(values)))
        self._end_step_if_told()

    def _rng(self, purpose: int) -> np.random.Generator:
        # A stream a step, so that there is no generator state to save.
        return np.random.default_rng([*self.seed, self._n_steps, purpose])

    def _begin_step(self) -> None:
        while (points := self._next_points()) is None:
            self.state = self._next_stage()
        scores, reach = points.scores, self.state.reach
        is_wanted = reach.holds(scores) | (self.state.stage == EXPLORE)
        parameters = np.zeros((len(points), len(self.prior.support)))
        parameters[is_wanted] = self.prior.parameters(scores.compress(is_wanted, axis=1))
        if (has_failed := ~np.isfinite(parameters).all(axis=1)).any():
            self.state = replace(self.state, reach=reach.short_of(scores[:, has_failed]))
        self._step = Step(scores, parameters, np.where(is_wanted & ~has_failed, np.nan, -np.inf))

    def _next_points(self) -> Points | None:
        """None at the end of a stage."""
        state, n_evals, n_columns = self.state, self.n_evals, len(self.state.warp) + 1
        if state.stage == EXPLORE:
            goes_on = self.loop.log_z == -math.inf or not state.can_sample(n_evals)
            n_left = (state.pass_end if goes_on else state.stage_end) - n_evals
            if n_left <= 0:
                return None
            planned = (state.pass_end - state.pass_start) // EVALS_PER_EXPLORING_POINT
            self.loop.widen(max(state.batch_size, min(max(planned, 16), 256)))
            return Points(ndtri(self.loop.ask(min(n_left, CELL_LIMIT)).T))
        if state.stage == CLIMB:
            assert state.climb is not None
            points = None if state.climb.is_finished else state.climb.points()
            return points if points and n_evals + len(points) <= state.climbing_end() else None
        if state.stage == PROBE:
            assert state.probes is not None
            return Points.from_warped(state.probes.centres.T, state.warp)
        if state.stage == ADAPT:
            assert state.adaptation is not None
            if state.adaptation.is_finished:
                return None
            rng = self._rng(0)
            uniforms = shifted_sobol(state.adaptation.round_size, n_columns, rng)
            return state.adaptation.proposal.draw(uniforms, rng)
        if state.stage == MIRROR:
            points = None if state.symmetry is None else state.symmetry.points()
            return points if points and state.can_sample(n_evals + len(points)) else None
        if state.stage == PATCH:
            return None if state.patchwork is None else state.patchwork.points() or None
        assert state.measurement is not None
        if (length := state.measuring_step(n_evals)) <= 0:
            return None
        if self._sobol is None or self._sobol.seed != state.measurement.seed:
            self._sobol = SobolSequences(N_SEQUENCES, n_columns, state.measurement.seed)
        uniforms = self._sobol.read(state.measurement.length, length)
        return state.measurement.proposal.draw_to_measure(uniforms, self._rng(4))

    def _next_stage(self) -> State:
        state, n_evals = self.state, self.n_evals
        if state.stage == EXPLORE and state.can_sample(n_evals):
            return state.climbing(n_evals, self.loop.snapshot()[0], self.hints, self._rng(3))
        if state.stage == CLIMB and state.is_adapting:
            return state.adapting_again()
        if state.stage == CLIMB:
            return state.adapting(n_evals, self.loop.snapshot()[0])
        if state.stage == ADAPT:
            return state.mirroring()
        if state.stage == MIRROR:
            return state.patching(n_evals)
        if state.stage == PATCH:
            return state.measuring(int(self._rng(1).integers(2**62)))
        # The pass is over, and the goal lies beyond it.
        if state.stage == EXPLORE or self._is_worth_another_pass():
            end = max(PASS_GROWTH * n_evals, FIRST_PASS[1]) if self.tol else self.max_evals
            return state.in_new_pass(n_evals, min(end, self.max_evals))
        end = 2 * n_evals if self.tol else self.max_evals
        return replace(state, pass_end=min(end, self.max_evals))

    def _is_worth_another_pass(self) -> bool:
        """Otherwise the measurement just goes on."""
        assert self.state.measurement is not None
        if self.max_evals < 2 * self.n_evals:
            return False
        if not self.tol or not self.state.measurement.has_mass:
            return True
        return bool(self.verdict().faults) or self.verdict().log_z_err > 1.5 * self.tol

    def _end_step_if_told(self) -> None:
        step = self._step
        if step is None or np.isnan(step.values).any():
            return
        with np.errstate(all="ignore"):
            state = self._absorbed(step)
            self.state = replace(state, reach=state.reach.extended(step.scores, step.values))
            self._step, self._n_steps = None, self._n_steps + 1
            self._record_history()

    def _absorbed(self, step: Step) -> State:
        state, points = self.state, Points(step.scores)
        if state.stage == EXPLORE:
            self.loop.tell(step.values)
            return state
        if state.stage == CLIMB:
            assert state.climb is not None
            n_left = state.climbing_end() - self.n_evals
            return replace(
                state, climb=state.climb.absorb(points, step.values, n_left, self._rng(3))
            )
        if state.stage == PROBE:
            return state.after_probing(step.values)
        if state.stage == ADAPT:
            assert state.adaptation is not None
            adaptation = state.adaptation.absorb(points, step.values, self._rng(2))
            return replace(state, adaptation=adaptation).after_round(self.n_evals)
        if state.stage == MIRROR:
            assert state.symmetry is not None
            return replace(state, symmetry=state.symmetry.absorb(step.values))
        if state.stage == PATCH:
            assert state.patchwork is not None
            return replace(state, patchwork=state.patchwork.absorb(step.values, state.batch_size))
        assert state.measurement is not None
        measurement = state.measurement.added(step.scores, step.points, step.values)
        return replace(state, measurement=measurement)

    def _record_history(self) -> None:
        state, log_z, error = self.state, self.loop.log_z, math.nan
        if state.measurement is not None and state.measurement.steps:
            log_z, error = state.measurement.log_z, state.measurement.scatter
        elif state.adaptation is not None and (pool := state.adaptation.pool).has_mass:
            log_z = pool.log_z
        # The last row is always the latest; the others are kept 2% apart.
        if len(self.history) > 1 and self.history[-1][0] < 1.02 * self.history[-2][0]:
            self.history.pop()
        self.history.append((self.n_evals, log_z, error))

    def to_record(self) -> Record:
        fields = {
            "seed": self.seed,
            "criteria": dataclasses.asdict(self.criteria),
            "pcg64": stream_fields(self._stream),
            "n_evals": self.n_evals,
            "n_steps": self._n_steps,
        }
        arrays = {"hints": self.hints, "history": np.array(self.history).reshape(-1, 3)}
        record = Record("engine", fields, arrays).with_part("state", to_record(self.state))
        record = record.with_part("loop", Record("loop", {}, self.loop.state()))
        return record if self._step is None else record.with_part("step", to_record(self._step))

    @classmethod
    def from_record(cls, record: Record, prior: Prior) -> "Inference":
        """It needs a `set_goal` before it goes on."""
        self, fields = cls.__new__(cls), record.fields
        self.prior, self.seed = prior, [int(word) for word in fields["seed"]]
        self.criteria = Criteria(**fields["criteria"])
        self.max_evals, self.tol = 0, 0.0
        self.n_evals, self._n_steps = int(fields["n_evals"]), int(fields["n_steps"])
        self.state = from_record(record.part("state"))
        self.hints = record.array("hints", np.float64, None, len(self.state.warp))
        self.history = [tuple(row) for row in record.array("history", np.float64, None, 3).tolist()]
        self._start_loop(stream_from_fields(fields["pcg64"]))
        self.loop.restore(**record.part("loop").arrays)
        self._step = from_record(record.part("step")) if "step" in fields else None
        return self
