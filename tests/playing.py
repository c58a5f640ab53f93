"""Play a step's turns on a vectorised log density over the unit cube, with no engine."""

import numpy as np
from scipy.special import ndtr

from defer._inference.ledger import Batch, Ledger
from defer._inference.steps.protocol import Context


def new_context(n_dim, seed=0, batch_size=0, unbounded=(), periodic=()):
    axes = np.arange(n_dim)
    flags = np.isin(axes, unbounded), np.isin(axes, periodic)
    rng = np.random.default_rng(seed)
    return Context(Ledger(n_dim), {}, rng, *flags, np.empty((n_dim, 0)), batch_size)


def play(asking, context, log_density):
    values = None
    while True:
        try:
            request = asking.send(values)
        except StopIteration as stop:
            return stop.value
        scores, kind, log_proposals, series = request[:4]
        assert np.isfinite(scores).all()
        values = np.asarray(log_density(ndtr(scores.T)), float)
        is_evaluation = np.ones(len(values), bool)
        batch = Batch("step", kind, series, scores, log_proposals, values, is_evaluation)
        context.ledger.append(batch)


def take_turns(step, context, log_density, n_total, n_allowed=5000):
    """Until the step has no more work, or has spent about `n_total`."""
    ledger, n_before = context.ledger, context.ledger.n_rows
    while step.has_work(context) and ledger.n_rows - n_before < n_total:
        n_rows = ledger.n_rows
        play(step.turn(context, n_allowed), context, log_density)
        assert ledger.n_rows - n_rows <= n_allowed
        if ledger.n_rows == n_rows:
            return
