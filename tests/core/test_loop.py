"""Whole runs: cutting them up, replaying them, hints, and the resolution of floats."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

import defer
from core.cases import NARROW_INTERVALS, Case, all_criteria, assert_same_state, cases
from defer._core.calling import PythonFunction
from defer._core.grid import finest_level

batch_sizes = st.sampled_from([0, 0, 40])
cuts = st.lists(st.integers(1, 60), min_size=1, max_size=12)


def uncut(case, criteria, batch_size, n_evals):
    loop = case.loop(criteria, batch_size)
    loop.advance(PythonFunction(case, True, False), n_evals, n_evals)
    return loop


@given(cases(), all_criteria, batch_sizes, cuts, st.data())
def test_any_mix_of_asks_and_budgets_gives_the_same_bits(case, criteria, batch_size, sizes, data):
    loop = case.loop(criteria, batch_size)
    for size in sizes:
        if loop.is_finished:
            break
        if data.draw(st.booleans()):
            points = loop.ask(size)
            np.testing.assert_array_equal(loop.ask(size), points)
            loop.tell(case(points))
        else:
            pause_at = data.draw(st.integers(0, 500))
            loop.advance(PythonFunction(case, True, False), loop.n_evals + size, pause_at)
    assert_same_state(loop, uncut(case, criteria, batch_size, loop.n_evals))


@given(cases(), all_criteria, batch_sizes)
def test_values_may_arrive_in_any_order(case, criteria, batch_size):
    loop, rng = case.loop(criteria, batch_size), np.random.default_rng(0)
    while not (loop.is_finished or (loop.is_between_steps and loop.n_evals >= 60)):
        values = case(loop.ask(10**6))
        loop.tell(np.where(rng.random(len(values)) < 0.4, np.nan, values))
    assert_same_state(loop, uncut(case, criteria, batch_size, loop.n_evals))


@given(cases(), st.sampled_from([None, 40]), cuts)
def test_a_sampler_cut_up_equals_one_call(case, batch_size, sizes):
    case = Case("peak", [*case.bounds, (0, 1)], case.sharpness, case.seed)
    whole, cut = (defer.Sampler(case.bounds, rng=1, batch_size=batch_size) for _ in range(2))
    for size in sizes:
        cut.tell(case(cut.ask(size)))
        cut.run(lambda point: case(point[None])[0], max_evals=cut.n_evals + size % 7)
    expected = whole.run(case, max_evals=cut.n_evals, vectorized=True)
    np.testing.assert_equal(cut.approximation().cells(), expected.cells())
    np.testing.assert_array_equal(cut.ask(), whole.ask())
    assert cut.log_z == whole.log_z


@given(cases(), batch_sizes, st.integers(1, 300))
def test_a_replayed_loop_goes_on_as_the_original(case, batch_size, n_evals):
    criteria = defer.Criteria(n_linear=0, balls=False, alpha=1)  # draws no random numbers
    replayed = case.loop(criteria, batch_size)
    replayed.restore(**uncut(case, criteria, batch_size, n_evals).state())
    replayed.advance(PythonFunction(case, True, False), 400, 400)
    assert_same_state(replayed, uncut(case, criteria, batch_size, 400))


@given(cases(), st.sampled_from(["values", "divided", "chosen"]), st.data())
def test_a_damaged_state_is_refused_or_makes_a_sound_loop(case, name, data):
    state = case.grown_loop(60).state()
    entries = state[name].tolist()
    odd = [np.nan, np.inf, 0.0] if name == "values" else [-1, 0, 1, 30, 59, 2**31 - 1]
    start = data.draw(st.integers(0, len(entries)))
    entries[start : start + data.draw(st.integers(0, 3))] = data.draw(
        st.lists(st.sampled_from(odd), max_size=2)
    )
    loop = case.loop()
    try:
        loop.restore(**state | {name: np.array(entries, state[name].dtype)})
    except ValueError as error:
        assert "malformed" in str(error) or "+inf" in str(error) or "counters" in str(error)
    else:
        loop.advance(PythonFunction(case, True, False), 100, 100)
        assert 0 <= loop.n_evals - loop.snapshot()[0].n_cells < 2 * len(case.bounds)
        assert loop.n_evals == 100 or loop.is_finished


@pytest.mark.parametrize("height", [100, 1e5])
def test_dividing_a_towering_cell_leaves_the_total_right(height):
    sampler = defer.Sampler([(0, 1)] * 4, rng=0)
    while sampler.n_evals < 1500:
        points = sampler.ask()
        sampler.tell(np.where((points == 0.5).all(axis=1), height, points[:, 0]))
        expected = logsumexp(sampler.approximation().cells().log_mass)
        # At the finest levels, rounding moves a cell's faces by a share of its side.
        assert sampler.log_z == pytest.approx(expected, abs=1e-5 if expected < 10 else 0.5)
    if height == 100:
        assert sampler.log_z == pytest.approx(np.log(np.e - 1), abs=0.01)


def test_the_running_total_follows_masses_beyond_the_range_of_any_float():
    def log_density(x):
        return -0.5 * ((x - [0.31, 0.77]) ** 2).sum(axis=1) / 1e-5**2

    sampler = defer.Sampler([(0, 1)] * 2, rng=0)
    totals = []
    for max_evals in (1, 30, 100, 300, 3000):
        cells = sampler.run(log_density, max_evals=max_evals, vectorized=True).cells()
        totals.append(logsumexp(cells.log_density + np.log(cells.upper - cells.lower).sum(axis=1)))
        assert sampler.log_z == pytest.approx(totals[-1], rel=1e-9)
    assert totals[0] < -1e8 < -30 < totals[-1]


class TestResolution:
    @pytest.mark.parametrize("bounds", [NARROW_INTERVALS[2:], NARROW_INTERVALS[:2]])
    def test_a_run_ends_when_no_cell_can_be_divided(self, bounds):
        seen = []
        sampler = defer.Sampler(bounds, rng=0)
        approx = sampler.run(lambda x: seen.append(tuple(x)) or 0.0, max_evals=10_000)
        assert len(seen) == len(set(seen)) == approx.n_cells == sampler.n_evals
        assert approx.n_cells == np.prod([3 ** finest_level(*pair) for pair in bounds])
        assert approx.log_z == pytest.approx(np.log(np.diff(bounds)).sum())
        with pytest.raises(RuntimeError, match="no more points"):
            sampler.ask()

    def test_the_other_axes_go_on_when_one_is_exhausted(self):
        bounds = [NARROW_INTERVALS[0], (0, 1)]
        approx = defer.approximate(
            lambda x: -1e6 * (x[1] - 0.3) ** 2, bounds, max_evals=5000, rng=0
        )
        assert approx.std()[1] == pytest.approx(np.sqrt(0.5e-6), rel=0.01)

    @given(
        st.floats(-1e300, 1e300) | st.sampled_from([0.0, 1.0, -1e-300, 1126259642.3]),
        st.floats(-15, 3),
        st.floats(0, 1),
    )
    def test_the_finest_cells_have_distinct_faces_and_centres(self, low, log_width, share):
        high = low + max(abs(low), 1e-290) * 10**log_width
        if finest_level(low, high) < 1:
            return
        target, seen = low + share * (high - low), []

        def spike(x):
            seen.append(x[0])
            return -50 * np.log(abs(x[0] - target) / (high - low) + 1e-30)

        cells = defer.approximate(spike, (low, high), max_evals=400, rng=0).cells()
        centres = np.sort(seen[: len(cells.lower)])
        assert (cells.lower[:, 0] < centres).all()
        assert (centres < cells.upper[:, 0]).all()
        finest = (high - low) / 3.0 ** finest_level(low, high)
        assert (cells.upper - cells.lower).min() < 2 * finest


class TestHints:
    @staticmethod
    def needle(x, at=(0.2183, 0.8021, 0.6407)):
        """A flat floor of mass 1, and a normal of mass 9 that even refinement would never meet."""
        log_peak = np.log(9) - 1.5 * np.log(2 * np.pi * 1e-4**2)
        return np.logaddexp(0, log_peak - 0.5 * ((x - at) ** 2).sum(axis=1) / 1e-4**2)

    def log_z(self, hints):
        options = {"max_evals": 30_000, "vectorized": True, "rng": 0, "hints": hints}
        return defer.approximate(self.needle, [(0, 1)] * 3, **options).log_z

    def test_a_hint_near_a_needle_finds_its_mass(self):
        assert self.log_z(None) == pytest.approx(0, abs=1e-6)
        assert self.log_z([0.2184, 0.8019, 0.6408]) == pytest.approx(np.log(10), abs=0.05)

    def test_useless_hints_leave_half_the_budget_to_the_criteria(self):
        loop = Case("peak", [(0, 1)] * 3, 30, 0).loop()
        loop.hint(np.random.default_rng(0).random((5000, 3)))
        loop.advance(PythonFunction(self.needle, True, False), 40_000, 40_000)
        assert 20_000 <= loop.state()["counters"][0] <= 23_000

    @given(cases(), st.data())
    def test_each_hint_is_followed_down_and_then_dropped(self, case, data):
        point = st.tuples(*[st.floats(0, 1) | st.just(1 / 3)] * len(case.bounds))
        hints = np.array(data.draw(st.lists(point, min_size=1, max_size=3)))
        loop = case.loop()
        loop.hint(hints)
        loop.advance(PythonFunction(case, True, False), 700, 700)
        assert loop.is_finished or len(loop.state()["hints"]) == 0

    def test_hints_are_in_the_users_coordinates_and_wait_for_the_step_to_end(self):
        sampler = defer.Sampler({"a": (-4, 4), "b": (10, 20)}, rng=0)
        sampler.run(lambda x: 0.0, max_evals=3)
        rest_of_step = sampler.ask()
        sampler.hint([4, 12.3])
        np.testing.assert_array_equal(sampler.ask(), rest_of_step)
        cells = sampler.run(lambda x: 0.0, max_evals=100).cells()
        smallest = np.argmin(cells.log_mass)
        np.testing.assert_allclose(cells.lower[smallest], [4, 12.3], atol=1e-6)
        with pytest.raises(ValueError, match=r"outside \[10.0, 20.0\] on axis 'b'"):
            sampler.hint([0, 9])
