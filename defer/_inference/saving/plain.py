"""The persistent parts of a journal, each to and from a Record. None names a method's class."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._basics.box import as_names
from ..._basics.checks import as_count, as_flag
from ..._density.model import Model
from ..._files.container import JOURNAL, Record
from ..._files.stored import Stored
from ..._partition.criteria import Criteria
from ..._running.blobs import Blobs
from ..goal import Goal
from ..priors.base import Earlier
from ..run.ledger import N_REPLICATES, Batch, Kind, joined
from ..run.persistent import Partition, Regions, Report
from ..settings import PriorFacts, Settings, WarmStart

FLAGS = "is_unbounded", "is_periodic", "periodic_columns", "discrete_columns", "vector_columns"


def settings_record(settings: Settings) -> Record:
    prior = settings.prior
    fields = {
        "names": prior.names,
        "free_names": prior.free_names,
        "is_box": bool(prior.is_box),
        "seed": settings.seed,
        "criteria": dataclasses.asdict(settings.criteria),
        "batch_size": settings.batch_size,
        "has_blobs": settings.has_blobs,
    }
    arrays = {name: getattr(prior, name) for name in ("support", "landmarks", "furthest_scores")}
    arrays |= {name: getattr(prior, name).astype(np.int8) for name in FLAGS}
    if prior.edges is not None and prior.derived_columns is not None:
        arrays |= {"edges": prior.edges, "derived_columns": prior.derived_columns.astype(np.int8)}
    if prior.ordered_columns is not None:
        arrays["ordered_columns"] = prior.ordered_columns.astype(np.int8)
    if prior.flat_places is not None:
        arrays["flat_places"] = prior.flat_places
    fields["has_flat"] = prior.has_flat
    record = Record(JOURNAL, fields, arrays | {"hints": settings.hints})
    if settings.warm is not None:
        record = record.with_part("warm", state_record(settings.warm))
    for number, (columns, model) in enumerate(prior.earlier):
        part = model.to_record()
        part.arrays["columns"] = columns
        record = record.with_part(f"earlier_{number}", part)
    return record


def earlier_from(record: Record, n_columns: int) -> tuple[Earlier, ...]:
    found: list[Earlier] = []
    while (name := f"earlier_{len(found)}") in record.fields:
        model = Model.from_record(part := record.part(name))
        columns = part.array("columns", np.int64, len(model.parameters.own))
        if not ((columns >= 0) & (columns < n_columns)).all():
            raise ValueError("its prior has a density of columns that do not exist")
        found.append(Earlier(columns, model))
    return tuple(found)


def settings_from(record: Record) -> Settings:
    fields, support = record.fields, record.array("support", np.float64, None, 2)
    furthest = record.array("furthest_scores", np.float64, 2, None)
    n_dim, n_columns = furthest.shape[1], len(support)
    sizes = n_dim, n_dim, n_columns, n_columns, n_columns
    prior = PriorFacts(
        as_names(fields["names"], n_columns),
        as_names(fields["free_names"], n_dim),
        as_flag("is_box", fields["is_box"]),
        support,
        record.array("landmarks", np.float64, None, n_columns),
        furthest,
        *(record.array(name, np.int8, n) != 0 for name, n in zip(FLAGS, sizes, strict=True)),
    )
    if "edges" in record.arrays:
        edges = record.array("edges", np.float64, n_columns, 2)
        is_derived = record.array("derived_columns", np.int8, n_columns) != 0
        prior = dataclasses.replace(prior, edges=edges, derived_columns=is_derived)
    if "ordered_columns" in record.arrays:
        is_ordered = record.array("ordered_columns", np.int8, n_columns) != 0
        prior = dataclasses.replace(prior, ordered_columns=is_ordered)
    if "flat_places" in record.arrays:
        places = record.array("flat_places", np.float64, n_columns, 2)
        prior = dataclasses.replace(prior, flat_places=places)
    has_flat = as_flag("has_flat", fields.get("has_flat", False))
    return Settings(
        dataclasses.replace(prior, earlier=earlier_from(record, n_columns), has_flat=has_flat),
        seed_from(fields["seed"]),
        Criteria(**fields["criteria"]),
        as_count("batch_size", fields["batch_size"], least=0),
        record.array("hints", np.float64, None, n_dim),
        as_flag("has_blobs", fields["has_blobs"]),
        warm_from(record.part("warm"), n_dim) if "warm" in fields else None,
    )


def warm_from(record: Record, n_dim: int) -> WarmStart:
    z = record.array("z", np.float64, n_dim, None)
    log_weights, values = (
        record.array(name, np.float64, z.shape[1]) for name in ("log_weights", "values")
    )
    if not z.size or not np.isfinite(z).all() or not np.isfinite(log_weights).all():
        raise ValueError("its warm start is malformed")
    return WarmStart(z, log_weights, values, as_flag("is_searched", record.fields["is_searched"]))


def seed_from(words: Any) -> tuple[int, ...]:
    return tuple(as_count("seed", word, least=0, most=2**64) for word in words)


def goal_from(fields: Any) -> Goal:
    return Goal(
        as_count("max_evals", fields["max_evals"]),
        float(fields["tol"]),
        float(fields["n_eff"]),
        float(fields.get("smallest_basin", 0)),
    )


def rows_record(batches: Sequence[Batch]) -> Record:
    whole, steps = joined(batches), list(dict.fromkeys(batch.step for batch in batches))
    table = [
        (
            len(batch),
            steps.index(batch.step),
            batch.kind,
            batch.stage,
            batch.log_proposals is not None,
        )
        for batch in batches
    ]
    proposals = [batch.log_proposals for batch in batches if batch.log_proposals is not None]
    arrays: dict[str, Any] = {
        "batches": np.array(table, np.int64),
        "scores": whole.z,
        "log_likelihoods": whole.log_likelihoods,
        "is_evaluation": whole.is_evaluation.view(np.int8),
        "log_proposals": np.concatenate([np.empty(0), *proposals]),
    }
    for name in ("parameters", "log_corrections", "log_priors"):
        if (column := getattr(whole, name)) is not None:
            arrays[name] = column
    return with_blobs(Record("rows", {"steps": steps}, arrays), whole.blobs)


def with_blobs(record: Record, blobs: Blobs | None) -> Record:
    return record if blobs is None else record.with_part("blobs", blobs.to_record())


def blobs_from(record: Record, n: int) -> Blobs | None:
    blobs = Blobs.from_record(record.part("blobs")) if "blobs" in record.fields else None
    if blobs is not None and len(blobs) != n:
        raise ValueError("its blobs do not match its rows")
    return blobs


def batches_from(record: Record, prior: PriorFacts) -> list[Batch]:
    table = record.array("batches", np.int64, None, 5)
    n = int(table[:, 0].sum())

    def optional(name: str) -> Any:
        return record.array(name, np.float64, n) if name in record.arrays else None

    whole = Batch(
        "",
        Kind.CHOSEN,
        0,
        record.array("scores", np.float64, prior.n_dim, n),
        None,
        record.array("log_likelihoods", np.float64, n),
        record.array("is_evaluation", np.int8, n) != 0,
        None if prior.is_box else record.array("parameters", np.float64, n, len(prior.support)),
        optional("log_corrections"),
        optional("log_priors"),
        blobs_from(record, n),
    )
    proposals = record.array("log_proposals", np.float64, int(table[:, 0] @ (table[:, 4] != 0)))
    if np.isposinf(whole.log_likelihoods).any() or (table[:, 0] < 0).any():
        raise ValueError("its ledger is malformed")
    batches, start = [], 0
    for size, step, kind, stage, is_drawn in table.tolist():
        if kind >= Kind.MEASURE and (size % N_REPLICATES or not is_drawn):
            raise ValueError("its measuring draws are malformed")
        batch = whole.take(slice(start, start := start + size))
        batch.step, batch.kind, batch.stage = str(record.fields["steps"][step]), Kind(kind), stage
        if is_drawn:
            batch.log_proposals, proposals = proposals[:size], proposals[size:]
        batches.append(batch)
    return batches


def state_record(state: Stored) -> Record:
    """For a persistent state. Numbers are arrays, since JSON has no infinity."""
    values = {each.name: getattr(state, each.name) for each in dataclasses.fields(state)}
    fields = {name: value for name, value in values.items() if isinstance(value, bool)}
    arrays = {name: np.asarray(value) for name, value in values.items() if name not in fields}
    return Record(type(state).__name__.lower(), fields, arrays)


def partition_from(record: Record, n_dim: int) -> Partition:
    partition = Partition(
        record.array("values", np.float64, None),
        record.array("divided", np.int32, None),
        record.array("chosen", np.int32, None),
        record.array("hints", np.float64, None, n_dim),
        record.array("counters", np.int64, None),
    )
    if not partition.n_evals or not partition.snapshot:  # replaying it checks it
        raise ValueError("its partition is empty")
    return partition


def regions_from(record: Record, n_dim: int) -> Regions:
    weights = record.array("weights", np.float64, None)
    scales = record.array("scales", np.float64, len(weights), n_dim, n_dim)
    if not (0 < len(weights) < 2**15 and (np.diagonal(scales, axis1=1, axis2=2) > 0).all()):
        raise ValueError("its regions are malformed")
    means = record.array("means", np.float64, len(weights), n_dim)
    return Regions(weights, means, scales, record.array("turns", np.float64, n_dim))


def report_from(record: Record, n_dim: int) -> Report:
    """An entry that is missing takes its default, so later releases can add some."""
    values: dict[str, Any] = {"history": record.array("history", np.float64, None, 3)}
    for name, default in vars(Report()).items():
        if isinstance(default, bool):
            values[name] = as_flag(name, record.fields.get(name, default))
        elif isinstance(default, float) and name in record.arrays:
            values[name] = float(record.array(name, np.float64))
    if not 0 <= values.get("smallest_basin", 1) <= 1 or math.isnan(values.get("unseen_error", 0)):
        raise ValueError("its report is malformed")
    return Report(**values)


READERS = {
    "partition": partition_from,
    "regions": regions_from,
    "report": report_from,
}
