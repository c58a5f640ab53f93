"""How many planets are there? The evidence for none to three, in simulated radial velocities.

    pip install ".[plot]"
    python docs/examples/planets.py

The star has two planets on circular orbits. Each adds three parameters, and its period has many
false peaks.
"""

import argparse
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import stats

import defer

Array = NDArray[np.float64]

ERROR = 1.5  # m/s
TRUTH = {
    "period": np.array([11.7, 83.0]),  # days
    "amplitude": np.array([2.5, 5.0]),  # m/s
    "phase": np.array([2.0, 5.5]),
}


def velocities(days: Array, orbits: dict[str, Array]) -> Array:
    """The pull of each planet: elements `(..., planets)` give `(..., planets, days)`."""
    period, amplitude, phase = (orbits[name][..., None] for name in TRUTH)
    return amplitude * np.cos(2 * np.pi * days / period + phase)


rng = np.random.default_rng(0)
DAYS = np.sort(rng.uniform(-150, 150, 60))
OBSERVED = velocities(DAYS, TRUTH).sum(axis=0) + rng.normal(0, ERROR, len(DAYS))


def prior(n_planets: int) -> dict[str, Any]:
    star = {"offset": (-10, 10), "jitter": stats.loguniform(0.1, 10)}
    if n_planets == 0:
        return star
    each = np.ones(n_planets)
    return star | {
        # In order, so that swapping two planets is no second mode.
        "period": defer.ordered(stats.loguniform(2, 300), n_planets),
        # The data say nothing of planets too small to detect, so those do not count.
        "amplitude": stats.loguniform(each, 20),
        "phase": stats.uniform(0 * each, 2 * np.pi),
    }


def log_likelihood(params: dict[str, Array]) -> Array:
    residuals = OBSERVED - params["offset"][:, None]
    if "period" in params:
        residuals -= velocities(DAYS, params).sum(axis=1)
    variance = ERROR**2 + params["jitter"] ** 2
    return -0.5 * ((residuals**2).sum(axis=1) / variance + len(DAYS) * np.log(2 * np.pi * variance))


def fit(n_planets: int, max_evals: int) -> defer.Posterior:
    return defer.infer(
        log_likelihood,
        prior(n_planets),
        by_name=True,
        vectorized=True,
        max_batch=256,  # keeps the arrays in the processor's cache
        periodic=["phase"] if n_planets else None,
        max_evals=min(8_000 * 5**n_planets, max_evals),
        rng=0,
    )


def curve(params: dict[str, Array], days: Array) -> Array:
    return params["offset"] + (velocities(days, params).sum(axis=0) if "period" in params else 0)


def draw(best: defer.Posterior, table: defer.Table) -> None:
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(9.5, 3.4), width_ratios=(3, 1), layout="constrained"
    )
    days = np.linspace(DAYS[0], DAYS[-1], 1000)
    defer.plot.band(best, days, curve, by_name=True, ax=left)
    left.errorbar(DAYS, OBSERVED, ERROR, fmt="k.", elinewidth=0.7)
    left.set(xlabel="day", ylabel="radial velocity (m/s)")
    factors, errors = table["log_bayes_factor"], table["error"]
    right.errorbar(list(factors), list(factors.values()), list(errors.values()), fmt="o-")
    right.set(xlabel="planets", ylabel="log evidence, against the best")
    figure.savefig("planets.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-evals", type=int, default=1_000_000, help="for any one model")
    max_evals = parser.parse_args().max_evals
    posts = {str(n_planets): fit(n_planets, max_evals) for n_planets in range(4)}
    table, best = defer.compare(posts), max(posts.values(), key=lambda post: post.log_z)
    print(table, best.summary(), sep="\n\n")
    draw(best, table)


if __name__ == "__main__":
    main()
