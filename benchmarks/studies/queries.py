"""Time, memory and accuracy of the queries of an approximation, and of its files.

It needs Linux, where a process can reset its peak of memory.
"""

import math
import multiprocessing
import re
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import combinations
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import stats

import defer
from c_functions import compiled
from pages import markdown, publish, verdict
from store import hardware

N_DIM = 6
# In C, so that a run costs little beyond its own work: the hardest mark for a query to beat.
DENSITIES = {
    "Correlated normal": """
        double sum = 0, squares = 0;
        for (int i = 0; i < n; i++) { sum += x[i] - 0.3; squares += (x[i] - 0.3) * (x[i] - 0.3); }
        return sum * sum / (n + 1) - squares;
    """,
    "Narrow Student's t": """
        double product = 1;
        for (int i = 0; i < n; i++) product *= 1 + 12 * (x[i] - 0.3) * (x[i] - 0.3);
        return -3.25 * log(product);
    """,
}
RUN = "The run itself"
Query = Callable[[defer.Approximation, Path], object]


def _marginals(n_axes: int) -> list[Query]:
    return [
        lambda approx, _, axes=axes: approx.marginal(axes)
        for axes in combinations(range(N_DIM), n_axes)
    ]


QUERIES: dict[str, list[Query]] = {
    "`marginal`, worst of the 6 on one axis": _marginals(1),
    "`marginal`, worst of the 15 on two axes": _marginals(2),
    "`conditional` through the peak": [lambda approx, _: approx.conditional({0: 0.3})],
    "`probability`, first call": [lambda approx, _: approx.probability([(-1, 1)] * N_DIM)],
    "`save`": [lambda approx, path: approx.save(path.with_suffix(".copy"))],
    "`load`": [lambda _, path: defer.load(path)],
}
MAX_GROWTH = 15  # for ten times the cells


class Cost(NamedTuple):
    """Wall time of a group's worst and of its average query, and the rise in peak memory."""

    seconds: float
    mean_seconds: float
    megabytes: float


def _peak_megabytes() -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1000


def _cost(actions: Sequence[Callable[[], object]]) -> tuple[list[float], float]:
    Path("/proc/self/clear_refs").write_text("5")
    at_start, seconds = _peak_megabytes(), []
    for action in actions:
        started = perf_counter()
        action()
        seconds.append(perf_counter() - started)
    return seconds, _peak_megabytes() - at_start


def _runner(density: str, n_dim: int, n_evals: int, half_width: float = 6) -> partial:
    bounds = [(-half_width, half_width)] * n_dim
    return partial(
        defer.approximate, compiled(DENSITIES[density]), bounds, max_evals=n_evals, rng=0
    )


def _measure(name: str, density: str, n_evals: int, path: Path) -> tuple[list[float], float]:
    if name == RUN:
        run, results = _runner(density, N_DIM, n_evals), []
        cost = _cost([lambda: results.append(run())])
        results[0].save(path)
        return cost
    approx = None if name == "`load`" else defer.load(path)
    return _cost([partial(query, approx, path) for query in QUERIES[name]])


def _costs(density: str, n_evals: int, repeat: int) -> dict[str, Cost]:
    """Measure each in a fresh process, so that no cache or freed memory flatters it."""
    costs, context = {}, multiprocessing.get_context("forkserver")
    # Not defer: the server looks in the working directory first, and would find its source.
    context.set_forkserver_preload(["scipy.stats"])
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        for name in (RUN, *QUERIES):
            task = partial(_measure, name, density, n_evals, Path(folder, "run.defer"))
            seconds, megabytes = zip(
                *(pool.submit(task).result() for _ in range(repeat)), strict=True
            )
            typical = np.median(seconds, axis=0)
            costs[name] = Cost(typical.max(), typical.mean(), max(*megabytes, 0.1))
    return costs


def _speed(n_evals: int, repeat: int) -> str:
    rows = []
    for density in DENSITIES:
        small, large = _costs(density, n_evals, repeat), _costs(density, 10 * n_evals, 1)
        for name, cost in small.items():
            share = cost.seconds / small[RUN].seconds
            growth = np.divide(large[name], cost)[1:]
            is_met = share < 1 and cost.megabytes < small[RUN].megabytes
            rows.append(
                [
                    *([density, name] if name == RUN else ["", name]),
                    f"{1e3 * cost.seconds:,.0f}",
                    f"{share:.2f}",
                    f"{cost.megabytes:,.0f}",
                    *(f"{factor:.1f}" for factor in growth),
                    "" if name == RUN else verdict(is_met and growth.max() <= MAX_GROWTH),
                ]
            )
    header = ["Density", f"On {n_evals:,} cells", "ms", "Over the run's time", "MB"]
    return markdown([*header, "Growth in time", "Growth in memory", "Target"], rows)


def _outcome(action: Callable[[], object]) -> list[str]:
    started, outcome = perf_counter(), "answered"
    try:
        result = action()
        if isinstance(result, defer.Approximation):
            outcome = f"{result.n_cells:,} cells"
    except ValueError as error:
        outcome = "refused at " + re.findall(r"more than ([\d,]+ cells)", str(error))[0]
    return [outcome, f"{perf_counter() - started:.2f}"]


def _limits(n_evals: int) -> str:
    rows = []
    for n_dim in (6, 32):
        first = _runner("Narrow Student's t", n_dim, n_evals)()
        aligned = _runner("Correlated normal", n_dim, n_evals)()
        shifted = _runner("Correlated normal", n_dim, n_evals, half_width=6.5)()
        kept = range(n_dim // 4, n_dim)
        actions = {
            f"`marginal` on {len(kept)} axes": partial(first.marginal, kept),
            "`kl_divergence`, same box": partial(first.kl_divergence, aligned),
            "`kl_divergence`, different boxes": partial(first.kl_divergence, shifted),
        }
        rows += [[f"{n_dim}", name, *_outcome(action)] for name, action in actions.items()]
    return markdown(["Dimensions", f"On {n_evals:,} cells", "Outcome", "Seconds"], rows)


def _accuracy(n_evals: int) -> str:
    mean = np.array([0.4, -0.7, 1.1])
    cov = np.array([[1.0, 0.6, -0.3], [0.6, 1.5, 0.4], [-0.3, 0.4, 0.8]])
    other_mean, other_cov = mean + np.array([0.3, -0.2, 0.1]), 0.7 * cov + 0.4 * np.eye(3)
    normal, other = map(stats.multivariate_normal, (mean, other_mean), (cov, other_cov))
    p, q = (
        defer.approximate(each.logpdf, [(-8, 8)] * 3, max_evals=n_evals, vectorized=True, rng=0)
        for each in (normal, other)
    )
    std, levels = np.sqrt(np.diag(cov)), np.array([0.01, 0.16, 0.5, 0.84, 0.99])
    conditional_errors = [
        p.conditional({axis: mean[axis] + sigmas * std[axis]}).mean()
        - np.delete(mean + cov[axis] * sigmas / std[axis], axis)
        for axis in range(3)
        for sigmas in (-1, 0, 1)
    ]
    information_errors = [
        p.mutual_information(a, b) + 0.5 * math.log(1 - (cov[a, b] / std[a] / std[b]) ** 2)
        for a, b in combinations(range(3), 2)
    ]
    cross_entropy = 0.5 * np.trace(np.linalg.solve(other_cov, cov)) - other.logpdf(mean)
    quantile_errors = p.quantile(levels) - stats.norm(mean, std).ppf(levels[:, None])
    errors = {
        "`entropy`": (p.entropy() - normal.entropy(), 0.03),
        "`quantile`, 1% to 99%": (quantile_errors, 0.03),
        "Mean of a `conditional`, within 1 sd of the peak": (conditional_errors, 0.03),
        "`mutual_information` of each pair": (information_errors, 0.01),
        "`kl_divergence`": (p.kl_divergence(q) - (cross_entropy - normal.entropy()), 0.05),
    }
    rows = [
        [name, f"{np.abs(error).max():.4f}", f"{limit}", verdict(np.abs(error).max() <= limit)]
        for name, (error, limit) in errors.items()
    ]
    return markdown([f"From {n_evals:,} evaluations", "Largest error", "Target", "Result"], rows)


def _nested(outer_evals: int, inner_evals: int) -> str:
    def log_density(x: np.ndarray) -> np.ndarray:
        return -((x - 0.3) ** 2).sum(axis=-1)

    rows = []
    for kind, function in (
        ("Vectorised", log_density),
        ("C", compiled("return -x[0]*x[0] - x[1]*x[1] - x[2]*x[2];")),
    ):
        started = perf_counter()
        defer.marginalize(
            function,
            [(-5, 6)] * 3,
            0,
            outer_evals=outer_evals,
            inner_evals=inner_evals,
            vectorized=True,
            rng=0,
        )
        rows.append([kind, f"{1e6 * (perf_counter() - started) / outer_evals:.0f}"])
    return markdown(["Function", f"µs an inner run of {inner_evals} evaluations, in 2-D"], rows)


def main(quick: bool) -> None:
    """Measure, and write the tables of the page on queries."""
    n_evals = 10_000 if quick else 1_000_000
    tables = {
        "queries_accuracy": _accuracy(30_000 if quick else 300_000),
        "queries_nested": _nested(100 if quick else 5_000, 100),
        "queries_limits": _limits(n_evals),
        "queries_speed": f"{_speed(n_evals, 1 if quick else 3)}\n\nMeasured on {hardware()}.",
    }
    publish(tables, quick)
