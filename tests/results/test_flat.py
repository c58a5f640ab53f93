"""`defer.flat`: the plain integral of a function that holds its own prior."""

import math
import re
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import defer
from defer._inference.results.improper import has_cliffs
from normal_models import FIRST, PRIOR, assert_covered, assert_near
from posteriors import from_draws

LINE = defer.flat()
OPTIONS = {"tol": 0.02, "smallest_basin": 1, "max_evals": 15_000, "vectorized": True}


def integral(law, entry, rng=0, **options):
    return defer.infer(
        lambda x: law.logpdf(x).sum(axis=1), [entry] * 2, rng=rng, **OPTIONS | options
    )


def test_densities_integrate_to_one_within_their_errors():
    pairs = []
    for law, entry in [
        (stats.norm(3, 0.1), LINE),
        (stats.cauchy(3, 2), LINE),
        (stats.gamma(5, scale=1e-21), defer.flat(0)),
        (stats.gamma(3, 7, 1e12), defer.flat(7)),
        (stats.weibull_max(1, 5, 0.01), defer.flat(high=5)),
        (stats.beta(2, 3, -1, 8), defer.flat(-1, 7)),
    ]:
        for seed in range(2):
            assert_near(post := integral(law, entry, seed), 0)
            assert_allclose(law.cdf(post.quantile(0.3)), 0.3, atol=2 / math.sqrt(post.n_eff))
            pairs.append((post.log_z, post.log_z_err))
    assert_covered(pairs, 0)


@pytest.mark.parametrize("law", [stats.norm(2e-21, 1e-22), stats.norm(1.126e9, 0.01)])
def test_a_chain_gives_the_place_and_the_scale(law):
    post = integral(law, LINE, hints=law.rvs((500, 2), random_state=0))
    assert_near(post, 0)
    assert_near(integral(law, LINE, hints=post), 0)


def test_a_checkpoint_keeps_the_map_that_its_hints_gave(tmp_path):
    law, path = stats.norm(1e6, 3), tmp_path / "run.defer"
    first = integral(law, LINE, hints=law.rvs((500, 2), random_state=0), checkpoint=path)
    assert defer.load(path).log_z == first.log_z
    run = defer.load(path, prior=[LINE] * 2)
    run.extend(max_evals=first.n_evals + 5000, tol=0.006)
    post = run.run(lambda x: law.logpdf(x).sum(axis=1), vectorized=True)
    assert_near(post, 0)
    assert post.n_evals > first.n_evals


def test_beside_proper_entries_and_under_a_prior_given_later(tmp_path):
    prior = {"x": LINE, "y": PRIOR["y"]}
    defer.infer(FIRST, prior, rng=0, **OPTIONS).save(tmp_path / "flat.defer")
    post = defer.load(tmp_path / "flat.defer")
    assert_near(post, FIRST.log_z / 2)
    with pytest.raises(ValueError, match="needs the prior apart from the likelihood"):
        post.information  # noqa: B018
    with pytest.raises(ValueError, match="needs the prior apart from the likelihood"):
        defer.tension(post, post, post)
    assert_near(proper := post.reweight(prior=PRIOR), FIRST.log_z)
    assert proper.information == pytest.approx(FIRST.information, abs=5 * proper.information_err)


@pytest.mark.parametrize(
    ("of_a", "entry", "end"),
    [
        (lambda a: 0 * a, LINE, "-?inf"),
        (lambda a: -np.logaddexp(0, -3 * a), LINE, "inf"),
        (lambda a: -0.5 * np.log1p(a**2), LINE, "-?inf"),
        (lambda a: -np.log(a) - a, defer.flat(0), "0"),
    ],
    ids=["unused", "separated data", "slow tails", "pole"],
)
def test_a_function_that_does_not_integrate_is_flagged_with_that_cause(of_a, entry, end):
    options = OPTIONS | {"tol": 0.1, "max_evals": 4000, "by_name": True, "rng": 0}
    message = f"^the function does not integrate: along axis 'a' its mass goes on toward {end} "
    with pytest.warns(defer.ReliabilityWarning, match=message):
        post = defer.infer(lambda p: of_a(p["a"]) - p["b"] ** 2, {"b": LINE, "a": entry}, **options)
    assert (post.reliable, post.log_z_err) == (False, math.inf)


def test_an_endless_ridge_is_flagged():
    with pytest.warns(defer.ReliabilityWarning, match="does not integrate"):
        defer.infer(
            lambda x: -(x.sum(axis=1) ** 2), [LINE] * 2, max_evals=3000, vectorized=True, rng=0
        )


def test_a_peak_with_cliffs_is_told_from_a_smooth_one_and_from_a_wall():
    x, y = np.random.default_rng(0).uniform(-6, 6, (2, 5000))

    def has_cliffs_under(values):
        return has_cliffs(from_draws({"x": x, "y": y}, values, log_likelihood=values)._found)

    assert has_cliffs_under(np.where(abs(x) < 3, 2.0**20, 2.0**19))
    assert not has_cliffs_under(-30 * (x**2 + y**2))
    assert not has_cliffs_under(np.where(abs(x) < 3, 0, -1e10))


def test_a_function_that_loses_its_digits_far_out_is_flagged():
    def log_density(x):
        """Far out there is a narrow step, as the rounding of a huge term makes."""
        return -0.5 * x[:, 1] ** 2 + np.where(abs(x[:, 0] - 40) < 1, 2.0**20, -abs(x[:, 0]))

    with pytest.warns(
        defer.ReliabilityWarning, match="on axis 0. If the function loses its digits"
    ):
        defer.infer(log_density, [LINE] * 2, hints=[[40, 0]], rng=0, **OPTIONS)


@pytest.mark.parametrize(
    ("ends", "message"),
    [((1, 1), "below high"), ((math.nan,), "below high"), (([0, 0], [1, 1, 1]), "one length")],
)
def test_bad_ends_are_named(ends, message):
    with pytest.raises(ValueError, match=message):
        defer.flat(*ends)


def log_z_of_the_schools(effects, errors):
    """The schools' own effects and their mean are normal, which leaves an integral over tau."""

    def integrand(tau):
        cov = 25 + np.diag(np.square(errors) + tau**2)
        return stats.multivariate_normal.pdf(effects, cov=cov) * stats.halfcauchy.pdf(tau, 0, 5)

    return math.log(integrate.quad(integrand, 0, 1000, epsabs=0, epsrel=1e-6, points=[5, 30])[0])


@pytest.mark.parametrize("tool", ["emcee", "pymc"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::UserWarning:pytensor")
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_eight_schools_as_the_manual_has_them(tool):
    pytest.importorskip(tool)
    np.random.seed(0)  # noqa: NPY002 - emcee starts from this state
    page = (Path(__file__).parents[2] / "docs" / "other-tools.md").read_text("utf-8")
    blocks, names = re.findall(r"^```py\n(.*?)^```", page, re.DOTALL | re.MULTILINE), {}
    for marker in "effects = ", f"import {tool}":
        exec(next(block for block in blocks if marker in block), names)
    assert names["post"].reliable
    truth = log_z_of_the_schools(names["effects"], names["errors"])
    assert names["post"].log_z == pytest.approx(truth, abs=0.05)
