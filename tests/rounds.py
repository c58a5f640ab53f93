"""Plays a part of the method on a vectorised log density over the unit cube, with no engine."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from defer._families.mixture import NormalMixture
from defer._inference.fit.cube import CubeTransform
from defer._inference.fit.folding import Folding
from defer._inference.fit.laplace import KnownModes, Laplace
from defer._inference.fit.parts import Part
from defer._inference.priors.prior import as_prior
from defer._inference.run.ledger import Batch, Ledger
from defer._inference.run.requests import Context
from defer._inference.search.searching import Search, searched
from defer._inference.search.seeders.hints import Hints
from defer._inference.search.seeders.prior_draws import PriorDraws
from defer._inference.settings import PriorFacts, Settings
from defer._partition.criteria import DEFAULT_CRITERIA


def new_context(n_dim, seed=0, unbounded=(), periodic=(), hints=()):
    axes, facts = np.arange(n_dim), PriorFacts.of(as_prior([(0, 1)] * n_dim, None, None))
    facts = replace(
        facts, is_unbounded=np.isin(axes, unbounded), is_periodic=np.isin(axes, periodic)
    )
    settings = Settings(facts, (0,), DEFAULT_CRITERIA, 0, np.reshape(hints, (-1, n_dim)), False)
    rng = np.random.default_rng(seed)
    return Context(Ledger(n_dim), settings, rng, lambda _: None, lambda *_, **__: None)


@np.errstate(all="ignore")
def play(asking, context, log_density):
    values = None
    while True:
        try:
            step, z, kind, log_proposals, stage, _ = asking.send(values)
        except StopIteration as stop:
            return stop.value
        assert np.isfinite(z).all()
        values = np.where((abs(z) < 37).all(axis=0), log_density(ndtr(z.T)), -np.inf)
        is_evaluation = np.ones(len(values), bool)
        context.ledger.append(Batch(step, kind, stage, z, log_proposals, values, is_evaluation))


def search_with(context, *seeders):
    """It has only these seeders, and looks for no period and no symmetry."""
    search = Search.start(context)
    symmetry = replace(search.symmetry, n_tested=99, has_swaps=True, tested_value=np.inf)
    accounts = tuple(replace(search.accounts[0], seeder=each) for each in seeders)
    return replace(search, accounts=accounts, symmetry=symmetry, knows_periods=True)


def go_on(search, context, log_density, n_total, n_allowed=5000):
    """Until it has no more to do, or has spent about `n_total`."""
    ledger, n_before = context.ledger, context.ledger.n_rows
    while (n_rows := ledger.n_rows) - n_before < n_total:
        search = play(searched(search, context, n_allowed, n_allowed), context, log_density)
        assert ledger.n_rows - n_rows <= n_allowed
        if ledger.n_rows == n_rows:
            break
    return search


def drawn_and_climbed(log_density, n_dim, n_total, *more, n_allowed=5000, seed=0):
    context = new_context(n_dim, seed)
    return go_on(
        search_with(context, PriorDraws(), *more), context, log_density, n_total, n_allowed
    ), context


def hinted(log_density, hints, *more, n_total=100_000, n_allowed=20_000, **options):
    context = new_context(np.shape(hints)[-1], hints=hints, **options)
    return go_on(
        search_with(context, Hints(), *more), context, log_density, n_total, n_allowed
    ), context


def normals(means, sd):
    """Round and equal, in the cube's own coordinates."""
    n, n_dim = np.shape(means)
    scales = np.tile(sd * np.eye(n_dim), (n, 1, 1))
    family = NormalMixture(np.full(n, 1 / n), np.array(means) - 0.5, scales)
    return Part(CubeTransform(np.zeros(n_dim, bool)), family)


def modes_at(means, sd, log_density, group=None):
    family = normals(means, sd).family
    folding, no = Folding.none(family.n_dim), np.zeros(family.n_dim, bool)
    if group is not None:
        folding = Folding(np.array(group), ndtri(means[0]), np.full(family.n_dim, 3 * sd))
    laplace = Laplace(family.means, log_density(np.array(means, float)), family.scales)
    return KnownModes(laplace, folding, no, no)
