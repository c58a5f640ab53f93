"""Relabelled and mirrored copies of a mode."""

from functools import reduce
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import defer
from defer._inference.fit.folding import MAX_SYMMETRIES, Folding, extended, images
from defer._inference.fit.parts import Part
from defer._inference.run.ledger import Rows
from defer._inference.search import symmetry
from defer._inference.search.evaluator import Evaluator
from defer._inference.search.modes import ModeIndex, laplace_at
from defer._inference.search.seeders.images import Images
from defer._inference.search.symmetry import Symmetry, mirrors, swaps
from defer._inference.search.transform import SearchTransform
from defer._inference.search.widths import Optimum
from problems.harder import make_harder_problem, normal
from rounds import hinted, modes_at, new_context, play


def generated(generators):
    return reduce(extended, generators, Folding.none(generators.shape[1]).group)


def needle_at(centre):
    """Too narrow for any search: only a hint leads to it."""

    def log_likelihood(x):
        squares = np.square((x - centre) / 1e-3).sum(axis=1)
        return np.where(squares < 100, -0.5 * squares, -np.inf)

    return log_likelihood, len(centre) * np.log(1e-3 * np.sqrt(2 * np.pi))


def fit(log_likelihood, hint):
    bounds = [(0, 1)] * len(hint)
    return defer.infer(log_likelihood, bounds, hints=[hint], max_evals=6000, vectorized=True, rng=0)


@pytest.mark.parametrize("is_grouped", [True, False], ids=["a1 b1 a2 b2", "a1 a2 b1 b2"])
def test_one_hint_leads_to_every_order_of_three_components(is_grouped):
    layout = np.arange(6).reshape(3, 2) if is_grouped else np.arange(6).reshape(2, 3).T
    centre = np.empty(6)
    centre[layout] = [[0.2, 0.7], [0.4, 0.1], [0.9, 0.6]]
    needle, log_mass = needle_at(centre[layout].ravel())

    def log_likelihood(x):
        orders = permutations(range(3))
        return np.max([needle(x[:, layout[list(order)].ravel()]) for order in orders], axis=0)

    posterior = fit(log_likelihood, centre)
    assert posterior.log_z == pytest.approx(log_mass + np.log(6), abs=0.01)
    assert_allclose(posterior.mean()[layout], np.tile([0.5, 1.4 / 3], (3, 1)), atol=0.02)
    assert_allclose(posterior.log_likelihood, log_likelihood(posterior.points))


def test_a_sign_that_does_not_matter():
    needle, log_mass = needle_at(centre := np.array([0.3, 0.8, 0.6, 0.1]))
    posterior = fit(lambda x: needle(np.where([0, 1, 0, 0], 0.5 + abs(x - 0.5), x)), centre)
    assert posterior.log_z == pytest.approx(log_mass + np.log(2), abs=0.01)


def test_no_symmetry_is_assumed_where_none_holds():
    needle, log_mass = needle_at(centre := np.array([0.3, 0.8, 0.6, 0.1]))
    posterior = fit(needle, centre)
    assert posterior.log_z == pytest.approx(log_mass, abs=0.01)
    assert posterior.n_eff > 2000


def test_too_many_copies_are_flagged():
    needle, _ = needle_at(centre := np.linspace(0.6, 0.9, 13))
    with pytest.warns(defer.ReliabilityWarning, match="over 720 copies"):
        fit(lambda x: needle(0.5 + abs(x - 0.5)), centre)


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_more_copies_than_the_search_can_find():
    problem = make_harder_problem("labels8")
    posterior = defer.infer(
        problem.log_likelihood, problem.prior, max_evals=15_000, vectorized=True, rng=0
    )
    assert posterior.log_z == pytest.approx(np.log(24), abs=0.02)


def test_the_candidates_generate_every_signed_permutation_of_three_axes():
    group = generated(np.array([*mirrors(3), *swaps(3, 1)]))
    moved = images(np.array([[1.0], [2.0], [3.0]]), group).T
    assert len(np.unique(moved, axis=0)) == len(group) == 6 * 2**3
    assert_array_equal(np.sort(abs(moved)), np.tile([1, 2, 3], (48, 1)))


def test_a_group_too_large_to_fold_is_cut_short():
    group = generated(np.array(list(swaps(7, 1)))[:5])
    assert len(np.unique(group, axis=0)) == len(group) == MAX_SYMMETRIES
    assert MAX_SYMMETRIES < len(extended(group, mirrors(7)[0])) <= 2 * MAX_SYMMETRIES


def test_copies_under_a_hidden_symmetry_are_deduced_from_a_few():
    orders, sds = permutations([0.1, 0.2, 0.9]), np.array([0.003, 0.003, 0.003, 0.05])
    centres = np.array([[*order, 0.35 + 0.06 * k] for k, order in enumerate(orders)])

    def log_density(u):  # flat between the modes, so that no climb finds one by itself
        return np.maximum(normal(u[:, None], centres, sds).max(axis=1), -50)

    def found_from(known):
        return hinted(log_density, centres[known], Images())[0].laplace.centres + 0.5

    found = found_from([0, 1, 2])
    assert_allclose(found[np.argsort(found[:, 3])], centres, atol=0.01)
    assert len(found_from([0, 1])) == 2 and len(found_from([0])) == 1


def test_a_symmetry_that_is_on_no_list_is_deduced_from_two_modes():
    needle, log_mass = needle_at(centre := np.array([0.3, 0.8, 0.6, 0.1, 0.85]))

    def flipped(x):  # a quarter turn of two axes that are not neighbours
        return np.column_stack([1 - x[:, 3], x[:, 1:3], x[:, 0], x[:, 4]])

    def log_likelihood(x):
        turns = x, flipped(x), flipped(flipped(x)), flipped(flipped(flipped(x)))
        return np.max([needle(each) for each in turns], axis=0)

    options = {"hints": [centre, flipped(centre[None])[0]], "max_evals": 8000, "rng": 0}
    posterior = defer.infer(log_likelihood, [(0, 1)] * 5, vectorized=True, **options)
    assert posterior.log_z == pytest.approx(log_mass + np.log(4), abs=0.02)


def test_folding_leaves_the_weights_right_even_if_the_symmetry_does_not_hold():
    rng, group = np.random.default_rng(0), generated(np.array([*mirrors(2), *swaps(2, 1)]))
    folding = Folding(group, np.array([1.0, 0.4]), np.array([0.7, 0.5]))
    z = rng.normal(folding.centre[:, None], 1.5, (2, 100_000))
    log_proposals = stats.norm.logpdf(z.T, folding.centre, 1.5).sum(axis=1) - folding.log_factors(z)
    z = folding.unfolded(z, rng)
    rows = Rows(z, stats.norm.logpdf(z.T, [0.5, -1], [0.8, 0.6]).sum(axis=1), log_proposals)
    weights = np.exp(rows.log_weights)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(weights)))
    assert_allclose(z @ weights / weights.sum(), [0.5, -1], atol=0.04)
    folded, log_factors = folding.folded_draws(rows, rng)
    assert_allclose(log_factors, folding.log_factors(folded.z), atol=1e-9)


def test_a_mode_that_the_fold_cuts_in_two_keeps_all_of_its_mass():
    # The second mode's two images are equally far from the first, which is the anchor.
    centres, shares = np.array([[0.3, 0.7, 0.5], [0.5, 0.5, 0.9]]), np.array([0.7, 0.3])

    def log_likelihood(x):
        mirrored = np.array([x, 1 - x])[:, :, None]
        terms = stats.norm.logpdf(mirrored, centres, 0.01).sum(axis=3) + np.log(shares)
        return special.logsumexp(terms, axis=(0, 2))

    modes = modes_at(centres, 0.01, log_likelihood, [[0, 1, 2], [3, 4, 5]])
    assert modes.numbers.tolist() == [0, 1, 1]
    assert_allclose(modes.part.normals.weights, [0.7, 0.15, 0.15], atol=0.03)
    assert modes.log_mass == pytest.approx(np.log(2), abs=0.01)


def test_a_fit_that_ends_at_the_fold_misses_no_mode_that_the_fold_cuts():
    centres = np.array([[0.3, 0.7, 0.5], [0.495, 0.505, 0.5]])

    def log_likelihood(x):
        terms = stats.norm.logpdf(np.array([x, 1 - x])[:, :, None], centres, 0.01).sum(axis=3)
        return special.logsumexp(terms, axis=(0, 2))

    modes = modes_at(centres, 0.01, log_likelihood, [[0, 1, 2], [3, 4, 5]])

    class Cut(Part):
        def log_density(self, z):
            is_inside = (modes.folding.folded(z) == z).all(axis=0)
            return np.where(is_inside, super().log_density(z), -1e12)

    assert len(modes) == 3
    assert not modes.missed_by(
        (Cut(modes.part.transform, modes.part.family),), modes.log_mass
    ).any()


def test_a_swap_that_leaves_the_first_mode_in_place_is_tried_at_a_higher_one():
    low, high = np.array([0.2, 0.2, 0.9]), np.array([0.3, 0.5, 0.7])

    def log_likelihood(x):
        ordered = np.sort(x, axis=1)
        return np.logaddexp(normal(ordered, low, 0.01), 20 + normal(ordered, high, 0.01))

    context, state, sizes = new_context(3), Symmetry.none(3), []
    transform = SearchTransform(np.zeros(3, bool), np.zeros(3, bool))
    for centre in low, high:
        top = Optimum(special.ndtri(centre), log_likelihood(centre[None])[0], 0.01 * np.eye(3))
        known = ModeIndex(laplace_at(top, transform), transform)
        task = symmetry.tested(state, known, 0, Evaluator(context, transform, 500), 500)
        sizes.append(len((state := play(task, context, log_likelihood)).folding))
    assert sizes == [2, 6]


@pytest.mark.parametrize(("n_dim", "max_evals"), [(16, 1500), (21, 1800), (24, 3000)])
def test_a_run_that_is_too_short_to_search_still_tests_for_symmetry(n_dim, max_evals):
    mean = np.r_[np.linspace(0.15, 0.85, 4), np.full(n_dim - 4, 0.5)]

    def log_likelihood(u):
        return normal(np.hstack([np.sort(u[:, :4]), u[:, 4:]]), mean, 0.02)

    run = defer.Inference([(0, 1)] * n_dim, max_evals=max_evals, rng=0)
    while not run.done:
        run.tell(log_likelihood(run.ask()))
    assert run.posterior().log_z == pytest.approx(np.log(24), abs=0.3)


@pytest.mark.parametrize("seed", range(10))
def test_values_that_agree_by_chance_on_steps_make_no_symmetry(seed):
    """The swap leaves the value as it is at the mode, and in three quarters of the cube."""

    def log_density(u):
        return -1.0 * ((u[:, 0] > 0.5) & (u[:, 2] > 0.5))

    context, no = new_context(3, seed), np.zeros(3, bool)
    transform = SearchTransform(no, no)
    top = Optimum(special.ndtri([0.1, 0.3, 0.2]), 0.0, 0.01 * np.eye(3))
    known = ModeIndex(laplace_at(top, transform), transform)
    asking = symmetry.tested(Symmetry.none(3), known, 0, Evaluator(context, transform, 500), 500)
    group, z = play(asking, context, log_density).folding.group, context.rng.normal(size=(3, 50))
    values = log_density(special.ndtr(images(z, group).T)).reshape(len(group), -1)
    assert len(group) > 1 and (values == values[0]).all()
