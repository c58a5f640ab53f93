"""How the function is called, and how what it returns is read."""

import ctypes
import inspect
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import LowLevelCallable

import defer
from defer._running.function import Caller, Calling, Convention, as_told
from defer._running.options import DEFAULTS
from entry_points import approximate, bits, lenient, sampler_run
from user_functions import BOX, peak, threaded_map, throw

NAMED = dict(zip("ab", BOX, strict=True))
every_runner = pytest.mark.parametrize("fit", [approximate, sampler_run])


def run(fit, log_density=peak, bounds=NAMED, **options):
    return bits(lenient(fit)(log_density, bounds, **{"max_evals": 600, **options}))


def read(value, keeps_slopes=True):
    convention = Convention(keeps_slopes=keeps_slopes)
    return as_told(np.zeros((1, 1)), [value], None, "raise", convention).values[0]


@given(st.sampled_from(["1", "5", "9", "2.5", "9.99", "9.9999", "9.999999"]), st.integers(20, 307))
def test_a_round_number_stands_for_zero(digits, exponent):
    value = float(f"-{digits}e{exponent}")
    assert read(value) == -math.inf
    assert exponent > 37 or read(np.float32(value)) == -math.inf


def test_the_lowest_floats_stand_for_zero():
    for value in (np.finfo(np.float32).min, np.finfo(float).min, -1.2345e307, -0.5 * 1e100):
        assert read(value) == -math.inf


def test_any_other_low_value_is_a_slope():
    values = -(10 ** np.random.default_rng(0).uniform(20, 300, 2000))
    # The last is what a narrow peak near zero gives at a round point.
    for value in (*values, np.float32(-1.2345e25), -0.5 * ((0.1 - 1e-13) / 1e-14) ** 2):
        assert read(value) == value
        assert read(value, keeps_slopes=False) == -math.inf


@pytest.mark.parametrize("kind", ["each", "batch", "compiled"])
def test_points_of_many_columns(kind):
    signature = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int, ctypes.POINTER(ctypes.c_double))
    compiled = LowLevelCallable(signature(lambda n, x: x[n - 1]))
    function = compiled if kind == "compiled" else lambda x: x[..., -1]
    points, values = np.arange(3000.0).reshape(3, 1000), np.full(3, np.nan)
    Caller(function, Calling(vectorized=kind == "batch")).fill(points, values)
    assert values.tolist() == [999, 1999, 2999]


def peak_by_name(p):
    return peak(np.stack([p["a"], p["b"]], axis=-1))


@every_runner
@pytest.mark.parametrize("vectorized", [False, True])
def test_by_name(fit, vectorized, tmp_path):
    options = {"by_name": True, "vectorized": vectorized, "checkpoint": tmp_path / "run"}
    assert run(fit, peak_by_name, workers=threaded_map, **options) == run(fit)
    assert run(fit, peak_by_name, **options) == run(fit)


@every_runner
@pytest.mark.parametrize("workers", [None, threaded_map])
@pytest.mark.parametrize("fixed_batch", [False, True])
def test_max_batch(fit, workers, fixed_batch, tmp_path):
    sizes = []

    def function(x):
        sizes.append(len(x))
        return peak(x)

    options = {"vectorized": True, "max_batch": 16, "fixed_batch": fixed_batch, "workers": workers}
    expected = run(fit, batch_size=100)
    # The last resumes the one before, and so evaluates the checkpoint's probes.
    for checkpoint in (None, tmp_path / "run", tmp_path / "run"):
        assert run(fit, function, batch_size=100, checkpoint=checkpoint, **options) == expected
    assert max(sizes) == 16
    assert (min(sizes) == 16) == fixed_batch
    assert sum(sizes) < 2 * 2 * 600


@every_runner
@pytest.mark.parametrize(
    ("function", "options", "advice"),
    [
        (lambda x: (0.0, 1.0), {}, "blobs=True"),
        (lambda x: (0.0, {"a": 1.0}), {}, "blobs=True"),
        (lambda x: (0.0, x, "text"), {}, "blobs=True"),
        (lambda x: (peak(x), x), {"vectorized": True}, "blobs=True"),
        (lambda x: (peak(x), peak(x)), {"vectorized": True}, "blobs=True"),
        (lambda x: [(0.0, 1.0) for _ in x], {"vectorized": True}, "blobs=True"),
        (lambda p: p["a"], {}, "pass by_name=True"),
        (lambda p: p["a"], {"vectorized": True}, "pass by_name=True"),
        (lambda p: sum(p.values()), {}, "pass by_name=True"),
        (lambda p: dict(**p), {}, "pass by_name=True"),
        (lambda x: x[0], {"by_name": True}, r"With by_name=True.*\['a', 'b'\]"),
        (peak, {"by_name": True, "bounds": BOX}, "needs names"),
        (peak, {"fixed_batch": True, "vectorized": True}, "needs max_batch"),
        (peak, {"fixed_batch": True, "max_batch": 8}, "needs vectorized=True"),
        (peak, {"fixed_batch": True, "max_batch": 1e9, "vectorized": True}, "at most 1,000,000"),
        (peak, {"max_batch": 0}, "max_batch must be"),
    ],
)
def test_a_mistaken_call_names_the_option(fit, function, options, advice):
    with pytest.raises(Exception, match=advice):
        run(fit, function, **options)


@every_runner
@pytest.mark.parametrize(
    ("keyword", "advice"),
    [
        ("pool", "Did you mean 'workers'"),
        ("pass_dict", "Did you mean 'by_name'"),
        ("maxcall", "Did you mean 'max_evals'"),
        ("vectorised", "Did you mean 'vectorized'"),
        ("nlive", "no live points"),
        ("logl_args", "functools.partial"),
        ("zebra", "It takes .*max_evals"),
    ],
)
def test_an_unknown_option_gets_a_suggestion(fit, keyword, advice):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{keyword}'.*{advice}"):
        run(fit, throw(AssertionError()), **{keyword: 1})


def test_an_option_of_another_call():
    with pytest.raises(TypeError, match="'n_eff' is an option of `infer`"):
        defer.approximate(peak, BOX, n_effective=100)
    with pytest.raises(TypeError, match=r"Sampler\(\).*Did you mean 'rng'"):
        defer.Sampler(BOX, seed=0)


@pytest.mark.parametrize("entry", [defer.approximate, defer.Sampler.run])
def test_the_signature_shows_each_option(entry):
    parameters = inspect.signature(entry).parameters
    assert {name: parameters[name].default for name in DEFAULTS} == DEFAULTS
    assert "options" not in parameters
    assert all(f"{name} (" in defer.approximate.__doc__ for name in DEFAULTS)
