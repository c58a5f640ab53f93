"""Every way to run defer, behind one signature: `fit(log_density, bounds, **options)`."""

import hashlib
import math
import warnings
from collections.abc import Mapping

import numpy as np

import defer

OF_THE_SAMPLER = ("rng", "criteria", "batch_size")


def approximate(log_density, bounds, **options):
    return defer.approximate(log_density, bounds, **{"rng": 0, **options})


def new_sampler(bounds, options):
    options.setdefault("rng", 0)
    sampler = defer.Sampler(bounds, **{k: options.pop(k) for k in OF_THE_SAMPLER if k in options})
    if "hints" in options:
        sampler.hint(options.pop("hints"))
    return sampler


def sampler_run(log_density, bounds, **options):
    return new_sampler(bounds, options).run(log_density, **options)


def ask_and_tell(log_density, bounds, *, max_evals, vectorized=False, on_nan="raise", **options):
    sampler = new_sampler(bounds, options)
    while sampler.n_evals < max_evals:
        points = sampler.ask(max_evals - sampler.n_evals)
        values = log_density(points) if vectorized else [log_density(x) for x in points]
        sampler.tell(values, on_nan=on_nan)
    return sampler.approximation()


def infer(log_density, bounds, **options):
    """With the uniform prior on the box."""
    return defer.infer(log_density, bounds, **{"rng": 0, **options})


RUNNERS = (approximate, sampler_run, infer)
ALL = (*RUNNERS, ask_and_tell)


def lenient(fit):
    """For runs too short to be reliable, in tests that are about something else."""

    def run(*args, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", defer.ReliabilityWarning)
            return fit(*args, **options)

    return run


def log_integral(result, bounds):
    if isinstance(result, defer.Approximation):
        return result.log_z
    pairs = list(bounds.values()) if isinstance(bounds, Mapping) else np.reshape(bounds, (-1, 2))
    return result.log_z + sum(math.log(high - low) for low, high in pairs)


def allowance(result, least):
    """For an error in log Z: four error bars if there are any, each under 0.01."""
    error_bar = getattr(result, "log_z_err", 0)
    assert error_bar < 0.01
    return max(least, 4 * error_bar)


def bits(result):
    """Equal for two results only if they agree bit for bit."""
    if isinstance(result, defer.Approximation):
        arrays = result.cells()
    else:
        arrays = (result.points, result.log_weights, result.log_likelihood, result.log_z_err)
    digest = hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays))
    return result.n_evals, result.log_z.hex(), digest.hexdigest()
