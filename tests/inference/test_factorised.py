"""Steps and grids of peaks, which a product of one-axis densities learns."""

import numpy as np
import pytest
from scipy import integrate, stats

import defer
from defer._basics.weights import normalised
from defer._families.factorised import Factorised
from defer._learning.backfitting import DEEPEST, Term, backfitted


def test_backfitting_finds_a_step_and_a_slope_from_values():
    def log_density(points):
        return 2.0 * (points[0] > 0.3) + stats.norm.logpdf(points, [[0], [0.5]], [[1], [0.6]]).sum(
            0
        )

    points, fresh = np.random.default_rng(0).normal(0, 1.3, (2, 2, 3000))
    masses = normalised(log_density(points) - stats.norm.logpdf(points, 0, 1.3).sum(axis=0))
    family = None
    for _ in range(2):
        weights = normalised(0.4 * np.log(masses))
        family = Factorised(backfitted(family, points, log_density(points), weights, masses), 1.0)
    log_z = np.log(stats.norm.cdf(0.3) + np.exp(2) * stats.norm.sf(0.3))
    errors = family.log_density(fresh) - log_density(fresh) + log_z
    assert np.quantile(abs(errors[(abs(fresh) < 1.5).all(axis=0)]), 0.9) < 0.1


@pytest.mark.filterwarnings("ignore::defer.ReliabilityWarning")
def test_a_grid_of_more_peaks_than_a_search_could_list():
    """About one seed in sixteen is flagged at this budget."""

    def ripples(x):
        return 5 * np.cos(7 * x) - 0.3 * x**2

    n_dim, prior = 7, (-4, 4)
    model, options = (lambda x: ripples(x).sum(axis=1), [prior] * n_dim), {"vectorized": True}
    runs = [defer.infer(*model, max_evals=50_000, rng=seed, **options) for seed in range(4)]
    each = integrate.quad(lambda x: np.exp(ripples(x)) / 8, *prior, limit=200)[0]
    assert len(log_zs := [run.log_z for run in runs if run.reliable]) >= 3
    assert log_zs == pytest.approx([n_dim * np.log(each)] * len(log_zs), abs=0.05)


def test_points_that_nearly_coincide_leave_no_bin_far_above_the_others():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        points = rng.normal(size=(1, 4000)).round() + 3e-15 * rng.normal(size=4000)
        values, weights = 1e4 * np.sin(points[0].argsort().argsort() / 9), np.full(4000, 1 / 4000)
        term = Term(points[0], weights, 24, None)
        term.refit(values, may_split=True)
        assert np.ptp(term.factor.heights) <= 3 * DEEPEST
