"""Priors from across scipy.stats, with data anywhere in them, against quadrature or a sum."""

import warnings

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, assume, given, reject, settings
from hypothesis import strategies as st
from scipy import special, stats

import defer
from defer._inference.priors.prior import as_prior

# Their densities take milliseconds a value, or their parameters are not numbers.
LEFT_OUT = {"levy_stable", "studentized_range", "kstwo", "ksone", "poisson_binom"}
SHAPES = st.sampled_from([0.3, 0.8, 1.0, 2.0, 3.0, 7.0, 20.0])
quick = settings(
    max_examples=12,
    derandomize=True,
    deadline=None,
    phases=[Phase.generate],  # shrinking whole runs takes minutes
    suppress_health_check=list(HealthCheck),
)


@st.composite
def laws(draw, kind):
    names = [n for n in dir(stats) if isinstance(getattr(stats, n), kind) and n not in LEFT_OUT]
    family = getattr(stats, draw(st.sampled_from(names)))
    with warnings.catch_warnings(action="ignore"):
        law = family(*(draw(SHAPES) for _ in range(family.numargs)), loc=draw(st.integers(-2, 2)))
        assume(not np.isnan(law.support()).any())
    return law


def place_of(law, score):
    """A value at this score, the prior's spread there, and the room. They only place the data."""
    try:
        prior = as_prior(law, None, True)
    except ValueError as error:
        assume("bound it" not in str(error))
        raise
    scores = np.array([[score - 0.1, score, score + 0.1, score / 2]])
    below, value, above, inward = prior.parameters(scores)[:, 0]
    if not np.isfinite([below, above]).all():
        reject()
    # The quadrature is local, so the likelihood must vanish at the bounds and in a far bulk.
    room = np.abs(prior.support - value).min() / 9
    return value, above - below, min(room, abs(value - inward) / 20) if abs(score) > 2 else room


def check_evidence(law, centre, width, log_z, seed):
    """A second axis, with a conjugate answer, keeps the problem from being a mere line."""

    def log_likelihood(x):
        with np.errstate(over="ignore"):
            return stats.norm.logpdf(x, [centre, 1], [width, 0.5]).sum(axis=1)

    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        posterior = defer.infer(
            log_likelihood, [law, stats.norm()], max_evals=3000, vectorized=True, rng=seed
        )
    miss = posterior.log_z - log_z - stats.norm.logpdf(1, 0, np.hypot(1, 0.5))
    assert abs(miss) < max(0.02, 5 * posterior.log_z_err) or not posterior.reliable
    return posterior


def check_continuous(law, score, sharpness, seed):
    centre, spread, room = place_of(law, score)
    width = min(spread / sharpness, room)
    # Out to a score of 6, as far as a run goes unled, such a peak is level even in floats.
    if abs(score) > 6 and abs(centre * place_of(law, np.sign(score) * 5.9)[0]) < 1e-5 * width**2:
        reject()
    grid = centre + width * np.linspace(-8.5, 8.5, 4001)
    with warnings.catch_warnings(action="ignore"):
        terms = law.logpdf(grid) + stats.norm.logpdf(grid, centre, width)
    if not (1e-7 * abs(centre) + 1e-100 < width < 1e100 and np.isfinite(terms).all()):
        reject()
    log_z = special.logsumexp(terms) + np.log(grid[1] - grid[0])
    return check_evidence(law, centre, width, log_z, seed)


def check_discrete(law, score, width, seed):
    centre, _, _ = place_of(law, score)
    values = centre + np.arange(-200, 201)
    with warnings.catch_warnings(action="ignore"):
        terms = law.logpmf(values) + stats.norm.logpdf(values, centre + 0.3, width)
    return check_evidence(law, centre + 0.3, width, special.logsumexp(terms), seed)


@quick
@given(laws(stats.rv_continuous), st.floats(-12, 12), st.floats(0.3, 30), st.integers(0, 99))
def test_no_confident_miss_under_a_continuous_prior(law, score, sharpness, seed):
    check_continuous(law, score, sharpness, seed)


@quick
@given(laws(stats.rv_discrete), st.floats(-7, 7), st.floats(0.2, 5), st.integers(0, 99))
def test_no_confident_miss_under_a_discrete_prior(law, score, width, seed):
    check_discrete(law, score, width, seed)


@pytest.mark.parametrize(
    ("law", "score"),
    [
        (stats.foldnorm(1.5), 10),
        (stats.exponnorm(2), 12),
        (stats.truncate(stats.Normal(), lb=9), 1),
        (stats.vonmises(50), -9),
    ],
)
def test_priors_whose_own_quantiles_fail_need_no_flag(law, score):
    assert check_continuous(law, score, 3, 0).reliable
