"""Grows the partition, a step a turn. It finds mass in few dimensions, and follows hints."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtr, ndtri

from ..._core.calling import ZERO_DENSITY_LIMIT
from ..._core.grid import DIMENSION_LIMIT
from ..._core.loop import Loop
from ..lasting import Partition, Report, unit_loop
from .protocol import Context, Request, Turn

STAGE = "explore"
# Steps widen as the partition grows, since each costs a call of every prior.
WIDTH_SHARE, WIDTHS = 0.1, (16, 256)

# Replaying the loop for every step would cost the square of its size.
live_loops: WeakKeyDictionary[Partition, tuple[Loop, np.random.PCG64]] = WeakKeyDictionary()


def has_work(context: Context) -> bool:
    """A partition that lags behind the ledger would ask for points a second time."""
    partition = context.recall(Partition)
    n_known = 0 if partition is None else partition.n_evals
    return context.n_dim <= DIMENSION_LIMIT and n_known == context.ledger.spent_by("explore")


def turn(context: Context, n_allowed: int) -> Turn:
    loop, stream = loop_of(context)
    stream.state = np.random.PCG64(context.rng.integers(2**62)).state
    loop.widen(max(context.batch_size, int(np.clip(WIDTH_SHARE * loop.n_evals, *WIDTHS))))
    if not len(points := loop.ask(n_allowed)):
        return
    values = yield Request(ndtri(points.T), goes_far=True)
    loop.tell(np.where(values > ZERO_DENSITY_LIMIT, values, -np.inf))
    context.keep(partition := Partition(**loop.state()))
    live_loops[partition] = loop, stream
    report = context.recall(Report) or Report()
    if not context.ledger.spent_by("fit"):
        history = report.history_with(context.ledger.n_evals, loop.log_z)
        context.keep(replace(report, history=history))


def loop_of(context: Context) -> tuple[Loop, np.random.PCG64]:
    partition, stream = context.recall(Partition), np.random.PCG64(0)
    if partition is not None:
        return live_loops.pop(partition, None) or (partition.loop(context.criteria, stream), stream)
    loop = unit_loop(context.n_dim, context.criteria, stream)
    loop.hint(np.ascontiguousarray(ndtr(context.hints.T)))
    return loop, stream
