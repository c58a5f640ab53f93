"""Densities under every kind of prior, and of every kind of parameter."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import defer
from defer._density.tabulation import tabulated
from defer._families.mixture import NormalMixture
from densities import divergence, normal, run


def fresh_divergence(post, fresh):
    truth = fresh.log_likelihood + fresh.log_prior - fresh.log_z
    return np.exp(fresh.log_weights) @ (truth - post.density.logpdf(fresh.points))


class Triangle:
    """Known only by its density and its draws."""

    bounds = [(0, 1)] * 2

    def logpdf(self, x):
        return np.log(4 * np.prod(x, axis=-1))

    def rvs(self, size, random_state):
        return np.sqrt(random_state.random((size, 2)))


def weak(x):
    return -0.5 * np.square(x[:, 0] - x[:, -1] - 0.2)


PRIORS = {
    "scales": [stats.loguniform(1e-8, 1), stats.invgamma(2), stats.cauchy()],
    "piled up": [stats.beta(0.3, 0.5), stats.gamma(0.2)],
    "fixed": [3.0, (0, 1), -1.0, stats.norm()],
    "simplex": [stats.dirichlet([0.5, 2, 0.7, 0.4])],
    "ordered": [defer.ordered((0, 1), 3)],
    "ordered and open": [defer.ordered(stats.norm(), 3)],
    "joint": [stats.multivariate_t([0, 0], [[1, 0.9], [0.9, 1]], df=4)],
    "fitted": [Triangle()],
    "count": [stats.poisson(3), stats.norm(2, 2)],
    "large count": [stats.poisson(3000), stats.norm(3000, 50)],
    "all discrete": [stats.bernoulli(0.3), stats.randint(0, 4)],
    "listed": [stats.rv_discrete(values=([0.5, 1, 4], [0.2, 0.5, 0.3])), (0, 5)],
}


@pytest.mark.parametrize("name", PRIORS)
def test_each_kind_of_entry(name):
    post, fresh = (run(weak, PRIORS[name], rng=seed) for seed in (0, 1))
    density = pickle.loads(pickle.dumps(post.density))
    assert -0.015 < (kl := fresh_divergence(post, fresh)) < 0.04
    assert density.error == pytest.approx(kl, abs=0.025)
    draws = density.sample(20_000, rng=0)
    prior = defer._inference.priors.prior.as_prior(PRIORS[name], None, None)
    assert np.isfinite(prior.log_density(draws)).all()
    assert np.isfinite(density.logpdf(draws)).all()
    for axis, middle in enumerate(post.quantile(0.4)):
        share = post.probability({axis: (-math.inf, middle)})
        assert (draws[:, axis] <= middle).mean() == pytest.approx(share, abs=0.04)
    if "ordered" in name:
        assert (np.diff(draws) >= 0).all()
        assert density.logpdf(draws[0, ::-1]) == -math.inf
    if name == "simplex":
        assert_allclose(draws.sum(axis=1), 1)
        assert density.logpdf([0.3] * 4) == -math.inf


def test_a_fixed_parameter_is_a_constant_column():
    density = run(normal([3, 0.4], 0.1), {"fixed": 3.0, "x": (0, 1)}).density
    assert density.names == ("fixed", "x")
    assert_array_equal(density.sample(5)[:, 0], 3)
    assert density.logpdf([3, 0.4]) == density.logpdf([0.4]) == density.marginal("x").logpdf(0.4)
    assert density.logpdf([2, 0.4]) == -math.inf
    assert_allclose(density.transform([0.1, 0.5]), [3, 0.4], atol=0.003)
    assert density.std()[0] == 0
    with pytest.raises(ValueError, match="'fixed' is fixed"):
        density.marginal("fixed")
    with pytest.raises(ValueError, match="'fixed' is fixed"):
        density.conditional({"fixed": 3})


def test_a_model_index_and_both_its_conditionals():
    def log_likelihood(x):
        return stats.norm.logpdf(x[:, 0], 2 * x[:, 1], 0.5 + 0.5 * x[:, 1])

    density = run(log_likelihood, {"x": (-10, 15), "k": stats.binom(2, 0.4)}).density
    shares = stats.binom(2, 0.4).pmf([0, 1, 2])
    assert_allclose(density.marginal("k").pdf([0, 1, 2, 0.5, 3]), [*shares, 0, 0], atol=0.02)
    given = density.conditional({"k": 2})
    assert_allclose([*given.mean(), *given.std()], [4, 1.5], atol=0.1)
    odds = shares * stats.norm.pdf(1, [0, 2, 4], [0.5, 1, 1.5])
    assert_allclose(density.conditional({"x": 1}).pdf([0, 1, 2]), odds / odds.sum(), atol=0.05)
    with pytest.raises(ValueError, match="no mass is left"):
        density.conditional({"k": 0.5})


def test_an_angle_whose_mass_lies_across_its_ends():
    prior = {"angle": (0, 2 * math.pi), "x": stats.norm()}
    post = run(lambda x: 8 * np.cos(x[:, 0] - 0.1), prior, periodic=["angle"])
    angles, law = np.array([0, 0.3, 6.1, 2 * math.pi]), stats.vonmises(8, 0.1)
    assert_allclose(post.density.marginal("angle").pdf(angles), law.pdf(angles), rtol=0.05)
    assert_allclose([post.density.mean()[0], post.density.std()[0]], [0.1, 0.366], atol=0.01)
    later = run(lambda x: 8 * np.cos(x[:, 0] + 0.1), post, periodic=["angle"])
    assert later.log_z == pytest.approx(
        np.log(special.i0(16 * np.cos(0.1)) / special.i0(8)), abs=0.03
    )
    assert later.std()[0] == pytest.approx(0.255, abs=0.01)


def near_an_edge():
    def transform(u):
        mass, h = 3 * u[..., 0], 40 + 60 * u[..., 1]
        root = np.sqrt(h - 67)
        return {"mass": mass, "square": mass**2, "h": h, "root": root, "twice": 2 * h}

    return run(lambda x: normal([-0.03, 67], [0.08, 0.6])(x[:, [0, 2]]), transform, n_dim=2)


def test_a_transforms_edges_density_and_derived_parameters():
    post, law = (
        pickle.loads(pickle.dumps(near_an_edge())),
        stats.truncnorm(0.375, math.inf, -0.03, 0.08),
    )
    density = post.density
    assert density.names == ("mass", "h", "twice")
    assert_array_equal(density.bounds[:2], [(0, 3), (40, 100)])
    assert density.error < 0.005
    assert_array_equal(density.logpdf(post.points), density.logpdf(post.points[:, [0, 2]]))
    # Four times their scatter over seeds.
    for marginal, rel in (density.marginal("mass"), 0.1), (post.marginal("mass"), 0.18):
        assert marginal.pdf(0.0) == pytest.approx(law.pdf(0), rel=rel)
        assert marginal.pdf(-1e-9) == 0
    squares = law.rvs(5000, random_state=0) ** 2
    truth = lambda s: law.logpdf(np.sqrt(s)) - np.log(2 * np.sqrt(s))  # noqa: E731
    assert divergence(truth, density.marginal("square"), squares) < 0.01
    assert density.marginal(["root", "mass"]).mean()[0] == pytest.approx(post.mean()[3], abs=0.02)
    assert density.mutual_information("h", "twice") == math.inf
    with pytest.raises(ValueError, match="'square' is fixed or follows"):
        density.conditional({"square": 0.01})


def test_cells_keep_their_height_up_to_an_edge_that_mass_leans_on():
    """Normals narrower than the axis's map fall to nothing there, where no draw can show it."""
    model = near_an_edge().density.marginal("mass")._model
    narrow = NormalMixture(np.full(2, 0.5), np.array([[-0.4], [0.4]]), np.full((2, 1, 1), 0.917))
    model = replace(model, family=narrow, defensive_weight=0.0)
    near = np.array([[0], [1e-9], [1e-5]])
    assert model.logpdf(near)[1] < model.logpdf(near)[0] - 0.5
    assert_allclose(tabulated(model).lookup(near, True), model.logpdf(near)[0], atol=0.01)


def test_getdist_is_told_a_transforms_edges():
    pytest.importorskip("getdist")
    with pytest.warns(UserWarning, match="does not get .'root'"):
        assert near_an_edge().to_getdist().ranges.getLower("mass") == 0


def test_a_transform_that_mixes_its_axes_is_differenced_only_while_it_is_the_same():
    shift = 0

    def transform(u):
        z = special.ndtri(u)
        return np.stack([z[..., 0] + shift, z[..., 0] + np.exp(z[..., 0] / 2) * z[..., 1]], axis=-1)

    def log_truth(x):
        prior = stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(
            x[:, 1], x[:, 0], np.exp(x[:, 0] / 2)
        )
        return prior + weak(x) - live.log_z

    live, changed, fresh = (run(weak, transform, n_dim=2, rng=seed) for seed in (0, 0, 1))
    loaded, draws = pickle.loads(pickle.dumps(live)), fresh.sample(rng=0)
    assert live.density.error == pytest.approx(
        divergence(log_truth, live.density, draws), abs=0.005
    )
    shift = 1
    for density in loaded.density, changed.density:
        assert math.isnan(density.error)
        assert divergence(log_truth, density, draws) < 0.02


def test_an_edge_that_draws_pass_is_none():
    def transform(u):
        return np.where(abs(u - 0.5) < 1e-4, 2, u)

    post = run(lambda x: 9.0 * (x[:, 0] == 2), transform, n_dim=1, hints=[0.5], n_eff=500)
    assert_array_equal(post._support, [(0, math.inf)])


def test_each_mode_has_its_own():
    heavy, light = normal([0.3, 0.2], 0.01), normal([0.7, 0.6], 0.02)
    post = run(lambda x: np.logaddexp(heavy(x), light(x) - 2), lambda u: u**2, n_dim=2)
    assert post.density.error < 0.01
    centres = [0.3, 0.2], [0.7, 0.6]
    for mode, centre, own in zip(post.by_mode(), centres, (heavy, light), strict=True):
        assert mode.density.log_z == mode.log_z
        # Noise in the mode's log Z looks like mass that the fit has leaked.
        assert mode.density.error < 0.005 + 3 * mode.log_z_err
        draws = mode.density.sample(5000, rng=0)
        assert abs(np.mean(mode.density.logpdf(draws) - own(draws))) < 0.005
        assert_allclose(mode.density.mean(), centre, atol=0.002)


def test_parameters_far_from_zero_and_of_any_size():
    centre, sd = np.array([1126259642.41, 3e-23, 5e30]), np.array([1e-3, 1e-24, 1e29])
    post = run(normal(centre, sd), list(zip(centre - 20 * sd, centre + 30 * sd, strict=True)))
    assert_allclose(post.density.std(), sd, rtol=0.01)
    assert_allclose(post.marginal([0, 2]).std(), sd[[0, 2]], rtol=0.01)


def test_a_flagged_run_marks_its_density_and_one_without_draws_has_none():
    with pytest.warns(defer.ReliabilityWarning):
        short, tiny, empty = (
            run(function, [(0, 1)] * 2, n_eff=None, max_evals=budget)
            for function, budget in (
                (normal(0.4, 0.1), 270),
                (normal(0.4, 1e-3), 20),
                (lambda x: np.full(len(x), -math.inf), 200),
            )
        )
    assert not short.density.reliable
    assert "NOT RELIABLE: it comes from an unreliable run" in repr(short.density)
    with pytest.raises(ValueError, match="effective draws"):
        tiny.density  # noqa: B018
    with pytest.raises(ValueError, match="no mass was found"):
        empty.density  # noqa: B018
