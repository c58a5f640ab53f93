"""Awkward values of the density, at every entry point."""

import contextlib
import math
import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import defer
from entry_points import ALL, allowance, ask_and_tell, bits, infer, lenient, log_integral
from user_functions import BOX, PEAK_LOG_INTEGRAL, peak

every_entry = pytest.mark.parametrize("fit", ALL)
SENTINELS = [-1e100, -1e300, -np.finfo(float).max]


def cut_normal(centre, outside):
    def log_density(x):
        squared = ((x - centre) ** 2).sum(axis=1)
        return np.where(squared < 25, -0.5 * squared - math.log(2 * math.pi), outside)

    return log_density


@every_entry
@pytest.mark.parametrize("centre", [(0, 0), (41.3, -77.9)])
def test_zero_density_nearly_everywhere(fit, centre):
    bounds = [(-158, 158)] * 2
    result = fit(cut_normal(centre, -np.inf), bounds, max_evals=30_000, vectorized=True)
    assert log_integral(result, bounds) == pytest.approx(0, abs=0.01)
    assert result.mean() == pytest.approx(centre, abs=0.05)


@every_entry
def test_sentinels_are_zero_density(fit):
    first, *others = (
        bits(lenient(fit)(cut_normal((3.3, -7.9), outside), [(-20, 20)] * 2, **options))
        for outside in [-np.inf, *SENTINELS]
        for options in [{"max_evals": 1500, "vectorized": True}]
    )
    assert math.isfinite(float.fromhex(first[1]))
    assert others == [first] * len(SENTINELS)


@every_entry
@pytest.mark.parametrize("value", [-np.inf, -1e300])
def test_no_mass_at_all(fit, value):
    # Ask and tell has no end at which to warn.
    warns = pytest.warns(defer.ReliabilityWarning, match=r"(?i)no mass.*hints")
    with contextlib.nullcontext() if fit is ask_and_tell else warns:
        result = fit(lambda x: value, BOX, max_evals=1000)
    assert result.log_z == -np.inf
    assert not getattr(result, "reliable", False)
    with pytest.raises(ValueError, match=r"(?i)no mass"):
        result.sample(1)


@every_entry
def test_constant(fit):
    result = fit(lambda x: 2.5, BOX, max_evals=3000)
    tolerance = 1e-12 + 4 * getattr(result, "log_z_err", 0)
    assert abs(log_integral(result, BOX) - 2.5 - math.log(3)) < tolerance < 0.02
    assert result.n_evals <= 3000


@every_entry
@pytest.mark.parametrize("centre", [(0, 0), (0.71, -1.13)])
def test_plateau(fit, centre):
    def plateau(x):
        return np.where(((x - centre) ** 2).sum(axis=1) < 1, math.log(10), 0)

    bounds = [(-3, 3)] * 2
    result = fit(plateau, bounds, max_evals=20_000, vectorized=True)
    assert abs(log_integral(result, bounds) - math.log(36) - 0.5796) < allowance(result, 0.01)
    assert result.n_evals <= 20_000


def test_ties_do_not_widen_a_step():
    sampler, widths = defer.Sampler(BOX, rng=0), []
    while sampler.n_evals < 5000:
        widths.append(len(sampler.ask()))
        sampler.tell(np.zeros(widths[-1]))
    assert max(widths) <= 12


@every_entry
@pytest.mark.parametrize("offset", [1e6, -1e6, 1e9, -1e9])
def test_offset(fit, offset):
    def rounded(x):
        # To multiples of 2**-20, so that adding the offset loses nothing.
        return np.round(peak(x) * 2**20) / 2**20

    plain = fit(rounded, BOX, max_evals=4000, vectorized=True)
    moved = fit(lambda x: rounded(x) + offset, BOX, max_evals=4000, vectorized=True)
    assert moved.log_z - offset == pytest.approx(plain.log_z, abs=1e-5)
    assert moved.mean() == pytest.approx(plain.mean(), abs=1e-5)
    assert moved.std() == pytest.approx(plain.std(), abs=1e-5)


@every_entry
@pytest.mark.parametrize("height", [100, 1000])
def test_towering_peak_at_the_centre(fit, height):
    def needle(x):
        return np.logaddexp(height - 0.5 * (((x - 0.5) / 1e-4) ** 2).sum(axis=1), 0)

    bounds = [(0, 1)] * 2
    result = fit(needle, bounds, max_evals=10_000, vectorized=True)
    # The partition alone misses the tails that reach into the large cells around a needle.
    tolerance = 0.01 if fit is infer else 0.05
    assert result.log_z == pytest.approx(height + math.log(2 * math.pi * 1e-8), abs=tolerance)


@pytest.mark.parametrize("height", [100, 1000, 1e6])
def test_running_total_as_a_towering_cell_is_divided(height):
    sampler = defer.Sampler([(0, 1)] * 2, rng=0)
    for _ in range(100):
        points = sampler.ask()
        sampler.tell(np.where((points == 0.5).all(axis=1), height, 0))
        cells = sampler.approximation().cells()
        log_volumes = np.log(cells.upper - cells.lower).sum(axis=1)
        if log_volumes.min() < -40:  # where the corners no longer give a cell's volume
            break
        assert sampler.log_z == pytest.approx(logsumexp(cells.log_density + log_volumes), abs=1e-6)
    assert sampler.log_z < height - 40


@every_entry
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("vectorized", [False, True])
def test_nan_or_infinity_is_an_error(fit, value, vectorized):
    culprits, n_good = [], 0

    def spoilt(x):
        nonlocal n_good
        is_bad = peak(x) > -0.5
        culprits.extend(np.atleast_2d(x)[np.atleast_1d(is_bad)].tolist())
        n_good += np.sum(~is_bad)
        return np.where(is_bad, value, peak(x))

    with pytest.raises(ValueError, match="on_nan") as caught:
        fit(spoilt, BOX, max_evals=3000, vectorized=vectorized)
    assert f"{value} at {culprits[0]}" in str(caught.value)
    if fit is not ask_and_tell:
        assert caught.value.partial.n_evals == n_good > 0
        resumed = lenient(caught.value.partial.run)(peak, max_evals=3000)
        assert bits(resumed) == bits(lenient(fit)(peak, BOX, max_evals=3000))


def test_a_refused_tell_can_be_mended():
    sampler = defer.Sampler(BOX, rng=0)
    sampler.run(peak, max_evals=100)
    points = sampler.ask()
    with pytest.raises(ValueError, match="on_nan"):
        sampler.tell(np.r_[peak(points)[1:], np.nan])
    sampler.tell(peak(points))
    assert bits(sampler.run(peak, max_evals=500)) == bits(ask_and_tell(peak, BOX, max_evals=500))


@every_entry
def test_undefined_at_the_centre(fit):
    def log_sinc(x):
        with np.errstate(invalid="ignore"):
            return np.log(np.sin(x[0]) / x[0])

    with pytest.raises(ValueError, match=r"nan at \[0\.0\].*on_nan"):
        fit(log_sinc, [(-1, 1)], max_evals=4000)
    with pytest.warns(RuntimeWarning, match="at 1 point") as warned:
        result = fit(log_sinc, [(-1, 1)], max_evals=4000, on_nan="zero")
    assert len(warned) == 1
    assert abs(log_integral(result, [(-1, 1)]) - math.log(1.89217)) < allowance(result, 1e-3)


@every_entry
def test_infinite_at_the_edges(fit):
    def log_arcsine(x):
        assert np.all((x > 0) & (x < 1))
        return -0.5 * np.log(x[:, 0] * (1 - x[:, 0])) - math.log(math.pi)

    result = fit(log_arcsine, [(0, 1)], max_evals=20_000, vectorized=True)
    assert result.log_z == pytest.approx(0, abs=0.005)


@every_entry
def test_mass_against_one_end_of_a_long_interval(fit):
    def log_normal(x):
        return -0.5 * ((x[:, 0] - 0.6445) / 0.19) ** 2 - math.log(0.19 * math.sqrt(2 * math.pi))

    result = fit(log_normal, [(-1000, 0.5)], max_evals=5000, vectorized=True)
    error = max(3 * getattr(result, "log_z_err", 0), 2e-3)
    assert math.exp(log_integral(result, [(-1000, 0.5)])) == pytest.approx(0.22348, rel=error)
    assert error < 0.02


@every_entry
@pytest.mark.parametrize(
    "bounds",
    [[(1126259642.3, 1126259642.5)], [(0, 1e-22), (0, 1e9)], [(-1e200, 1e200)] * 2],
    ids=["gps time", "mixed scales", "vast"],
)
def test_extreme_bounds(fit, bounds):
    lower, upper = np.transpose(bounds)
    centre, sd, seen = lower + 0.37 * (upper - lower), 0.05 * (upper - lower), []

    def log_density(x):
        seen.append(x.copy())
        return -0.5 * (((x - centre) / sd) ** 2).sum(axis=1)

    result = fit(log_density, bounds, max_evals=6000, vectorized=True)
    truth = np.log(math.sqrt(2 * math.pi) * sd).sum()
    assert log_integral(result, bounds) == pytest.approx(truth, abs=0.01)
    assert (result.mean() - centre) / sd == pytest.approx(0, abs=0.03)
    assert result.std() / sd == pytest.approx(1, abs=0.03)
    if fit is not infer:  # random draws may meet where floats are this sparse
        assert len(np.unique(np.concatenate(seen), axis=0)) == result.n_evals


@pytest.mark.parametrize("centre", [-8, 8])
@pytest.mark.parametrize("as_transform", [False, True])
def test_peak_far_in_the_tail_of_the_prior(centre, as_transform):
    prior = {"prior": stats.norm.ppf, "n_dim": 1} if as_transform else {"prior": [stats.norm()]}
    with warnings.catch_warnings(record=True, action="always") as warned:
        result = defer.infer(
            lambda x: stats.norm.logpdf(x[:, 0], centre, 0.1),
            **prior,
            max_evals=4000,
            vectorized=True,
            rng=0,
        )
    assert [w.category for w in warned] == [defer.ReliabilityWarning] * (not result.reliable)
    truth = stats.norm.logpdf(centre, 0, math.hypot(1, 0.1))
    assert not result.reliable or abs(result.log_z - truth) < max(4 * result.log_z_err, 1e-3)


@every_entry
def test_noisy_function(fit):
    noise = np.random.default_rng(1)
    result = lenient(fit)(lambda x: peak(x) + 0.1 * noise.normal(), BOX, max_evals=4000)
    assert 3000 < result.n_evals <= 4000
    assert log_integral(result, BOX) == pytest.approx(PEAK_LOG_INTEGRAL, abs=0.1)
