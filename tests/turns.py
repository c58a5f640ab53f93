"""Plays one step by itself, from a fit that is given."""

from dataclasses import replace

import numpy as np
from scipy import special

from defer._inference.ledger import Batch, Ledger
from defer._inference.proposals.fitted import Fitted
from defer._inference.proposals.mixture import Mixture
from defer._inference.proposals.modes import Sites
from defer._inference.proposals.space import Warp
from defer._inference.search.modes import Modes
from defer._inference.search.probe import Probe
from defer._inference.steps.protocol import Context, Reweighing


def normals(means, sd):
    """Round and equal, in the cube's own coordinates."""
    n, n_dim = np.shape(means)
    scales = np.tile(sd * np.eye(n_dim), (n, 1, 1))
    return Mixture(Warp(np.zeros(n_dim, bool)), np.full(n, 1 / n), np.array(means) - 0.5, scales)


def context_with(mixture, efficiency=0.2, group=None):
    n_dim, no = mixture.n_dim, np.zeros(mixture.n_dim, bool)
    context = Context(Ledger(n_dim), {}, np.random.default_rng(0), no, no, np.empty((n_dim, 0)), 0)
    context.keep(Fitted((mixture,), 0.0, group, efficiency))
    sites = Sites(mixture.means, np.zeros(len(mixture)), mixture.scales)
    context.keep(replace(Modes.none(Probe(context, 0).chart), sites=sites))
    return context


def play(step, context, log_density, n_allowed):
    """One turn. Returns its reweighing, if it made one."""
    turn, values, reweighing = step.turn(context, n_allowed), None, None
    with np.errstate(all="ignore"):
        while True:
            try:
                request = turn.send(values)
            except StopIteration:
                return reweighing
            if isinstance(request, Reweighing):
                reweighing = request
                continue
            values = log_density(special.ndtr(request.scores.T))
            values[(abs(request.scores) > 7).any(axis=0)] = -np.inf
            labels = step.__name__.rpartition(".")[2], request.kind, request.series
            is_new = np.ones(len(values), bool)
            context.ledger.append(
                Batch(*labels, request.scores, request.log_proposals, values, is_new)
            )
