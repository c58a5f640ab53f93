"""A run as the blocks of a journal: all of it, or what is new since a bookmark."""

import dataclasses
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._files.container import Record
from ..._files.stored import Stored, to_record
from ..priors.prior import Prior
from ..run.data import RunData
from ..run.ledger import Batch
from ..run.persistent import PERSISTENT
from .plain import rows_record, settings_record, state_record, with_blobs

# A block's rows are copied to be written, so this bounds the memory that a write needs.
BLOCK_NUMBERS = 2**19


class Bookmark(NamedTuple):
    n_batches: int  # with the pending one
    was_untold: NDArray[np.intp]  # rows of that one
    states: dict[str, Stored]


@cache
def method_tag() -> str:
    """It changes with any of the method's code, whose caches then count as another's."""
    package, checksum = Path(__file__).parents[2], 0
    for folder in "_families", "_learning", "_inference":
        for path in sorted((package / folder).rglob("*.py")):
            checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"{checksum:08x}"


def bookmark_of(data: RunData) -> Bookmark:
    values = np.empty(0) if data.pending is None else data.pending.log_likelihoods
    return Bookmark(len(data.batches), np.flatnonzero(np.isnan(values)), dict(data.states))


def head_of(data: RunData) -> Record:
    record = settings_record(data.settings)
    record.fields.update(goal=dataclasses.asdict(data.goal), n_unrecorded=data.ledger.n_unrecorded)
    return record


def blocks_of(
    data: RunData, prior: Prior | None, since: Bookmark | None, opens_as: str
) -> Iterator[Record]:
    """The last block has the states, so those of any whole block are never ahead of the ledger."""
    batches = data.batches
    since = since or Bookmark(0, np.empty(0, np.intp), {})
    block = Record("ledger", {"opens_as": opens_as}, {})
    if len(since.was_untold):
        block = block.with_part("told", told_record(batches[since.n_batches - 1], since.was_untold))
    for number, group in enumerate(grouped(batches[since.n_batches :], data)):
        if number > 0:
            yield block
            block = Record("ledger", {"opens_as": opens_as}, {})
        block = block.with_part("rows", rows_record([to_store(b, data, prior) for b in group]))
    yield with_states(block, data, since.states)


def grouped(batches: list[Batch], data: RunData) -> Iterator[list[Batch]]:
    group: list[Batch] = []
    n_numbers, width = 0, data.ledger.n_dim + len(data.settings.prior.support)
    for batch in batches:
        group.append(batch)
        if (n_numbers := n_numbers + width * len(batch)) >= BLOCK_NUMBERS:
            yield group
            group, n_numbers = [], 0
    if group:
        yield group


def to_store(batch: Batch, data: RunData, prior: Prior | None) -> Batch:
    """With what a result needs of the prior, unless the support says it all."""
    if data.settings.prior.is_box:
        return replace(batch, parameters=None)
    if prior is None or batch.log_priors is not None or batch.parameters is None:
        return batch
    has_mass, log_priors = batch.log_likelihoods != -np.inf, np.zeros(len(batch))
    with np.errstate(all="ignore"):
        if (found := prior.log_density(batch.parameters[has_mass])) is None:
            return batch
    log_priors[has_mass] = found
    return replace(batch, log_priors=log_priors)


def told_record(batch: Batch, was_untold: NDArray[np.intp]) -> Record:
    rows = was_untold[~np.isnan(batch.log_likelihoods[was_untold])]
    arrays = {"rows": rows.astype(np.int64), "log_likelihoods": batch.log_likelihoods[rows]}
    blobs = None if batch.blobs is None else batch.blobs.take(rows)
    return with_blobs(Record("told", {}, arrays), blobs)


def with_states(block: Record, data: RunData, written: dict[str, Stored]) -> Record:
    cached = [name for name, state in data.states.items() if not isinstance(state, PERSISTENT)]
    place = data.place.n_batches, data.place.goal and dataclasses.asdict(data.place.goal)
    cache = Record("cache", {"method": method_tag(), "place": place, "states": cached}, {})
    for name, state in data.states.items():
        if state is written.get(name):
            continue
        if name in cached:
            cache = cache.with_part(name, to_record(state))
        else:
            block = block.with_part(name.lower(), state_record(state))
    block.fields.update(goal=dataclasses.asdict(data.goal), has_ended=data.has_ended)
    return block.with_part("cache", cache)
