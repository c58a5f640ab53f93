"""Plays the outline's rounds against the ledger, until one asks for points that it does not hold.

A fresh run and a resumed one go the same way. If the ledger holds other points than a round asks
for, as after another machine's rounding, the run goes on from the ledger's end.
"""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from .. import outline
from ..state import RunState
from .data import Place, RunData
from .ledger import Batch, Ledger
from .requests import Asking, Context, Request

logger = logging.getLogger("defer")


class Replay:
    """After an exception from a round, make a new one: the data are still whole."""

    def __init__(self, data: RunData) -> None:
        self._data = data
        self._seen = Ledger(data.ledger.n_dim, (), data.ledger.n_unrecorded)
        self._round: Asking[RunState | None] | None = None
        self._request: Request | None = None

    def next_request(self) -> Request | None:
        """None while a batch waits for values, and once the run has ended."""
        data = self._data
        while data.place.n_batches <= len(data.ledger.batches) and not data.has_ended:
            if self._round is None:
                self._begin_round()
            elif (n_seen := len(self._seen.batches)) < len(data.ledger.batches):
                if self._agrees_with(batch := data.ledger.batches[n_seen]):
                    self._seen.append(batch)
                    self._send(batch.values.copy())
            elif data.pending is None:
                return self._request
            elif self._agrees_with(data.pending):
                break
        return None

    def _begin_round(self) -> None:
        data = self._data
        for batch in data.ledger.batches[len(self._seen.batches) : data.place.n_batches]:
            self._seen.append(batch)
        goal = data.place.goal or data.goal
        data.place = data.place._replace(goal=goal)
        # A stream a round, so that there is no generator state to save.
        rng = np.random.default_rng([*data.settings.seed, self._seen.n_rows])
        context = Context(self._seen, data.settings, rng, self._publish, self._report)
        self._round = outline.next_round(data.recall(RunState), context, goal)
        self._send(None)

    def _send(self, values: Floats | None) -> None:
        data = self._data
        assert self._round is not None
        try:
            self._request = next(self._round) if values is None else self._round.send(values)
        except StopIteration as stop:
            self._end_round(stop.value)
        except (np.linalg.LinAlgError, OverflowError) as error:
            # Whatever a round leaves gives a valid estimate, so its failure costs only precision.
            logger.debug("a round failed: %s", error)
            had_state = data.states.pop(RunState.__name__, None) is not None
            self._end_round(None, had_state or len(self._seen.batches) > data.place.n_batches)

    def _end_round(self, state: RunState | None, goes_on: bool = False) -> None:
        data, n_batches = self._data, len(self._seen.batches)
        is_over = state is None and not goes_on and data.place.goal == data.goal
        self._round, data.place = None, Place(n_batches)
        if state is not None:
            data.keep(state)
        elif is_over and n_batches < len(data.batches):
            data.go_on_from_ledger()
        else:
            data.has_ended = is_over

    def _agrees_with(self, batch: Batch) -> bool:
        """If not, the round is given up."""
        assert self._request is not None
        z = self._request.z
        if not (agrees := z is batch.z or np.array_equal(z, batch.z, equal_nan=True)):
            self._round = None
            self._data.go_on_from_ledger()
        return agrees

    def _publish(self, state: Stored) -> None:
        """Not while replaying: the data then hold something later."""
        if len(self._seen.batches) == len(self._data.ledger.batches):
            self._data.keep(state)

    def _report(self, log_z: float | None = None, error: float = math.nan, **fields: Any) -> None:
        report = self._data.report
        if log_z is not None:
            fields["history"] = report.history_with(self._seen.n_evals, log_z, error)
        self._publish(replace(report, **fields))
