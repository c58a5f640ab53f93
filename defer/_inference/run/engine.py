"""A run of `infer` as an engine: it asks for points, and is told their log likelihoods."""

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Flags, Floats
from ..._running.blobs import Blobs
from ..goal import Goal
from ..priors.prior import Prior, box_parameters
from ..priors.reach import Reach
from .data import Place, RunData
from .ledger import Batch
from .replay import Replay
from .requests import Request

NO_PRIOR = (
    "this run was loaded without its prior, which is code and so not in the file. "
    "Load it with defer.load(path, prior=prior)."
)


class Engine:
    """How a batch is cut up, and the order in which its values arrive, never change the result."""

    def __init__(self, data: RunData, prior: Prior | None) -> None:
        self.data, self.prior = data, prior
        self._replay: Replay | None = None
        self._reach, self._n_reached = Reach.start(data.settings.prior.furthest_scores), 0
        if (warm := data.settings.warm) is not None:  # its first draws count, so none may be cut
            self._reach = self._reach.beyond(np.quantile(warm.z, [0.02, 0.98], axis=1).T)
        self._some_blobs = next((b.blobs for b in data.batches if b.blobs is not None), None)
        self.n_evals = data.n_evals

    def set_goal(self, goal: Goal) -> None:
        """A goal beyond what has been reached extends the run."""
        data, place = self.data, self.data.place
        if goal == data.goal:
            return
        data.goal, data.has_ended = goal, False
        # A round keeps the goal that it began with, unless it has no values yet or cannot end.
        if place.goal is not None and place.n_batches == len(data.batches):
            data.place, self._replay = place._replace(goal=None), None
        elif place.goal is not None and goal.max_evals < place.goal.max_evals:
            data.place, self._replay = Place(len(data.batches)), None

    @property
    def stage(self) -> str:
        """Of the latest batch."""
        if (batch := self.data.pending) is None and not self.data.ledger.batches:
            return "explore"
        batch = self.data.ledger.batches[-1] if batch is None else batch
        return "measure" if batch.is_measured else "adapt" if batch.step == "learn" else "explore"

    @property
    def log_z(self) -> float:
        return self.data.report.log_z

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
            return box_parameters(data.settings.prior.support, batch.z[:, rows])
        return batch.parameters[rows]

    def tell(self, values: Floats, blobs: Blobs | None = None) -> None:
        """Values for the first points that lack one. NaN leaves a point unevaluated."""
        batch, rows = self.data.pending, self._untold()[: len(values)]
        assert batch is not None
        if blobs is not None:
            blobs.check_like(self._some_blobs)
            self._some_blobs = batch.blobs = Blobs.placed(batch.blobs, len(batch), rows, blobs)
        batch.tell(rows, values)
        self.n_evals += int(np.count_nonzero(~np.isnan(values)))
        self._close_batch_if_told()

    def _untold(self) -> NDArray[np.intp]:
        assert self.data.pending is not None
        return np.isnan(self.data.pending.log_likelihoods).nonzero()[0]

    def _play(self) -> Request | None:
        replay = self._replay or Replay(self.data)
        self._replay = None  # until it is known to have come through
        with np.errstate(all="ignore"):
            request = replay.next_request()
        self._replay = replay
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
        z = np.ascontiguousarray(request.z)
        with np.errstate(all="ignore"):
            for batch in self.data.ledger.batches[self._n_reached :]:
                self._reach = self._reach.extended(batch.z, batch.values)
            self._n_reached = len(self.data.ledger.batches)
            is_wanted = self._reach.holds(z) | request.goes_far
            held = z if is_wanted.all() else z.compress(is_wanted, axis=1)
            parameters = spread(found := prior.parameters(held), is_wanted)
            if not (is_usable := prior.is_usable(found)).all():
                is_wanted[is_wanted] = is_usable
                held, found = held.compress(is_usable, axis=1), found[is_usable]
            corrections = prior.log_correction(held, found)
        corrections = None if corrections is None else spread(corrections, is_wanted)
        values = np.where(is_wanted, np.nan, -np.inf)
        labels = request.step, request.kind, request.stage
        return Batch(*labels, z, request.log_proposals, values, is_wanted, parameters, corrections)


def spread(rows: Floats, is_given: Flags) -> Floats:
    """With rows of zeros between."""
    whole = np.zeros((len(is_given), *rows.shape[1:]))
    whole[slice(None) if len(rows) == len(whole) else is_given] = rows
    return whole
