"""The parts that the estimate's correctness rests on, each against a closed form."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from defer._basics.weights import log_sum, pareto_k
from defer._core.mixture import AXIS_DOF, AXIS_SCALE, square_distances, wide_sums
from defer._families.autoregressive import Autoregressive
from defer._families.base import Family
from defer._families.factorised import Factor, Factorised
from defer._families.flow import Flow
from defer._families.mixture import NormalMixture
from defer._families.tails import SHARES, log_wide, shape_in
from defer._families.weighted_sum import WeightedSum
from defer._inference.fit.cube import CubeTransform
from defer._inference.fit.parts import Part, merged
from defer._inference.fit.proposal import Proposal, defended, shifted_sobol
from defer._inference.fit.training import fewer
from defer._inference.run.ledger import Rows
from rounds import normals

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def random_mixture(n_dim, n_parts, rng):
    scales = np.tril(rng.normal(0, 0.03, (n_parts, n_dim, n_dim)), -1)
    scales += rng.uniform(0.05, 0.3, (n_parts, n_dim, 1)) * np.eye(n_dim)
    return NormalMixture(
        rng.dirichlet(np.ones(n_parts)), rng.normal(0, 0.1, (n_parts, n_dim)), scales
    )


def random_flow(rng):
    flow = Flow(np.full(3, 0.05), 6 * np.eye(3), ()).deepened(8, rng)
    (block,) = flow.blocks
    sees = np.append(np.arange(4), block.degrees) <= np.tile(np.arange(3), 2)[:, None]
    return replace(flow, blocks=(replace(block, output=0.04 * sees * rng.normal(size=sees.shape)),))


def random_product(rng):
    edges = np.array([-1, -0.6, 0.1, 0.3, 1])
    return Factorised(
        tuple(Factor(0, 0.15, edges, *each) for each in rng.normal(size=(3, 2, 4))), 0.4
    )


# An example of each family, in three dimensions. A new family adds its line here.
EXAMPLES = {
    NormalMixture: lambda rng: random_mixture(3, 3, rng),
    Flow: random_flow,
    Autoregressive: lambda rng: Autoregressive.broad(3, 0.2, rng),
    Factorised: random_product,
    WeightedSum: lambda rng: WeightedSum(
        np.array([0.3, 0.7]), (random_mixture(3, 1, rng), random_flow(rng))
    ),
}


@pytest.mark.parametrize("kind", Family.__subclasses__(), ids=lambda kind: kind.kind)
def test_every_family_integrates_to_one_matches_its_draws_and_survives_a_file(kind):
    family, n = EXAMPLES[kind](rng := np.random.default_rng(0)), 2**15
    broad = stats.t(3, 0, 0.3)
    others = broad.ppf(shifted_sobol(n, 1, 3, rng))
    z, choices = special.ndtri(shifted_sobol(n, 1, 3, rng)), rng.random(n)
    cases = [
        (family.log_density(others), family.inverse(z)),
        (family.log_density(others), family.draw(z, choices)),
    ]
    for is_wide, log_density in enumerate(family.log_densities(others)):
        cases.append((log_density, family.draw_both(z, choices, np.full(n, bool(is_wide)), rng)))
    for log_density, draws in cases:
        weights = np.exp(log_density - broad.logpdf(others).sum(axis=0))
        assert weights.mean() == pytest.approx(1, abs=0.01)
        for wave in np.sin, np.cos:
            assert_allclose(
                wave(5 * draws).mean(axis=1), wave(5 * others) @ weights / n, atol=0.015
            )
    assert_array_equal(
        Family.read(family.to_record()).log_density(others), family.log_density(others)
    )


@given(st.integers(1, 12), st.integers(1, 6), st.integers(1, 70), st.integers(0, 1000))
def test_compiled_sums_are_those_of_scipy(n_dim, n_parts, n, seed):
    mixture = random_mixture(n_dim, n_parts, rng := np.random.default_rng(seed))
    points, (variance, dof, chance) = rng.normal(0, 0.3, (n_dim, n)), shape_in(n_dim)
    z = np.linalg.solve(mixture.scales, points - mixture.means[:, :, None])
    assert_allclose(square_distances(points, mixture.means, mixture.whitening), np.square(z).sum(1))
    long = stats.t.pdf(z, AXIS_DOF, 0, AXIS_SCALE / np.sqrt(AXIS_DOF))
    laws = (
        stats.norm.pdf(z, 0, np.sqrt(variance)).prod(axis=1),
        np.reshape(
            [stats.multivariate_t(np.zeros(n_dim), df=dof).pdf(each.T) for each in z], (-1, n)
        ),
        ((1 - chance) * stats.norm.pdf(z) + chance * long).prod(axis=1),
    )
    expected = mixture.weights / np.linalg.det(mixture.scales) @ np.tensordot(SHARES, laws, 1)
    found = log_wide(points, mixture.means, mixture.whitening, mixture.log_heights)
    assert_allclose(found, np.log(expected), atol=1e-7)


def test_far_points_have_no_density_and_shapes_that_differ_are_refused():
    unit = np.zeros((1, 1)), np.ones((1, 1, 1)), np.ones(1), 2.0, 3, 0.5
    assert not np.nan_to_num(wide_sums(np.array([[1e200, np.inf]]), *unit)).any()
    with pytest.raises(ValueError, match="differ in shape"):
        wide_sums(np.ones((2, 5)), *unit)


@pytest.mark.parametrize("is_open", [(False,) * 3, (True,) * 3, (True, False, True)])
@pytest.mark.parametrize("offsets", [None, np.array([0.3, 0, -0.5])])
def test_a_proposal_draws_from_the_density_that_it_states(is_open, offsets):
    rng, transform = np.random.default_rng(0), CubeTransform(np.array(is_open), offsets)
    parts = Part(transform, random_mixture(3, 2, rng)), Part(transform, random_flow(rng))
    proposal = Proposal(parts, np.array([0.3, 0.2, 0.1, 0.25, 0.15]))
    log_terms = proposal.log_terms(z := proposal.draw(2**15, rng, 16))
    log_density = proposal.blended(log_terms)
    # Every term integrates to 1, and the prior's has the cube's moments.
    if offsets is None:  # otherwise draws beyond the boundary are lost
        is_kept = (abs(z) < 1e3).all(axis=0)
        assert (np.exp(log_terms - log_density) @ is_kept / 2**15 < 1.01).all()
    moments = (special.ndtr(z) ** 2 * np.exp(-log_density) * (abs(z) < 8).all(axis=0)).mean(axis=1)
    assert_allclose(moments, 1 / 3, atol=0.01)


def test_stacking_moves_the_shares_to_where_the_mass_is_but_keeps_the_defence():
    rng, parts = np.random.default_rng(0), (normals([[0.3] * 2], 0.02), normals([[0.7] * 2], 0.02))
    proposal = defended(parts, 0.25, 1)
    log_terms = proposal.log_terms(z := proposal.draw(2000, rng))
    rows = Rows(z, parts[0].log_density(z), proposal.blended(log_terms))
    shares = proposal.of_least_variance(rows, log_terms, 0.4).shares
    assert_allclose(shares, 0.4 * proposal.shares + [0, 0.6, 0, 0, 0], atol=0.01)


def test_replicates_are_independent_and_each_is_evenly_spread():
    points = shifted_sobol(256, 16, 3, np.random.default_rng(0)).reshape(3, 256, 16)
    assert_array_equal(
        np.sort((256 * points).astype(int), axis=1).T, np.tile(np.arange(256)[:, None], (16, 1, 3))
    )
    assert len(np.unique(points)) == points.size


def test_mixtures_in_other_coordinates_are_merged_as_they_are():
    near, far = normals([[0.3, 0.6]], 0.01), replace(normals([[0.9, 0.2]], 0.005), weight=0.5)
    opened = far.converted(CubeTransform(np.ones(2, bool)))
    z = special.ndtri(np.array([[0.3, 0.905], [0.61, 0.2]]))
    expected = np.logaddexp(near.log_density(z), far.log_density(z) + np.log(0.5)) - np.log(1.5)
    assert_allclose(merged([near, opened]).log_density(z), expected, atol=0.1)


def test_fewer_draws_keep_the_mean_weight_and_the_heaviest():
    values = np.random.default_rng(0).normal(0, 2, 20_000)
    rows = fewer(Rows(values[None], values, np.zeros(20_000)), 2000)
    assert values.max() in rows.values and len(rows.values) == pytest.approx(2000, rel=0.2)
    assert log_sum(rows.log_weights) - np.log(len(rows.values)) == pytest.approx(
        log_sum(values) - np.log(20_000), abs=0.1
    )


@pytest.mark.parametrize("shape", [-0.3, 0.2, 0.5, 0.9])
def test_pareto_k_recovers_the_shape_of_a_tail(shape):
    weights = stats.genpareto.ppf((np.arange(20_000) + 0.5) / 20_000, shape)
    assert pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.03)
