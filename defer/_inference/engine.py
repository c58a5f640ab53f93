"""A run of `infer` as an engine: it asks for points, and is told their log likelihoods."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._running.blobs import Blobs
from .goal import Goal
from .lasting import Report
from .ledger import Batch, Kind
from .playing import Player, step_named
from .priors.prior import Prior, box_parameters
from .priors.reach import Reach
from .run_data import INHERITING, Place, RunData
from .steps.protocol import Request, Reweighing

NO_PRIOR = (
    "this run was loaded without its prior, which is code and so not in the file. "
    "Load it with defer.load(path, prior=prior)."
)


class Engine:
    """How a batch is cut up, and the order in which its values arrive, never change the result."""

    def __init__(self, data: RunData, prior: Prior | None) -> None:
        self.data, self.prior = data, prior
        self._player: Player | None = None
        self._reach, self._n_reached = Reach.start(data.settings.prior.furthest_scores), 0
        self._some_blobs = next((b.blobs for b in data.batches if b.blobs is not None), None)
        self.n_evals = data.n_evals

    def set_goal(self, goal: Goal) -> None:
        """A goal beyond what has been reached extends the run."""
        data = self.data
        if goal != data.goal:
            data.goal, data.has_ended = goal, False
            if data.place.n_batches == len(data.batches) and data.place.step != INHERITING:
                data.place, self._player = Place(data.place.n_batches), None

    @property
    def stage(self) -> str:
        """Of the latest batch."""
        batches = (
            self.data.ledger.batches[-1:] if self.data.pending is None else [self.data.pending]
        )
        step = step_named(batches[0].step) if batches else None
        return "explore" if step is None else step.STAGE

    @property
    def log_z(self) -> float:
        report = self._player.context.recall(Report) if self._player else self.data.recall(Report)
        return -math.inf if report is None else report.log_z

    @property
    def is_between_steps(self) -> bool:
        return self.data.pending is None

    @property
    def is_finished(self) -> bool:
        if self.data.pending is None:
            self._play()
        return self.data.has_ended or self.n_evals >= self.data.goal.max_evals

    def ask(self, max_points: int) -> Floats:
        """The first points of the batch that have no value yet, in the user's parameters."""
        data = self.data
        while data.pending is None and self.n_evals < data.goal.max_evals:
            if (request := self._play()) is None:
                break
            data.pending = self._batch_for(request)
            self._close_batch_if_told()
        if (batch := data.pending) is None:
            return np.empty((0, len(data.settings.prior.support)))
        rows = self._untold()[: min(max_points, max(data.goal.max_evals - self.n_evals, 0))]
        if batch.parameters is None:
            return box_parameters(data.settings.prior.support, batch.scores[:, rows])
        return batch.parameters[rows]

    def tell(self, values: Floats, blobs: Blobs | None = None) -> None:
        """Values for the first points that lack one. NaN leaves a point unevaluated."""
        batch, rows = self.data.pending, self._untold()[: len(values)]
        assert batch is not None
        if blobs is not None:
            blobs.check_like(self._some_blobs)
            self._some_blobs = batch.blobs = Blobs.placed(batch.blobs, len(batch), rows, blobs)
        batch.log_likelihoods[rows] = values
        self.n_evals += int(np.count_nonzero(~np.isnan(values)))
        self._close_batch_if_told()

    def _untold(self) -> NDArray[np.intp]:
        assert self.data.pending is not None
        return np.flatnonzero(np.isnan(self.data.pending.log_likelihoods))

    def _play(self) -> Request | None:
        player = self._player or Player(self.data)
        self._player = None  # until it is known to have come through
        with np.errstate(all="ignore"):
            while isinstance(request := player.next_request(), Reweighing):
                self.data.ledger.append(self._copies_for(request))
        self._player = player
        return request

    def _close_batch_if_told(self) -> None:
        if (batch := self.data.pending) is not None and not len(self._untold()):
            if self.data.settings.prior.is_box:
                batch.parameters = None
            self.data.ledger.append(batch)
            self.data.pending = None
            self._play()

    def _batch_for(self, request: Request) -> Batch:
        if (prior := self.prior) is None:
            raise RuntimeError(NO_PRIOR)
        scores, step = np.ascontiguousarray(request.scores), str(self.data.place.step)
        parameters = np.zeros((scores.shape[1], len(prior.support)))
        with np.errstate(all="ignore"):
            for batch in self.data.ledger.batches[self._n_reached :]:
                self._reach = self._reach.extended(batch.scores, batch.values)
            self._n_reached = len(self.data.ledger.batches)
            is_wanted = self._reach.holds(scores) | request.goes_far
            parameters[is_wanted] = prior.parameters(scores.compress(is_wanted, axis=1))
            is_wanted[is_wanted] = prior.is_usable(parameters[is_wanted])
            corrections = None
            found = prior.log_correction(scores.compress(is_wanted, axis=1), parameters[is_wanted])
        if found is not None:
            (corrections := np.zeros(len(parameters)))[is_wanted] = found
        values = np.where(is_wanted, np.nan, -np.inf)
        labels = step, request.kind, request.series
        return Batch(
            *labels, scores, request.log_proposals, values, is_wanted, parameters, corrections
        )

    def _copies_for(self, request: Reweighing) -> Batch:
        """The copies state the proposal density that gives them their weights."""
        copies = self.data.ledger.copies_of(request.rows)
        has_weight = (request.log_weights > -math.inf) & (copies.values > -math.inf)
        log_proposals = np.where(has_weight, copies.values - request.log_weights, np.inf)
        step = str(self.data.place.step)
        return replace(
            copies, step=step, kind=Kind.MEASURE, series=request.series, log_proposals=log_proposals
        )
