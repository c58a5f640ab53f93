"""Carry one experiment into the next: the first one's posterior is the second one's prior.

    pip install ".[plot]"
    python docs/examples/updating.py

A source decays over a steady background. The first experiment counts for a short time, and cannot
tell a slow decay from more background. The second counts much later, with a detector of its own.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import stats

import defer

Columns = dict[str, NDArray[np.float64]]

TRUTH = {"start": 90.0, "lifetime": 4.0, "background": 25.0, "efficiency": 0.8}
EARLY, LATE = np.linspace(0, 5, 40), np.linspace(8, 30, 60)


def rate(p: Columns, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """A row for each point, and a column for each time."""
    start, lifetime, background = (np.c_[p[name]] for name in ("start", "lifetime", "background"))
    return start * np.exp(-times / lifetime) + background


rng = np.random.default_rng(3)
early_counts = rng.poisson(rate(TRUTH, EARLY)[0])
late_counts = rng.poisson(TRUTH["efficiency"] * rate(TRUTH, LATE)[0])


def early(p: Columns) -> NDArray[np.float64]:
    return stats.poisson.logpmf(early_counts, rate(p, EARLY)).sum(axis=1)


def late(p: Columns) -> NDArray[np.float64]:
    return stats.poisson.logpmf(late_counts, np.c_[p["efficiency"]] * rate(p, LATE)).sum(axis=1)


options = {"by_name": True, "vectorized": True, "n_eff": 20_000, "rng": 0}
prior = {"start": (0, 200), "lifetime": (0.5, 12), "background": (0, 100)}
calibration = {"efficiency": stats.truncnorm(-8, 2, 0.8, 0.1)}

# The first team publishes one small file: no code, and no data.
first = defer.infer(early, prior, **options)
first.density.save("first.defer")

published = defer.load("first.defer")
second = defer.infer(late, {published.names: published} | calibration, **options)
print(published)
print(f"log Z of both, one after the other: {published.log_z + second.log_z:.3f}")

both = defer.infer(lambda p: early(p) + late(p), prior | calibration, **options)
print(f"log Z of both, in a single run:     {both.log_z:.3f}")

shared = second.density.marginal(published.names)
print(f"the second experiment taught {shared.kl_divergence(published):.2f} nats")
truths = [TRUTH[name] for name in published.names]
figure = defer.plot.corner({"first experiment": published, "and then the second": shared}, truths)
figure.savefig("updating.png", dpi=110)
