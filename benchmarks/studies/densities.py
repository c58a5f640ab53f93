"""`Posterior.density`: its error and cost, its queries, and its use as the next prior.

In full it takes about half an hour of one core. It can be stopped and started again.
"""

import argparse
import math
import pickle
import timeit
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
from scipy import stats

import defer
from campaign import add_redo
from pages import markdown, publish
from problems import Array, Problem
from problems.closed_forms import KNOWN, N_DIM
from problems.everyday import EVERYDAY, desi
from problems.shapes import WITH_DATA, make_shape
from quiet import quiet_infer
from store import Row, Store

PROBLEMS = (
    *("student_t10", "banana6", "tilted10", "loggamma10", "bent10", "rosenbrock10", "funnel20"),
    *("skewed30", "gp_poisson", "kilpisjarvi", "garch11", "desi", "mesquite", "schools_noncentred"),
)
WITH_MARGARINE = ("desi",)  # it takes a quarter of an hour a fit, so has one problem and one seed
SEEDS, N_EFF, N_KDE_DRAWS = range(30, 33), 20_000, 4000
MARGINALS = [0], [0, 3], [0, 1, 3, 4]
GIVEN = [1], [1, 2, 4, 5]
SPLIT_REDSHIFT, N_UPDATES = 0.8, 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--data", metavar="FOLDER", help="for the real models; see the README")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=list(PARTS))
    add_redo(parser)


def run(function: Any, prior: Any, seed: int, n_eff: int, **options: Any) -> defer.Posterior:
    """Run until there are so many effective draws."""
    options |= {"n_eff": n_eff, "max_evals": 10**6, "vectorized": True, "rng": seed}
    return quiet_infer(function, prior, **options)


def log_priors(problem: Problem, posterior: defer.Posterior) -> Array:
    """Give the prior's density at each draw. That of `gp_poisson`'s transform is written out."""
    if posterior.log_prior is not None:
        return posterior.log_prior
    length, height, rates = np.split(posterior.points, [1, 2], axis=1)
    squares = np.subtract.outer(*[np.linspace(-10, 10, problem.n_dim - 2)] * 2) ** 2
    kernel = height[..., None] ** 2 * np.exp(-0.5 * squares / length[..., None] ** 2)
    factor = np.linalg.cholesky(kernel + 1e-10 * np.eye(len(squares)))
    terms = stats.norm.logpdf(np.linalg.solve(factor, rates[..., None])[..., 0])
    terms -= np.log(np.diagonal(factor, axis1=1, axis2=2))
    hyper = stats.gamma(25, scale=0.25).logpdf(length) + stats.halfnorm(scale=2).logpdf(height)
    return terms.sum(axis=1) + hyper[:, 0]


def seconds(call: Callable[[], Any], number: int = 1) -> float:
    """Give the least time of a call."""
    return min(timeit.repeat(call, number=number, repeat=3)) / number


def two_runs(
    name: str, seed: int, folder: Path, n_eff: int
) -> tuple[defer.Posterior, defer.Posterior, Array]:
    """Give one to fit to and one to judge on, with the true log density at the latter's draws."""
    problem = EVERYDAY[name](folder) if name in EVERYDAY else make_shape(name, seed, folder)
    first, fresh = (
        run(problem.log_likelihood, problem.prior, seed + k, n_eff, n_dim=problem.n_dim)
        for k in (0, 100)
    )
    return first, fresh, fresh.log_likelihood + log_priors(problem, fresh) - problem.log_z


def some_rows(posterior: defer.Posterior) -> Any:
    """Pick draws of equal weight."""
    return np.random.default_rng(0).choice(
        len(posterior.points), 5000, p=np.exp(posterior.log_weights)
    )


def margarine_row(name: str, seed: int, folder: Path, n_eff: int) -> Row:
    """Judge its RealNVP at its defaults. Its range is given, or fresh draws would fall outside."""
    import jax
    from margarine.estimators.realnvp import RealNVP

    first, fresh, truth = two_runs(name, seed, folder, n_eff)
    draws, some = first.sample(N_KDE_DRAWS, rng=0), fresh.points[rows := some_rows(fresh)]
    ends = np.quantile(np.vstack([draws, some]), [0, 1], axis=0)
    ends += np.outer([-0.1, 0.1], np.ptp(ends, axis=0))
    started = process_time()
    flow = RealNVP(jax.numpy.array(draws), None, jax.numpy.array(ends), draws.shape[1])
    flow.train(jax.random.PRNGKey(seed))
    fit_seconds = process_time() - started
    kl = float(np.mean(truth[rows] - np.asarray(flow.log_prob(jax.numpy.array(some)))))
    return {
        "name": name,
        "seed": seed,
        "kl": kl,
        "seconds": fit_seconds,
        "version": version("margarine"),
    }


def fit_row(name: str, seed: int, folder: Path, n_eff: int) -> Row:
    """Judge a density, and a kernel density estimate, on the draws of a second run."""
    first, fresh, truth = two_runs(name, seed, folder, n_eff)
    started = process_time()
    density = first.density
    fit_seconds = process_time() - started
    weights, some = np.exp(fresh.log_weights), fresh.points[rows := some_rows(fresh)]
    kde = stats.gaussian_kde(first.sample(N_KDE_DRAWS, rng=0).T)
    return {
        "name": name,
        "seed": seed,
        "kl": float(weights @ (truth - density.logpdf(fresh.points))),
        "error": density.error,
        "kde_kl": float(np.mean(truth[rows] - kde.logpdf(some.T))),
        "seconds": fit_seconds,
        "kilobytes": len(pickle.dumps(density)) / 1000,
        "speed_up": seconds(lambda: kde.logpdf(some.T)) / seconds(lambda: density.logpdf(some)),
        "one_point": 1e6 * seconds(lambda: density.logpdf(some[0]), 50),
    }


def queries_row(name: str, seed: int, _: Path, n_eff: int) -> Row:
    """Give the divergence of each query from its closed form, or its error."""
    rng = np.random.default_rng(seed)
    known, other = KNOWN[name](rng), KNOWN[name](rng)
    density, second = (
        run(each.log_density, each.bounds, seed, n_eff).density for each in (known, other)
    )
    x, row = known.sample(10 * n_eff, rng), {"name": name, "seed": seed}
    for axes in MARGINALS:
        misses = known.log_marginal(axes, x[:, axes]) - density.marginal(axes).logpdf(x[:, axes])
        row[f"marginal {len(axes)}"] = float(misses.mean())
    for axes in GIVEN:
        part = density.conditional(dict(zip(axes, x[0, axes], strict=True)))
        whole, free = np.tile(x[0], (len(x), 1)), [k for k in range(N_DIM) if k not in axes]
        whole[:, free] = part.sample(len(x), rng=rng)
        # The true conditional is known but for its draws, so weigh those of the fit.
        misses = known.log_density(whole) - known.log_marginal(axes, x[:1, axes])
        misses = (misses - part.logpdf(whole[:, free]))[misses > -np.inf]
        row[f"conditional {len(free)}"] = float(np.average(misses, weights=np.exp(misses)))
    a, b, truth = [0], [1, 3], known.log_density(x)
    joint, of_a, of_b = (known.log_marginal(axes, x[:, axes]).mean() for axes in (a + b, a, b))
    row["entropy"] = abs(density.entropy() + truth.mean())
    row["mutual information"] = abs(density.mutual_information(a, b) - (joint - of_a - of_b))
    # On two axes, where the two overlap enough for draws of one to show the other.
    apart = (known.log_marginal(b, x[:, b]) - other.log_marginal(b, x[:, b])).mean()
    row["divergence"] = abs(density.marginal(b).kl_divergence(second.marginal(b)) - apart)
    return row


def desi_row(name: str, seed: int, folder: Path, n_eff: int) -> Row:
    """Give the errors of DESI's next evidence, and of its ratio of densities."""

    def fit(problem: Problem, prior: Any = None) -> defer.Posterior:
        return run(problem.log_likelihood, prior or problem.prior, seed, n_eff)

    low, whole = fit(desi(folder, 3, (0, SPLIT_REDSHIFT))), fit(desi(folder, 3))
    later = fit(desi(folder, 3, (SPLIT_REDSHIFT, math.inf)), low)
    constant, evolving = fit(desi(folder, 2)), fit(desi(folder))
    truth = constant.log_z - evolving.log_z - math.log(4 * 5)  # less the prior's own density
    axes, null = ["w0", "wa"], [-1, 0]
    return {
        "name": name,
        "seed": seed,
        "next log Z": abs(later.log_z - (whole.log_z - low.log_z)),
        "its error bar": later.log_z_err,
        "ratio by `density.marginal`": abs(evolving.density.marginal(axes).logpdf(null) - truth),
        "ratio by `post.marginal`": abs(evolving.marginal(axes).logpdf(null) - truth),
    }


def updates_row(name: str, seed: int, _: Path, n_eff: int) -> Row:
    """Give the errors after a row of updates of a 5-D linear model, each on three more data."""
    rng = np.random.default_rng(seed)
    designs = rng.normal(size=(N_UPDATES, 3, 5))
    data = designs @ rng.normal(size=5) + rng.normal(0, 0.5, (N_UPDATES, 3))
    result, log_z = [stats.norm()] * 5, 0.0
    for design, y in zip(designs, data, strict=True):
        law = stats.multivariate_normal(y, 0.25)
        result = run(
            lambda x, law=law, design=design: law.logpdf(x @ design.T), result, seed, n_eff
        )
        log_z += result.log_z
    design, y = designs.reshape(-1, 5), data.ravel()
    cov = np.linalg.inv(np.eye(5) + design.T @ design / 0.25)
    mean, sd = cov @ design.T @ y / 0.25, np.sqrt(cov.diagonal())
    truth = stats.multivariate_normal(cov=design @ design.T + 0.25 * np.eye(len(y))).logpdf(y)
    return {
        "name": name,
        "seed": seed,
        "log Z": abs(log_z - truth),
        "means, in sds": float(abs((result.mean() - mean) / sd).max()),
        "sds, as a share": float(abs(result.std() / sd - 1).max()),
    }


# By part: how to measure a row, and its names.
PARTS: dict[str, tuple[Callable[[str, int, Path, int], Row], Sequence[str]]] = {
    "fits": (fit_row, PROBLEMS),
    "margarine": (margarine_row, WITH_MARGARINE),
    "queries": (queries_row, list(KNOWN)),
    "desi": (desi_row, ["desi"]),
    "updates": (updates_row, ["ten updates"]),
}


def _fits_table(rows: Sequence[Row], flows: Sequence[Row]) -> dict[str, str]:
    keys = "kl", "error", "kde_kl", "seconds", "kilobytes", "speed_up", "one_point"
    medians = {
        name: np.median([[row[key] for key in keys] for row in own], axis=0)
        for name in PROBLEMS
        if (own := [row for row in rows if row["name"] == name])
    }
    formats = "z.3f", ".3f", ".2f", ".1f", ".0f", ".0f", ".0f"
    lines = [[f"`{name}`", *map(format, each, formats)] for name, each in medians.items()]
    header = ["Problem", "KL", "`error`", "The KDE's KL", "Seconds to fit", "kB"]
    header += ["Times the KDE's speed"]
    beside = [
        [
            f"`{row['name']}`",
            f"{ours[0]:z.3f} ({ours[3]:.1f} s)",
            f"{ours[2]:.2f}",
            f"{row['kl']:.2f} ({row['seconds']:.0f} s)",
        ]
        for row in flows
        if (ours := medians.get(row["name"])) is not None
    ]
    kl, _, kde_kl, fit_seconds, kilobytes, *_ = np.array(list(medians.values())).T
    return {
        "density_fits": markdown([*header, "µs for one point"], lines),
        "density_peers": markdown(["KL (time to fit)", "`Density`", "KDE", "margarine"], beside),
        "density_summary": (
            f"On {len(kl)} posteriors of 3 to 30 dimensions, each with {N_EFF:,} effective draws, "
            f"`post.density` is {np.median(kl):.3f} nats from the truth on the median one, and "
            f"{kl.max():.3f} on the worst. SciPy's KDE is {np.median(kde_kl):.2f} and "
            f"{kde_kl.max():.1f} away. Ours takes at most {math.ceil(fit_seconds.max())} "
            f"seconds to fit, and {kilobytes.max():.0f} kB to save."
        ),
    }


def _errors_table(rows: Sequence[Row]) -> str:
    names = list(dict.fromkeys(row["name"] for row in rows))

    def cell(name: str, key: str) -> str:
        errors = [row[key] for row in rows if row["name"] == name]
        return f"{np.median(errors):z.3f} ({max(errors):z.3f})"

    keys = [key for key in rows[0] if key not in ("name", "seed", "commit")]
    return markdown(["Median (worst)", *names], ([k, *(cell(n, k) for n in names)] for k in keys))


def main(
    quick: bool, data: str | None = None, parts: Sequence[str] = tuple(PARTS), redo: bool = False
) -> None:
    """Make the runs that are owed, and write the tables."""
    store, tables = Store("densities", quick), {}
    for part in ["fits"] if quick else parts:
        measured, names = PARTS[part]
        names = [name for name in names if data or name not in (*EVERYDAY, *WITH_DATA)]
        if part == "margarine" and not find_spec(part):
            print(f"{part}: skipped, as it is not installed")
            continue
        if redo or quick:
            store.forget(part)
        done = {(row["name"], row["seed"]) for row in store.rows(part)}
        for seed in SEEDS[:1] if quick or part == "margarine" else SEEDS:
            for name in ["tilted10"] if quick else names:
                if (name, seed) not in done:
                    with warnings.catch_warnings(
                        action="ignore", category=defer.ReliabilityWarning
                    ):
                        row = measured(name, seed, Path(data or "."), 4000 if quick else N_EFF)
                    store.append(part, [row])
                    print(row, flush=True)
    if rows := store.rows("fits"):
        tables |= _fits_table(rows, store.rows("margarine"))
    for part in "queries", "desi", "updates":
        if rows := store.rows(part):
            tables[f"density_{part}"] = _errors_table(rows)
    publish(tables, quick)
