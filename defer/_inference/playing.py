"""Plays the steps' turns against the ledger, until one asks for points that it does not hold.

A fresh run and a resumed one go the same way. If the ledger holds other points than a step asks
for, as after another machine's rounding, the run goes on from the ledger's end.
"""

import logging
import sys
import zlib

import numpy as np
from scipy.special import ndtri

from .._basics.typing import Floats
from . import outline
from .ledger import Batch, Ledger
from .review import review
from .run_data import Place, RunData
from .steps.protocol import Context, Request, Reweighing, Step, Turn

logger = logging.getLogger("defer")


def name_of(step: Step) -> str:
    return step.__name__.rpartition(".")[2]


def step_named(name: str | None) -> Step | None:
    step: Step | None = sys.modules.get(f"{__package__}.steps.{name}")
    return step


class Player:
    """After an exception from a step, make a new one: the data are still whole."""

    def __init__(self, data: RunData) -> None:
        self._data = data
        self._seen = Ledger(data.ledger.n_dim, (), data.ledger.n_unrecorded)
        self._hints = ndtri(data.settings.hints.T.clip(1e-15, 1 - 1e-15))
        self._turn: Turn | None = None
        self._request: Request | Reweighing | None = None
        self._idle: set[str | None] = set()  # steps that have just asked for nothing
        self.context = self._new_context(None)

    def next_request(self) -> Request | Reweighing | None:
        """None while a batch waits for values, and once the run has ended."""
        data = self._data
        while data.place.n_batches <= len(data.ledger.batches) and not data.has_ended:
            if self._turn is None:
                self._begin_turn()
            elif self._request is None:
                self._end_turn()
            elif (n_seen := len(self._seen.batches)) < len(data.ledger.batches):
                if self._agrees_with(batch := data.ledger.batches[n_seen]):
                    self._seen.append(batch)
                    self._send(batch.values.copy())
            elif data.pending is None:
                return self._request
            elif self._agrees_with(data.pending):
                break
        return None

    def _new_context(self, step: str | None) -> Context:
        settings = self._data.settings
        # A stream a turn, so that there is no generator state to save.
        seed = [*settings.seed, self._seen.n_rows, zlib.crc32(str(step).encode())]
        return Context(
            self._seen,
            dict(self._data.notes),
            np.random.default_rng(seed),
            settings.prior.is_unbounded,
            settings.prior.is_periodic,
            self._hints,
            settings.batch_size,
            settings.criteria,
            not settings.prior.is_box,
            self._data.goal.n_eff > 0,
        )

    def _begin_turn(self) -> None:
        data = self._data
        for batch in data.ledger.batches[len(self._seen.batches) : data.place.n_batches]:
            self._seen.append(batch)
        if data.place.step is None:
            data.place = self._chosen_place()
        if data.place.step is None:
            if len(data.batches) > data.place.n_batches:
                data.go_on_from_ledger()
            else:
                data.has_ended = True
            return
        self.context = self._new_context(data.place.step)
        if (step := step_named(data.place.step)) is None:
            self._end_turn()
        else:
            self._turn = step.turn(self.context, data.place.n_allowed)
            self._send(None)

    def _chosen_place(self) -> Place:
        n_batches = self._data.place.n_batches
        for step, n_allowed in outline.offers(self.context, self._data.goal):
            if n_allowed >= 1 and name_of(step) not in self._idle:
                return Place(n_batches, name_of(step), int(n_allowed))
        return Place(n_batches)

    def _send(self, values: Floats | None) -> None:
        assert self._turn is not None
        try:
            self._request = next(self._turn) if values is None else self._turn.send(values)
        except StopIteration:
            self._request = None
        except np.linalg.LinAlgError as error:
            # Whatever a step leaves gives a valid estimate, so its failure costs only precision.
            logger.debug("a turn of %s failed: %s", self._data.place.step, error)
            self._request = None

    def _end_turn(self) -> None:
        data, n_batches = self._data, len(self._seen.batches)
        review(self.context)
        self._idle = self._idle | {data.place.step} if n_batches == data.place.n_batches else set()
        data.notes, data.place = dict(self.context.notes), Place(n_batches)
        self._turn = None

    def _agrees_with(self, batch: Batch) -> bool:
        """If not, the turn is given up."""
        request = self._request
        assert request is not None
        if isinstance(request, Reweighing):
            agrees = len(batch) == len(request.rows) and batch.series == request.series
        else:
            is_same = request.scores is batch.scores
            agrees = is_same or np.array_equal(request.scores, batch.scores, equal_nan=True)
        if not agrees:
            self._turn = None
            self._data.go_on_from_ledger()
        return agrees
