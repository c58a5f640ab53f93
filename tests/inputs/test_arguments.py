"""Awkward functions and arguments, at every entry point."""

import fractions
import functools
import html
import math
import pickle
import signal
import subprocess
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import defer
from entry_points import ALL, RUNNERS, ask_and_tell, bits, infer, lenient, log_integral
from user_functions import BOX, PEAK_LOG_INTEGRAL, Counted, peak, throw

every_entry = pytest.mark.parametrize("fit", ALL)
every_runner = pytest.mark.parametrize("fit", RUNNERS)
BUDGET = 600


def short(fit, log_density, **options):
    return lenient(fit)(log_density, BOX, max_evals=BUDGET, **options)


def whole(x):
    """Values that every numeric type holds exactly, which -0.0 is not."""
    return np.round(peak(x)) - 1


@functools.cache
def well_behaved(fit, log_density=peak):
    return bits(short(fit, log_density))


@every_entry
@pytest.mark.parametrize("vectorized", [False, True])
def test_function_overwrites_its_argument(fit, vectorized):
    def vandal(x):
        value = peak(x)
        x[...] = np.nan
        return value

    assert bits(short(fit, vandal, vectorized=vectorized)) == well_behaved(fit)


@every_entry
@pytest.mark.parametrize("vectorized", [False, True])
def test_function_keeps_its_argument(fit, vectorized):
    kept = []

    def hoarder(x):
        kept.append((x, x.copy()))
        return peak(x)

    assert bits(short(fit, hoarder, vectorized=vectorized)) == well_behaved(fit)
    assert all(np.array_equal(x, copy) for x, copy in kept)


@every_entry
def test_function_reuses_its_output(fit):
    buffer = np.empty(BUDGET)

    def thrifty(x):
        buffer[:] = np.nan
        buffer[: len(x)] = peak(x)
        return buffer[: len(x)]

    assert bits(short(fit, thrifty, vectorized=True)) == well_behaved(fit)


class ArrayLike:
    def __init__(self, value):
        self.value = value

    def __array__(self, dtype=None, copy=None):
        return np.array(self.value, dtype)


class FloatLike:
    def __init__(self, value):
        self.value = value

    def __float__(self):
        return float(self.value)


class Tensor:
    """As one of PyTorch that has a gradient, or lives on a GPU."""

    def __init__(self, values):
        self.tolist = np.asarray(values).tolist

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("detach it first")


class Quantity(np.ndarray):
    """As astropy's: a subclass whose numbers mean nothing without their unit."""

    unit = "quarters"

    def to(self, unit):
        if self.unit != "quarters":
            raise ValueError("not convertible")
        return types.SimpleNamespace(value=np.asarray(self) / 4)


def in_quarters(values):
    return np.asarray(4 * values).view(Quantity)


def in_metres(values):
    quantity = in_quarters(values)
    quantity.unit = "m"
    return quantity


CONVERSIONS = {
    "shape ()": (False, np.array),
    "shape (1, 1)": (False, lambda value: np.array([[value]])),
    "tensor": (False, Tensor),
    "quantity": (False, in_quarters),
    "tensor of n": (True, Tensor),
    "quantity of n": (True, in_quarters),
    "n quantities": (True, lambda values: [in_quarters(value) for value in values]),
    "mixed list": (True, lambda values: [values[:1], *values[1:]]),
    "shape (1,)": (False, lambda value: np.array([value])),
    "float32": (False, np.float32),
    "int": (False, int),
    "list": (False, lambda value: [value]),
    "Fraction": (False, fractions.Fraction),
    "__array__": (False, ArrayLike),
    "__float__": (False, FloatLike),
    "shape (n, 1)": (True, lambda values: values[:, None]),
    "float32s": (True, lambda values: values.astype(np.float32)),
    "ints": (True, lambda values: values.astype(int)),
    "list of n": (True, list),
    "strided": (True, lambda values: np.repeat(values, 2)[::2]),
    "__array__ of n": (True, ArrayLike),
    "__float__ of each": (True, lambda values: [FloatLike(value) for value in values]),
}


@every_entry
@pytest.mark.parametrize("form", CONVERSIONS)
def test_results_are_converted(fit, form):
    vectorized, convert = CONVERSIONS[form]
    result = short(fit, lambda x: convert(whole(x)), vectorized=vectorized)
    assert bits(result) == well_behaved(fit, whole)


@every_entry
@pytest.mark.parametrize(
    ("function", "vectorized", "kind", "message"),
    [
        (lambda x: None, False, TypeError, "expected.*real.*got (NoneType|list)"),
        (lambda x: None, True, TypeError, "expected.*real.*got NoneType"),
        (lambda x: 1j, False, TypeError, "expected.*real.*got.*complex"),
        (lambda x: peak(x) + 0j, True, TypeError, "expected.*real.*got.*complex"),
        (lambda x: in_metres(peak(x)), False, TypeError, "has the unit 'm'"),
        (lambda x: in_metres(peak(x)), True, TypeError, "has the unit 'm'"),
        (lambda x: "1.5", False, TypeError, "expected.*real.*got.*str"),
        (lambda x: x, False, ValueError, r"expected.*got shape \((1, )?2,?\).*vectorized"),
        (lambda x: np.zeros(len(x) + 1), True, ValueError, r"shape \(1,\).*got shape \(2,\)"),
        (lambda x: -np.sum(x**2), True, ValueError, r"got shape \(\).*vectorized=False"),
    ],
)
def test_wrong_results_are_refused(fit, function, vectorized, kind, message):
    with pytest.raises(kind, match=message):
        short(fit, function, vectorized=vectorized)


@every_runner
@pytest.mark.parametrize(
    ("function", "vectorized", "shape"),
    [(lambda x: x[:, 0], False, r"\(2,\)"), (lambda x: x[0] + x[1], True, r"\(1, 2\)")],
)
def test_vectorized_set_wrongly(fit, function, vectorized, shape):
    with pytest.raises(IndexError, match=f"vectorized={vectorized}.*shape {shape}"):
        short(fit, function, vectorized=vectorized)


@pytest.fixture
def ctrl_c():
    # A process that a shell starts in the background inherits an ignored SIGINT.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@every_runner
@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, KeyboardInterrupt])
@pytest.mark.parametrize("is_checkpointed", [False, True])
def test_exception_passes_through_with_the_work(fit, kind, is_checkpointed, ctrl_c, tmp_path):
    path = tmp_path / "run" if is_checkpointed else None
    failing = Counted(peak, 333, ctrl_c if kind is KeyboardInterrupt else throw(kind()))
    seen = []
    with pytest.raises(kind) as caught:
        short(fit, lambda x: seen.append(x.tolist()) or failing(x), checkpoint=path)
    assert len(seen) == 334
    assert str(seen[-1]) in caught.value.__notes__[0]
    assert caught.value.partial.n_evals == 333

    rest = Counted()
    result = lenient(caught.value.partial.run)(rest, max_evals=BUDGET)
    assert bits(result) == well_behaved(fit)
    assert rest.n_calls == result.n_evals - 333
    if is_checkpointed:
        assert defer.load(path).n_evals == 333
        assert bits(short(fit, peak, checkpoint=path)) == well_behaved(fit)


@every_entry
def test_strict_numpy_and_warnings(fit):
    def narrow(x):
        return 100 * peak(x)

    with np.errstate(all="raise"), warnings.catch_warnings(action="error"):
        filters = list(warnings.filters)
        result = fit(narrow, BOX, max_evals=4000, vectorized=True)
        assert result.sample(10, rng=0).shape == (10, 2)
        assert result.std() == pytest.approx([0.005, 0.01], rel=0.1)
        assert set(np.geterr().values()) == {"raise"}
        assert warnings.filters == filters
    assert log_integral(result, BOX) == pytest.approx(PEAK_LOG_INTEGRAL - math.log(100), abs=0.02)


@every_runner
def test_function_runs_under_the_users_numpy_settings(fit):
    settings = set()
    with np.errstate(all="raise"):
        short(fit, lambda x: settings.update(np.geterr().values()) or peak(x), vectorized=True)
    assert settings == {"raise"}


@every_entry
@pytest.mark.parametrize(
    ("pair", "message"),
    [
        ((2, 1), "reversed"),
        ((1, 1), "equal.*fixed"),
        ((0, np.nan), "NaN"),
        ((0, np.inf), "infinite.*scipy.stats"),
        ((-np.inf, np.inf), "infinite.*scipy.stats"),
    ],
)
def test_bad_bounds(fit, pair, message):
    with pytest.raises(ValueError, match=f"'mass'.*{message}"):
        fit(peak, {"spin": (0, 1), "mass": pair}, max_evals=BUDGET)
    with pytest.raises(ValueError, match=f" 1 .*{message}"):
        fit(peak, [(0, 1), pair], max_evals=BUDGET)


@every_runner
@pytest.mark.parametrize("budget", [6e2, np.int32(600), np.uint64(600), np.float32(600)])
def test_budget_of_any_numeric_type(fit, budget):
    assert bits(lenient(fit)(peak, BOX, max_evals=budget)) == well_behaved(fit)


@every_runner
@pytest.mark.parametrize("budget", [1, 2, 3, 10, 50, 200])
def test_tiny_budget(fit, budget):
    function = Counted()
    result = lenient(fit)(function, BOX, max_evals=budget)
    assert 1 <= function.n_calls == result.n_evals <= budget
    assert math.isfinite(result.log_z)
    assert result.sample(3, rng=0).shape == (3, 2)
    assert budget > 10 or not getattr(result, "reliable", False)


@every_runner
@pytest.mark.parametrize("budget", [0, -5, 2.5, np.nan, np.inf, "100", True])
def test_bad_budget(fit, budget):
    with pytest.raises((TypeError, ValueError), match="max_evals"):
        fit(throw(AssertionError()), BOX, max_evals=budget)


@every_entry
def test_one_dimension(fit, tmp_path):
    result = fit(lambda x: -0.5 * ((x[0] - 0.37) / 0.05) ** 2, (0, 1), max_evals=3000)
    assert result.log_z == pytest.approx(math.log(0.05 * math.sqrt(2 * math.pi)), abs=0.005)
    assert result.sample(5, rng=0).shape == (5, 1)
    assert result.cov() == pytest.approx(np.array([[0.05**2]]), rel=0.05)
    assert result.quantile(0.5) == pytest.approx([0.37], abs=0.002)
    assert result.probability((0.37, 1)) == pytest.approx(0.5, abs=0.02)
    assert result.marginal([0]).pdf(0.37) == pytest.approx(7.98, rel=0.15)
    result.save(tmp_path / "result")
    assert bits(defer.load(tmp_path / "result")) == bits(result)


@pytest.fixture
def plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    import defer.plot

    yield defer.plot
    pyplot.close("all")


@pytest.mark.parametrize("fit", [ask_and_tell, infer])
def test_one_dimension_plots(fit, plot):
    result = lenient(fit)(lambda x: -50 * (x[0] - 0.37) ** 2, (0, 1), max_evals=BUDGET)
    assert len(plot.corner(result).axes) == 1
    assert plot.convergence(result).has_data()
    assert plot.cells(getattr(result, "approximation", result)).has_data()


@every_entry
def test_too_many_dimensions(fit):
    with pytest.raises(ValueError, match=r"(32|100) .*101"):
        fit(throw(AssertionError()), [(0, 1)] * 101, max_evals=BUDGET)


@every_runner
def test_budget_beyond_the_index_range(fit):
    with pytest.raises(ValueError, match=r"max_evals must be at most [\d,]{9}"):
        fit(throw(AssertionError()), BOX, max_evals=2**40)


@pytest.mark.parametrize("n_eff", [2e100, 1e308])
def test_n_eff_beyond_any_budget(n_eff):
    with pytest.raises(ValueError, match=r"n_eff must be at most 1e\+100"):
        infer(throw(AssertionError()), BOX, n_eff=n_eff)


@pytest.mark.parametrize("name", ["tol", "n_eff", "smallest_basin"])
def test_goal_too_small_to_square(name):
    with pytest.raises(ValueError, match=f"{name} must be at least 1e-100"):
        infer(throw(AssertionError()), BOX, **{name: 1e-200})


@pytest.mark.parametrize("name", ["tol", "n_eff", "smallest_basin", "max_time"])
def test_number_beyond_floats(name):
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        infer(throw(AssertionError()), BOX, **{name: 10**400})


@pytest.mark.parametrize(
    "goal",
    [
        {"n_eff": 1e100},
        {"n_eff": 1e-100},
        {"tol": 1e-100},
        {"tol": 1e308},
        {"smallest_basin": 1e-100},
    ],
    ids=str,
)
def test_goals_at_their_limits(goal):
    result = lenient(infer)(peak, BOX, max_evals=2000, vectorized=True, **goal)
    assert log_integral(result, BOX) == pytest.approx(PEAK_LOG_INTEGRAL, abs=0.1)


@every_entry
@pytest.mark.parametrize(
    "hints",
    [np.broadcast_to([0, 1], (10**10, 2)), range(10**10), [[(0.5, 0.5)] * 10**5] * 10**5],
    ids=["array", "range", "lists"],
)
def test_too_many_hints(fit, hints):
    with pytest.raises(ValueError, match="hints may hold at most 100,000,000 numbers"):
        short(fit, throw(AssertionError()), hints=hints)


@pytest.mark.parametrize(
    "use",
    [
        lambda name: defer.Sampler({name: (0, 1)}),
        lambda name: defer.Inference({name: [(0, 1)] * 2}),
        lambda name: defer.Inference([(0, 1)], names=[name]),
        lambda name: defer.Inference(lambda u: {name: u[0]}, n_dim=1),
        lambda name: defer.Density.fit(np.random.default_rng(0).normal(size=200), names=[name]),
    ],
    ids=["bounds", "vector", "names", "transform", "density"],
)
def test_the_longest_name(use):
    pickle.loads(pickle.dumps(use("x" * 1000)))
    with pytest.raises(ValueError, match=r"^a name may have at most 1,000 characters.{,60}(\n|$)"):
        use("x" * 10**7)


OUT_OF_MEMORY = """
import resource, sys
import numpy as np
import defer

def flat(x):
    return np.zeros(len(x))

fit = getattr(defer, sys.argv[1])
fit(flat, [(0, 1)] * 2, max_evals=3000, vectorized=True, rng=0)  # to import and map all it needs
with open("/proc/self/statm") as file:
    size = int(file.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**23, resource.RLIM_INFINITY))
try:
    fit(flat, [(0, 1)] * 2, max_evals=1e8, vectorized=True, rng=0)
except MemoryError as error:
    print("MemoryError", error.partial.n_evals)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on address space")
@pytest.mark.parametrize("entry", ["approximate", "infer"])
def test_out_of_memory(entry):
    command = [sys.executable, "-c", OUT_OF_MEMORY, entry]
    kind, n_evals = subprocess.check_output(command, text=True, timeout=100).split()
    assert kind == "MemoryError"
    assert int(n_evals) > 1000


NAMES = ("$5 or \\frac$", '<b>"it\'s"</b> масса')


@every_entry
def test_odd_names_stay_text(fit, tmp_path):
    result = lenient(fit)(peak, dict(zip(NAMES, BOX, strict=True)), max_evals=BUDGET)
    result.save(tmp_path / "result")
    assert defer.load(tmp_path / "result").names == NAMES
    assert pickle.loads(pickle.dumps(result)).names == NAMES
    assert result.marginal([NAMES[1]]).names == NAMES[1:]
    assert fit is not infer or all(name in str(result.summary()) for name in NAMES)
    page = result._repr_html_()
    assert "<b>" not in page
    assert all(name in html.unescape(page) for name in NAMES)


@pytest.mark.parametrize("fit", [ask_and_tell, infer])
def test_odd_names_in_plots(fit, plot):
    figure = plot.corner(lenient(fit)(peak, dict(zip(NAMES, BOX, strict=True)), max_evals=BUDGET))
    figure.canvas.draw()  # which fails if the first name is read as mathematics
    labels = {axes.get_xlabel().replace("\\$", "$") for axes in figure.axes}
    assert labels >= set(NAMES)


@pytest.mark.parametrize("fit", [ask_and_tell, infer])
def test_result_queried_from_threads(fit):
    def query(result):
        draws, marginal = result.sample(2000, rng=1), result.marginal([1])
        return draws, result.cov(), result.quantile(0.3), marginal.logpdf(draws[:, 1])

    expected, shared = query(short(fit, peak)), short(fit, peak)
    start = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        for answer in pool.map(lambda _: (start.wait(), query(shared))[1], range(4)):
            np.testing.assert_equal(answer, expected)


@pytest.mark.parametrize("from_thread", [False, True])
@pytest.mark.parametrize("workers", [None, map])
@pytest.mark.parametrize(
    "intrude",
    [
        lambda sampler: sampler.ask(),
        lambda sampler: sampler.tell([0.0]),
        lambda sampler: sampler.hint([0.5, 0.5]),
        lambda sampler: sampler.run(peak, max_evals=50),
    ],
)
def test_sampler_entered_twice(intrude, workers, from_thread):
    sampler = defer.Sampler(BOX, rng=0)
    with ThreadPoolExecutor(1) as pool:

        def action():
            return pool.submit(intrude, sampler).result() if from_thread else intrude(sampler)

        with pytest.raises(RuntimeError, match="in use"):
            sampler.run(Counted(peak, 20, action), max_evals=BUDGET, workers=workers)
    assert bits(sampler.run(peak, max_evals=BUDGET)) == well_behaved(ask_and_tell)


def test_sampler_asked_from_two_threads():
    sampler = defer.Sampler(BOX, rng=0)
    sampler.ask()
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="another thread"):
        pool.submit(sampler.ask).result()
