"""Each kind of prior through whole runs. Every evidence has a closed form."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import defer

DATA, SD = np.array([0.3, 0.6]), 0.05
COV = np.array([[1.0, 1.0], [1.0, 2.0]])
CENTRES = np.random.default_rng(0).normal(size=(2, 40))


def peak(x):
    return -0.5 * (((x[..., :2] - DATA) / SD) ** 2).sum(axis=-1) - np.log(2 * np.pi * SD**2)


def convolved(mean, cov):
    return stats.multivariate_normal(mean, cov + SD**2 * np.eye(2)).logpdf(DATA)


class Hierarchy:
    """a ~ N(0, 1) and b ~ N(a, 1)."""

    def logpdf(self, x):
        return -0.5 * (x[..., 0] ** 2 + (x[..., 1] - x[..., 0]) ** 2) - np.log(2 * np.pi)

    def rvs(self, size=1):
        return stats.norm.rvs(size=(size, 2)).cumsum(axis=1)


class Wedge:
    """Uniform on 0 < 2a < b < 2, whose edge passes through the peak."""

    def logpdf(self, x):
        return np.where((x[:, 0] > 0) & (2 * x[:, 0] < x[:, 1]) & (x[:, 1] < 2), 0.0, -np.inf)

    def rvs(self, size, random_state):
        return np.sort(random_state.random((size, 2))) * [1, 2]


def in_place(cube):
    cube[0] *= 2


def with_derived(u):
    a, b = 2 * u[..., 0] - 1, 2 * u[..., 1] - 1
    return {"a": a, "b": b, "inverse": 1 / b, "logs": np.log(a[..., None] - np.linspace(0, 1, 200))}


def split_at_one_half(u):
    is_second = u[0] >= 0.5
    return [special.ndtri(2 * u[0] - is_second) + is_second, special.ndtri(u[1])]


def student_evidence(df):
    """A t is a normal whose precision has a gamma distribution."""
    precision = stats.gamma(df / 2, scale=2 / df)
    return np.log(precision.expect(np.vectorize(lambda w: np.exp(convolved([0, 0], COV / w)))))


def cases():
    kde, counts = stats.gaussian_kde(CENTRES), np.arange(40) * 0.02
    kernels = [convolved(centre, kde.covariance) for centre in CENTRES.T]
    masses = stats.poisson(12).pmf(np.arange(40))
    return {
        "vector": (stats.norm([0, 1], [1, 2]), convolved([0, 1], np.diag([1, 4]))),
        "normal": ({("a", "b"): stats.multivariate_normal([0, 0], COV)}, convolved([0, 0], COV)),
        "t": (stats.multivariate_t([0, 0], COV, df=3), student_evidence(3)),
        # The flat density is 2, where the third weight is positive.
        "dirichlet": (stats.dirichlet(np.ones(3)), np.log(2 * special.ndtr(0.1 / SD / 2**0.5))),
        "ordered": (defer.ordered((-1, 2), 2), np.log(2 / 9)),
        "discrete": (
            [stats.rv_discrete(values=(counts, masses / masses.sum())), (0, 1), 7.0],
            np.log(masses @ stats.norm.pdf(counts, DATA[0], SD)),
        ),
        "kde": (kde, special.logsumexp(kernels) - np.log(40)),
        "sampled": (Hierarchy(), convolved([0, 0], COV)),
        "sampled with an edge": (Wedge(), np.log(0.5)),
        "many fixed": ([(0, 1)] * 2 + [1.0] * 200, 0),
        "in place": (in_place, -np.log(2)),
        "derived": (with_derived, -np.log(4)),
        "split": (
            split_at_one_half,
            np.logaddexp(convolved([0, 0], np.eye(2)), convolved([1, 0], np.eye(2))) - np.log(2),
        ),
    }


CASES = cases()
OPTIONS = {"n_dim": 2, "max_evals": 4000, "rng": 0}


def assert_same(first, second):
    assert first.log_z == second.log_z
    assert first.names == second.names
    assert_array_equal(first.points, second.points)
    assert_array_equal(first.log_prior, second.log_prior)


@pytest.mark.parametrize("kind", CASES)
def test_the_evidence_is_right_and_survives_files_and_ask_and_tell(kind, tmp_path):
    prior, log_z = CASES[kind]
    whole = defer.infer(peak, prior, vectorized=True, **OPTIONS)
    assert whole.log_z == pytest.approx(log_z, abs=4 * whole.log_z_err + 1e-3)
    assert whole.log_z_err < max(0.03, 1.5 / whole.n_eff**0.5)  # that of plain Monte Carlo
    assert_allclose(whole.log_likelihood, peak(whole.points), atol=1e-9)
    whole.save(tmp_path / "result.defer")
    assert_same(defer.load(tmp_path / "result.defer"), whole)

    run = defer.Inference(prior, **OPTIONS)
    while run.n_evals < 1500:
        run.tell(peak(run.ask(300)))
    pickle.loads(pickle.dumps(run)).save(path := tmp_path / "run.defer")
    assert_same(defer.infer(peak, prior, vectorized=True, checkpoint=path, **OPTIONS), whole)


def test_workers_need_nothing_of_the_prior():
    prior = {"pair": Hierarchy(), "count": stats.poisson(3), "phase": stats.vonmises(1)}

    def by_name(p):
        return stats.norm.logpdf(p["pair"], [0.3, 0.6], 0.3).sum(axis=1) - p["count"]

    options = {"by_name": True, "vectorized": True, "periodic": "phase", "max_evals": 6000}
    alone = defer.infer(by_name, prior, rng=0, **options)
    assert_same(defer.infer(by_name, prior, rng=0, workers=2, **options), alone)
    pair = stats.multivariate_normal([0, 0], COV + 0.09 * np.eye(2)).logpdf(DATA)
    assert alone.log_z == pytest.approx(pair + 3 * (np.exp(-1) - 1), abs=4 * alone.log_z_err)


def test_the_likelihood_never_sees_a_point_where_a_sampled_prior_is_zero():
    def guarded(x):
        assert (Wedge().logpdf(x) == 0).all()
        return peak(x)

    assert_array_equal(defer.infer(guarded, Wedge(), vectorized=True, **OPTIONS).log_prior, 0)


def test_an_unknown_number_of_trials():
    counts = np.random.default_rng(3).binomial(30, 0.5, 20)
    trials = np.arange(counts.max(), 200)
    terms = np.log(special.comb(trials[:, None], counts)).sum(axis=1)
    terms += special.betaln(counts.sum() + 1, 20 * trials - counts.sum() + 1)
    posterior = defer.infer(
        lambda x: stats.binom.logpmf(counts, x[:, :1], x[:, 1:]).sum(axis=1),
        [stats.randint(1, 200), (0, 1)],
        vectorized=True,
        max_evals=20_000,
        rng=0,
    )
    log_z = special.logsumexp(terms) - np.log(199)
    assert posterior.log_z == pytest.approx(log_z, abs=4 * posterior.log_z_err)
    assert posterior.mean()[0] == pytest.approx(special.softmax(terms) @ trials, rel=0.03)


@pytest.mark.parametrize("vagueness", [1e-3, 1e-4])
def test_a_vague_inverse_gamma_that_overflows_on_half_its_mass_or_more(vagueness):
    y, prior = np.random.default_rng(1).normal(0, 2, 20), stats.invgamma(vagueness, scale=vagueness)

    def log_likelihood(x):
        return stats.norm.logpdf(y, 0, np.sqrt(x)).sum(axis=-1)

    evidence, _ = integrate.quad(
        lambda v: np.exp(log_likelihood(v)) * prior.pdf(v), 0.1, 200, epsabs=0, points=[3]
    )
    posterior = defer.infer(log_likelihood, prior, vectorized=True, max_evals=3000, rng=0)
    assert posterior.log_z == pytest.approx(np.log(evidence), abs=0.01)


@pytest.mark.parametrize("prior", [stats.invgamma(1e-3), stats.zipf(1.5)])
def test_mass_beyond_what_can_be_computed_is_flagged(prior):
    with pytest.warns(defer.ReliabilityWarning, match="tail"):
        defer.infer(
            lambda x: np.log(np.log1p(x[:, 0])) * 4, prior, vectorized=True, max_evals=3000, rng=0
        )
