"""Which cosmology do these distances favour? Four models of simulated supernovae, through Cobaya.

    pip install ".[plot,cobaya]"
    python docs/examples/cosmology.py

The distances come from a flat universe with a cosmological constant and 30% matter. Each model's
chain and evidence go to `chains/`, where GetDist reads them.
"""

import argparse
from typing import Any

import cobaya
import matplotlib.pyplot as plt
import numpy as np
from numpy.typing import NDArray
from scipy import integrate

import defer

Array = NDArray[np.float64]

HUBBLE_DISTANCE = 299_792.458 / 70  # Mpc; `offset` absorbs any other Hubble constant
GRID = np.linspace(0, 1.6, 321)
SCATTER = 0.12  # magnitudes
EMPTY = {"matter": 0, "curvature": 1, "w0": -1, "wa": 0}


def distance_modulus(z: Array, matter: float, curvature: float, w0: float, wa: float) -> Array:
    """In a flat or open universe, whose dark energy has w = w0 + wa z / (1 + z)."""
    stretch = 1 + GRID
    dark = stretch ** (3 * (1 + w0 + wa)) * np.exp(-3 * wa * GRID / stretch)
    squared_rate = matter * stretch**3 + curvature * stretch**2 + (1 - matter - curvature) * dark
    comoving = integrate.cumulative_trapezoid(squared_rate**-0.5, GRID, initial=0)
    if curvature > 0:
        comoving = np.sinh(np.sqrt(curvature) * comoving) / np.sqrt(curvature)
    return 5 * np.log10(HUBBLE_DISTANCE * (1 + z) * np.interp(z, GRID, comoving)) + 25


rng = np.random.default_rng(1)
REDSHIFTS = np.sort(0.02 + 1.5 * rng.beta(0.9, 1.8, 600))
MODULI = distance_modulus(REDSHIFTS, 0.3, 0, -1, 0) + rng.normal(0, SCATTER, len(REDSHIFTS))


def supernovae(matter: float, curvature: float, w0: float, wa: float, offset: float) -> float:
    misfit = (MODULI - offset - distance_modulus(REDSHIFTS, matter, curvature, w0, wa)) / SCATTER
    return -0.5 * misfit @ misfit


def uniform(low: float, high: float) -> dict[str, Any]:
    return {"prior": {"min": low, "max": high}}


STANDARD = {"matter": uniform(0, 1), "offset": uniform(-1, 1), "curvature": 0, "w0": -1, "wa": 0}
# A name for its files, a label, and how it differs from the standard model.
MODELS = {
    "lambda": ("cosmological constant", {}),
    "w": ("constant w", {"w0": uniform(-3, 0)}),
    "w0wa": ("evolving w", {"w0": uniform(-3, 0), "wa": uniform(-3, 2)}),
    "open": ("no dark energy", {"curvature": {"value": "lambda matter: 1 - matter"}}),
}


def fit(name: str, max_evals: int) -> defer.Posterior:
    info = {
        "likelihood": {"supernovae": supernovae},
        "params": STANDARD | MODELS[name][1],
        "sampler": {"defer": {"max_evals": max_evals, "seed": 0}},
        "output": f"chains/{name}",
    }
    _, sampler = cobaya.run(info, force=True, debug=40)  # 40 logs only errors
    return sampler.products()["posterior"]


def against_empty(params: dict[str, Any], z: Array) -> Array:
    p = STANDARD | params
    modulus = distance_modulus(z, p["matter"], p["curvature"], p["w0"], p["wa"])
    return p["offset"] + modulus - distance_modulus(z, **EMPTY)


def draw(posts: dict[str, defer.Posterior], table: defer.Table) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    z = np.linspace(0.02, 1.5, 100)
    residuals = (MODULI - distance_modulus(REDSHIFTS, **EMPTY)).reshape(15, -1)
    error = SCATTER / np.sqrt(residuals.shape[1])
    left.errorbar(REDSHIFTS.reshape(15, -1).mean(1), residuals.mean(1), error, fmt="k.", zorder=3)
    for k, (label, post) in enumerate(posts.items()):
        style = {"color": f"C{k}", "label": label}
        defer.plot.band(post, z, against_empty, levels=0.68, by_name=True, n=500, ax=left, **style)
        bar = right.barh(label, table["log_bayes_factor"][label], color=f"C{k}", alpha=0.5)
        right.bar_label(bar, fmt="%.1f", padding=3)
    left.set(xlabel="redshift", ylabel="magnitude, against an empty universe")
    right.set(xlabel="log evidence, against the best")
    right.use_sticky_edges = False
    right.margins(x=0.2)
    right.invert_yaxis()
    figure.savefig("cosmology.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--max-evals", type=int, default=50_000, help="for each model")
    max_evals = parser.parse_args().max_evals
    posts = {label: fit(name, max_evals) for name, (label, _) in MODELS.items()}
    # Cobaya works out this model's curvature, so the result has only the sampled parameters.
    posts["no dark energy"] = posts["no dark energy"].derive(
        lambda p: {"curvature": 1 - p["matter"]}
    )
    print(table := defer.compare(posts))
    draw(posts, table)


if __name__ == "__main__":
    main()
