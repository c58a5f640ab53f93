"""Checkpoints of earlier format versions, as today's ledger.

Versions 1 and 2 held a former method's state, which is read as plain data.
Every point with a value in it becomes a row.
"""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._basics.box import as_names
from ..._basics.checks import as_count
from ..._basics.typing import Floats
from ..._files.container import Record
from ..._partition.approximation import Approximation
from ..._partition.cellwise import centres_of
from ..._partition.criteria import Criteria
from ..fit.cube import CubeTransform
from ..goal import Goal
from ..priors.prior import Prior
from ..run.data import RunData
from ..run.ledger import Batch, Kind, Ledger
from ..run.persistent import Partition, Report
from ..settings import PriorFacts, Settings
from .plain import partition_from, seed_from

PATCH_NODES = (np.polynomial.legendre.leggauss(12)[0] + 1) / 2


def mark_restarts(batches: list[Batch]) -> None:
    """In version 3, earlier draws stopped counting at two steps, which were known by name."""
    is_due, has_annealed = False, False
    for batch in batches:
        is_due |= batch.step == "shrink" or (batch.step == "anneal" and not has_annealed)
        if batch.is_measured and is_due:
            batch.kind, is_due, has_annealed = Kind.RESTART, False, batch.step == "anneal"


def data_from_former(record: Record) -> RunData:
    """It has no parameters yet: see `with_parameters`."""
    engine = record.part("engine")
    state, n_dim = tree_of(engine.part("state")), engine.arrays["hints"].shape[1]
    batches, partition = [], None
    if not np.isnan((loop := engine.part("loop")).arrays["values"]).all():
        partition = partition_from(loop, n_dim)
        batches += explored(partition)
    if "step" in engine.fields:
        step = tree_of(engine.part("step"))
        is_told = ~np.isnan(step["values"])
        name = "explore" if state["stage"] == "explore" else "former"
        batches.append(rows(name, step["scores"][:, is_told], step["values"][is_told]))
    batches += [*climbed(state), *patched(state), *drawn(state)]

    ledger = Ledger(n_dim, [batch for batch in batches if len(batch)])
    if any(batch.z.shape != (n_dim, len(batch)) for batch in batches):
        raise ValueError("its draws have the wrong shape")
    n_evals = as_count("n_evals", engine.fields["n_evals"])
    ledger = Ledger(n_dim, ledger.batches, n_evals - ledger.n_evals)
    data = RunData(settings_of(record, state), Goal(n_evals), ledger)
    data.keep(Report(engine.array("history", np.float64, None, 3)))
    if partition is not None:
        data.keep(partition)
    data.go_on_from_ledger()
    return data


def with_parameters(data: RunData, prior: Prior) -> None:
    """Work out what the former formats did not keep."""
    for batch in data.ledger.batches:
        if batch.parameters is None and not prior.is_box:
            parameters, has_mass = (
                np.zeros((len(batch), len(prior.support))),
                batch.values > -np.inf,
            )
            with np.errstate(all="ignore"):
                parameters[has_mass] = prior.parameters(batch.z.compress(has_mass, axis=1))
            batch.parameters = parameters


def settings_of(record: Record, state: Any) -> Settings:
    """Enough to recognise the run by."""
    engine, prior = record.part("engine"), record.part("prior")
    support, is_open = prior.array("support", np.float64, None, 2), state["warp"]["is_open"]
    none = np.zeros(len(support), bool)
    facts = PriorFacts(
        as_names(prior.fields["names"], len(support)),
        None,
        False,
        np.where(np.isinf(support), np.nan, support),  # an angle's range was left open
        prior.array("landmarks", np.float64, None, len(support)),
        state["reach"]["furthest"],
        is_open,
        np.zeros_like(is_open),
        none,
        none,
        none,
    )
    criteria, hints = Criteria(**engine.fields["criteria"]), engine.arrays["hints"]
    return Settings(
        facts, seed_from(engine.fields["seed"]), criteria, int(state["batch_size"]), hints, False
    )


def tree_of(record: Record) -> Any:
    """Nested dicts, with the arrays in place of their names."""

    def decode(value: Any) -> Any:
        match value:
            case {"array": name}:
                return record.arrays[name]
            case {"flags": name}:
                return record.arrays[name].astype(bool)
            case dict():
                return {key: decode(item) for key, item in value.items()}
            case list():
                return [decode(item) for item in value]
        return value

    return decode(record.fields["root"])


def rows(step: str, z: Floats, values: Floats) -> Batch:
    z, is_evaluation = np.ascontiguousarray(z), np.ones(len(values), bool)
    return Batch(step, Kind.CHOSEN, 0, z, None, np.array(values, np.float64), is_evaluation)


def explored(partition: Partition) -> list[Batch]:
    cells = Approximation._of(partition.snapshot[0], None, 0).cells()
    batches = [rows("explore", ndtri(centres_of(cells.lower, cells.upper).T), cells.log_density)]
    # The points of a step that a stage's end cut off have values, but no cells yet.
    waiting = partition.values[len(cells.lower) :]
    if (is_told := ~np.isnan(waiting)).any():
        blank = np.append(partition.values[: len(cells.lower)], np.full(len(waiting), np.nan))
        loop = replace(partition, values=blank).loop(Criteria(), np.random.PCG64(0))
        batches.append(rows("explore", ndtri(loop.ask(len(waiting))[is_told].T), waiting[is_told]))
    return batches


def climbed(state: Any) -> list[Batch]:
    """Of the climbs, only the highest point of each was kept, with the prior's density in."""
    if (climb := state["climb"]) is None:
        return []
    transform, batches = CubeTransform(climb["warp"]["is_open"]), []
    for laplace in (climb["modes"], climb["climbers"]):
        z = transform.inverse(laplace["centres"].T)
        batches.append(rows("former", z, laplace["values"] - transform.forward(z)[1]))
    return batches


def patched(state: Any) -> list[Batch]:
    patchwork = state.get("patchwork") or (state["measurement"] or {}).get("stand_in")
    if patchwork is None or "boxes" not in patchwork:
        return []
    lower, upper = patchwork["boxes"][:, :1], patchwork["boxes"][:, 1:]
    fractions = np.array(list(product(PATCH_NODES, repeat=lower.shape[2])))
    unit = (lower + fractions * (upper - lower)).reshape(-1, lower.shape[2])
    return [rows("former", ndtri(unit.T), patchwork["log_likelihoods"].ravel())]


def drawn(state: Any) -> list[Batch]:
    """The rounds of adapting, and then the measurement."""
    measured = [
        replace(
            rows("measure", draws["scores"], draws["log_likelihoods"]),
            kind=Kind.MEASURE,
            log_proposals=draws["log_proposals"],
            parameters=draws["points"],
        )
        for draws in (state["measurement"] or {"steps": []})["steps"]
    ]
    batches = []
    if state["adaptation"] is not None:
        pool, start = state["adaptation"]["pool"], 0
        for size in pool["sizes"].tolist():
            span = slice(start, start := start + size)
            batch = rows("fit", pool["scores"][:, span], pool["log_likelihoods"][span])
            # A later pass took the measurement in as a round.
            if not (measured and np.array_equal(batch.z[:, 0], measured[0].z[:, 0])):
                batches.append(
                    replace(batch, kind=Kind.LEARN, log_proposals=pool["log_proposals"][span])
                )
    for batch in (*batches, *measured):
        below, above = state["reach"]["current"][:, :, None]
        batch.is_evaluation = ((batch.z >= -below) & (batch.z <= above)).all(axis=0)
    return batches + measured
