"""From the blocks of a journal to the data of a run."""

import contextlib

import numpy as np

from ..._basics.checks import as_count, as_flag
from ..._files.container import Record, Truncated
from ..._files.stored import Stored, from_record
from ..._running.blobs import Blobs
from ..run.data import Place, RunData
from ..run.ledger import Batch, Ledger
from .migrating import mark_restarts
from .plain import READERS, batches_from, blobs_from, goal_from, settings_from
from .writing import method_tag


def data_from(journal: Record) -> RunData:
    """Raises what `blaming` knows, if the journal is damaged."""
    settings, blocks = settings_from(journal), list(journal.blocks)
    batches: list[Batch] = []
    for block in blocks:
        if "told" in block.fields:
            fill(batches[-1], block.part("told"))
        if "rows" in block.fields:
            batches += batches_from(block.part("rows"), settings.prior)
    mark_restarts(batches)
    pending = batches.pop() if batches and np.isnan(batches[-1].log_likelihoods).any() else None
    if any(np.isnan(batch.log_likelihoods).any() for batch in batches):
        raise ValueError("its ledger lacks values")

    n_dim, n_unrecorded = settings.prior.n_dim, int(journal.fields["n_unrecorded"])
    latest = [journal, *(block for block in blocks if "goal" in block.fields)][-1]
    data = RunData(
        settings, goal_from(latest.fields["goal"]), Ledger(n_dim, batches, n_unrecorded), pending
    )
    data.has_ended = as_flag("has_ended", [journal, *blocks][-1].fields.get("has_ended", False))
    for name, read in READERS.items():
        if holders := [block for block in blocks if name in block.fields]:
            data.keep(read(holders[-1].part(name), n_dim))
    if (cache := cache_from(blocks, len(data.batches))) is not None:
        data.states |= cache[0]
        data.place = cache[1]
    elif latest is not journal:
        data.go_on_from_ledger()
    return data


def opens_as(journal: Record) -> str:
    if not (blocks := list(journal.blocks)):
        raise Truncated("it is truncated")
    return str(blocks[-1].fields["opens_as"])


def fill(batch: Batch, told: Record) -> None:
    rows = told.array("rows", np.int64, None)
    values = told.array("log_likelihoods", np.float64, len(rows))
    if not np.isnan(batch.log_likelihoods[rows]).all() or np.isposinf(values).any():
        raise ValueError("its ledger is malformed")
    batch.tell(rows, values)
    batch.blobs = Blobs.placed(batch.blobs, len(batch), rows, blobs_from(told, len(rows)))


def cache_from(blocks: list[Record], n_batches: int) -> tuple[dict[str, Stored], Place] | None:
    """None if it is missing, another method's, or unreadable."""
    stated = [block for block in blocks if "goal" in block.fields]
    with contextlib.suppress(ValueError, TypeError, LookupError, AttributeError):
        last = stated[-1].part("cache")
        if last.fields["method"] != method_tag():
            return None
        states: dict[str, Stored] = {}
        missing = set(last.fields["states"])
        for block in reversed(stated):
            if found := missing.intersection(block.fields["cache"]["fields"]):
                states |= {name: from_record(block.part("cache").part(name)) for name in found}
                missing -= found
            if not missing:
                start, goal = last.fields["place"]
                start = as_count("place", start, least=0, most=n_batches)
                return states, Place(start, goal and goal_from(goal))
    return None
