"""A run of `infer` as the running layer and files see it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._basics.checks import as_count
from ..._basics.typing import Floats, RngLike
from ..._files.container import JOURNAL, Record
from ..._partition.approximation import Approximation
from ..._partition.criteria import Criteria
from ..._running.blobs import Blobs
from ..._running.checkpoint import OTHER_SEED
from ..._running.engine import RunState
from ..._running.function import Convention
from ..goal import Goal
from ..hints import centred_on, read_hints
from ..priors.prior import Prior, as_prior
from ..priors.product import ProductPrior
from ..results.findings import partition_of, posterior_of
from ..results.posterior import Posterior
from ..saving.migrating import data_from_former, with_parameters
from ..saving.reading import data_from
from ..saving.writing import Bookmark, blocks_of, bookmark_of, head_of
from ..settings import PriorFacts, Settings
from .data import RunData
from .engine import Engine
from .ledger import Ledger
from .persistent import Partition


class Job:
    def __init__(self, engine: Engine, is_seeded: bool = True) -> None:
        self._engine, self._is_seeded = engine, is_seeded
        self.n_asked = 0  # points that the user has asked for, and not yet told
        self.takes_saved_start = False  # a checkpoint's seed and hints, whatever its own are

    @classmethod
    def start(
        cls,
        prior: Prior,
        goal: Goal,
        rng: RngLike,
        criteria: Criteria,
        batch_size: int,
        hints: Any,
        has_blobs: bool,
    ) -> Self:
        points, warm = read_hints(hints, prior := centred_on(hints, prior))
        seed = tuple(np.random.default_rng(rng).bit_generator.random_raw(4).tolist())
        settings = Settings(
            PriorFacts.of(prior), seed, criteria, batch_size, points, has_blobs, warm
        )
        return cls(Engine(RunData(settings, goal, Ledger(prior.n_dim)), prior), rng is not None)

    @classmethod
    def from_record(cls, record: Record, prior: Prior | None) -> Self:
        if record.kind not in (JOURNAL, "inference"):
            raise ValueError(f"it holds no run of `infer`, but is of kind {record.kind!r}")
        data = data_from(record) if record.kind == JOURNAL else data_from_former(record)
        self = cls(Engine(data, prior))
        *_, last = record, *record.blocks
        self.n_asked = as_count("n_asked", last.fields.get("n_asked", 0), least=0)
        return self

    def supply_prior(self, given: Any) -> None:
        """The user's prior for a loaded run. None will do for a box, which the file holds whole."""
        data = self._engine.data
        facts = data.settings.prior
        if given is None and not facts.is_box:
            return
        if given is None:
            given = [low if low == high else (low, high) for low, high in facts.support.tolist()]
        try:
            prior = as_prior(given, facts.n_dim, None)
            if prior.names is None and facts.names is not None:
                prior = as_prior(given, facts.n_dim, None, facts.names)
            if facts.periodic_columns.any():
                names = None if isinstance(given, Mapping) else facts.names
                periodic = np.flatnonzero(facts.periodic_columns).tolist()
                prior = as_prior(given, facts.n_dim, None, names, periodic)
        except ValueError as error:
            raise ValueError(f"it has another prior: {error}") from error
        places = facts.flat_places  # they came from the hints, which are not given again
        if places is not None and isinstance(prior, ProductPrior):
            prior = prior.placed_at(places) if len(places) == len(prior.support) else prior
        here = replace(data.settings, prior=PriorFacts.of(prior))
        if faults := here.differences(data.settings):
            raise ValueError("; ".join(faults))
        self._go_on_with(data, here, prior)

    @property
    def convention(self) -> Convention:
        prior, has_blobs = self._engine.prior, self._engine.data.settings.has_blobs
        layout = None if prior is None else prior.layout
        return Convention(blobs=has_blobs, layout=layout, keeps_slopes=True)

    def is_done(self) -> bool:
        engine = self._engine
        # A batch may prove to hold no point that can be evaluated.
        return engine.is_finished or (engine.prior is not None and not len(engine.ask(1)))

    def tell_asked(self, values: Floats, blobs: Blobs | None) -> None:
        n_before = self._engine.n_evals
        try:
            self._engine.tell(values, blobs)
        finally:
            self.n_asked -= self._engine.n_evals - n_before

    def posterior(self) -> Posterior:
        return posterior_of(self._engine.data, self._engine.prior)

    def whole_record(self) -> Record:
        data, prior = self._engine.data, self._engine.prior
        blocks = blocks_of(data, prior, None, "inference")
        asked = (replace(b, fields=b.fields | {"n_asked": self.n_asked}) for b in blocks)
        return replace(head_of(data), blocks=asked)

    def _go_on_with(self, data: RunData, settings: Settings, prior: Prior | None) -> None:
        data.settings = replace(
            settings, seed=data.settings.seed, hints=data.settings.hints, warm=data.settings.warm
        )
        if prior is not None:
            with_parameters(data, prior)
        self._engine = Engine(data, prior)

    # What follows makes it a GrowingJob of the running layer.

    def _state(self) -> RunState:
        engine, data = self._engine, self._engine.data
        progress = None
        if data.goal.can_end_early:
            towards = max(data.report.progress, engine.n_evals / data.goal.max_evals)
            progress = 1.0 if data.is_finished else min(towards, 0.99)
        figures = engine.stage, engine.n_evals, engine.log_z
        return RunState(*figures, self._partition, progress, engine.data.report.is_measured)

    def _partition(self) -> Approximation:
        data = self._engine.data
        if (partition := data.recall(Partition)) is None:
            return self.posterior().approximation
        return partition_of(partition, data.settings.prior)

    def _to_record(self) -> Record:
        return head_of(self._engine.data)

    def _bookmark(self) -> Bookmark:
        return bookmark_of(self._engine.data)

    def _blocks_since(self, bookmark: Bookmark | None) -> Iterator[Record]:
        return blocks_of(self._engine.data, self._engine.prior, bookmark, "posterior")

    def _has_head_of(self, saved: Self) -> bool:
        return self._engine.data.settings.prior.has_same_flags(saved._engine.data.settings.prior)

    def _saved_as(self, record: Record) -> Self:
        return self.from_record(record, None)

    def _differences(self, saved: Self) -> list[str]:
        here, there = self._engine.data.settings, saved._engine.data.settings
        if self.takes_saved_start:
            here = replace(here, seed=there.seed, hints=there.hints)
        faults = here.differences(there)
        if here.seed != there.seed and (self._is_seeded or self._engine.n_evals > 0):
            faults.append(OTHER_SEED)
        return faults

    def _known_values(self) -> tuple[Floats, Floats]:
        data = self._engine.data
        if self._engine.n_evals == 0:
            return np.empty((0, len(data.settings.prior.support))), np.empty(0)
        posterior = self.posterior()
        return posterior.points, posterior.log_likelihood

    def _adopt(self, saved: Self) -> None:
        data, prior = self._engine.data, self._engine.prior
        self._go_on_with(saved._engine.data, data.settings, prior)
        self._engine.set_goal(data.goal)
