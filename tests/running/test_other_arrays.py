"""Likelihoods written with libraries that need not be installed."""

import numpy as np
import pytest

import defer
from entry_points import RUNNERS, approximate, lenient, log_integral
from user_functions import BOX, PEAK_LOG_INTEGRAL, peak


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
@pytest.mark.parametrize("vectorized", [False, True])
def test_units(library, vectorized):
    units = pytest.importorskip(library)
    units = units.get_application_registry() if library == "pint" else units
    options = {"max_evals": 200, "vectorized": vectorized}
    result = approximate(lambda x: peak(x) / 1000 * units.km / units.m, BOX, **options)
    assert result.log_z == pytest.approx(approximate(peak, BOX, **options).log_z, abs=1e-9)
    with pytest.raises(TypeError, match="has the unit 'm"):
        approximate(lambda x: peak(x) * units.m, BOX, **options)


@pytest.mark.parametrize("fit", RUNNERS)
def test_jax_compiles_once(fit, tmp_path):
    jax, shapes = pytest.importorskip("jax"), []

    @jax.jit
    def log_likelihood(x):
        shapes.append(x.shape)  # only while it is traced
        return peak(x)

    options = {"vectorized": True, "max_batch": 64, "fixed_batch": True}
    for max_evals in (3000, 5000):
        result = lenient(fit)(
            log_likelihood, BOX, max_evals=max_evals, checkpoint=tmp_path / "run", **options
        )
    assert shapes == [(64, 2)]
    assert log_integral(result, BOX) == pytest.approx(PEAK_LOG_INTEGRAL, abs=0.02)


def test_jax_values_and_mistakes():
    jnp = pytest.importorskip("jax.numpy")
    for dtype in (jnp.float32, jnp.bfloat16):
        result = defer.approximate(lambda x, t=dtype: jnp.array(1.5, t), [(0, 1)], max_evals=3)
        assert np.isclose(result.log_z, 1.5)
    with pytest.raises((TypeError, IndexError), match="pass by_name=True"):
        defer.approximate(lambda p: jnp.asarray(p)["a"], {"a": (0, 1)})
