"""Own time, memory and latency of the decision loop, and the speed of draws and lookups.

deference is timed by the interpreter named in DEFERENCE_PYTHON. Without that variable, a full run
installs it, with PyTorch, into `.venv-deference`, and a quick run leaves it out.
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import timeit
import venv
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from time import perf_counter

import numpy as np
import psutil
from scipy import LowLevelCallable, optimize, spatial

import defer
import own_time
from c_functions import compiled
from defer._core.calling import CompiledFunction
from defer._core.loop import Loop
from own_time import TimedDensity
from pages import ROOT, markdown, publish
from store import hardware

DIMENSIONS = (2, 6, 10)

Tables = dict[str, str]


@cache
def _c_density(n_dim: int) -> tuple[LowLevelCallable, TimedDensity]:
    density = TimedDensity(n_dim)  # owns the function's data, so the cache keeps it too
    return compiled(own_time.C_DENSITY, density.location.ctypes.data), density


def _compiled_run(n_dim: int, n_evals: int) -> defer.Approximation:
    return defer.approximate(_c_density(n_dim)[0], [(0, 1)] * n_dim, max_evals=n_evals, rng=0)


def _median_seconds(action: Callable[[], object], repeat: int) -> float:
    return float(np.median(timeit.repeat(action, number=1, repeat=repeat)))


def _compiled_microseconds(n_dim: int, n_evals: int, repeat: int) -> float:
    _c_density(n_dim)
    return 1e6 * _median_seconds(partial(_compiled_run, n_dim, n_evals), repeat) / n_evals


def _deference_python(quick: bool) -> str | None:
    if "DEFERENCE_PYTHON" in os.environ or quick:
        return os.environ.get("DEFERENCE_PYTHON")
    python = ROOT / ".venv-deference/bin/python"
    if not python.exists():
        venv.create(python.parent.parent, with_pip=True)
    for package in ("torch==2.13.0", "deference==0.2.0"):
        subprocess.run([python, "-m", "pip", "install", "--quiet", package], check=True)
    return str(python)


def _own_times(n_dim: int, n_evals: int, repeat: int, deference: str | None) -> list[float]:
    """Time a scalar, a vectorised and a compiled function, then the two peers."""
    bounds, density, negated = [(0, 1)] * n_dim, TimedDensity(n_dim), TimedDensity(n_dim, -1)

    def ours(function: Callable[..., object], vectorized: bool) -> float:
        options = {"max_evals": n_evals, "vectorized": vectorized, "rng": 0}
        run = partial(defer.approximate, function, bounds, **options)
        return float(np.median([density.own_microseconds(run) for _ in range(repeat)]))

    def direct(locally_biased: bool) -> float:
        limits = {"maxfun": n_evals, "maxiter": n_evals, "vol_tol": 0, "len_tol": 0}
        return negated.own_microseconds(
            lambda: optimize.direct(negated.scalar, bounds, locally_biased=locally_biased, **limits)
        )

    times = [
        ours(density.scalar, False),
        ours(density.vectorized, True),
        _compiled_microseconds(n_dim, n_evals, repeat),
        min(direct(True), direct(False)),
    ]
    if deference is None:
        return [*times, np.nan]
    # It takes a minute for the whole budget, which it gets only in six dimensions.
    n_evals //= 1 if n_dim == 6 else 10
    command = [deference, own_time.__file__, str(n_dim), str(n_evals)]
    return [*times, float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": ""}))]


def _against_peers(tables: Tables, n_evals: int, repeat: int, deference: str | None) -> None:
    times = {n_dim: _own_times(n_dim, n_evals, repeat, deference) for n_dim in DIMENSIONS}
    tables["speed_own_time"] = markdown(
        ["Dimensions", "Scalar", "Vectorised", "Compiled", "`scipy.optimize.direct`", "deference"],
        ([f"{n_dim}", *(f"{time:.2f}" for time in row)] for n_dim, row in times.items()),
    )
    *ours, direct, _ = times[6]
    tables["headline_speed"] = (
        f"In 6-D the partition's loop spends {min(ours):.1f} to {max(ours):.1f} µs an evaluation "
        f"outside your function, where `scipy.optimize.direct` spends {direct:.1f} µs "
        "([method and hardware](docs/performance.md))."
    )


def _growth(tables: Tables, budgets: Sequence[int]) -> None:
    times = {
        n_dim: [_compiled_microseconds(n_dim, n, 5 if n == budgets[0] else 1) for n in budgets]
        for n_dim in DIMENSIONS
    }
    tables["speed_growth"] = markdown(
        ["Dimensions", *(f"{n:,} evaluations" for n in budgets)],
        ([f"{n_dim}", *(f"{time:.2f}" for time in row)] for n_dim, row in times.items()),
    )


def _grow_and_weigh(n_dim: int, budgets: Sequence[int]) -> tuple[list[int], list[float]]:
    """Count abscissas on the way, then give peak bytes an evaluation, without and with a result."""
    function = CompiledFunction(_c_density(n_dim)[0], False)
    loop = Loop(np.zeros(n_dim), np.ones(n_dim), defer.Criteria(), 0, np.random.PCG64(0))
    at_start, n_abscissas = psutil.Process().memory_info().rss, []
    for budget in budgets:
        loop.advance(function, 2 * budget, budget)
        n_abscissas.append(loop.n_abscissas)
    in_loop = psutil.Process().memory_info().rss
    loop.snapshot()
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return n_abscissas, [(size - at_start) / loop.n_evals for size in (in_loop, peak)]


def _memory_and_abscissas(tables: Tables, budgets: Sequence[int]) -> None:
    # A fresh process for each, so that no peak hides behind an earlier one.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        runs = {n: pool.submit(_grow_and_weigh, n, budgets).result() for n in DIMENSIONS}
    tables["speed_abscissas"] = markdown(
        ["Dimensions", *(f"{n:,} cells" for n in budgets)],
        ([f"{n_dim}", *map(str, counts)] for n_dim, (counts, _) in runs.items()),
    )
    tables["speed_memory"] = markdown(
        ["Dimensions", "The loop", "Peak, with the `Approximation` beside it"],
        ([f"{n}", *(f"{size:.0f}" for size in sizes)] for n, (_, sizes) in runs.items()),
    )


def _round_trips(sampler: defer.Sampler, density: TimedDensity, n_evals: int) -> list[float]:
    seconds = []
    while sampler.n_evals < n_evals:
        start, inside = perf_counter(), density.seconds
        sampler.tell(density.vectorized(sampler.ask(64)))
        seconds.append(perf_counter() - start - (density.seconds - inside))
    return seconds


def _latency(tables: Tables, budgets: Sequence[int]) -> None:
    sampler, density = defer.Sampler([(0, 1)] * 10, rng=0), TimedDensity(10)
    spans = [1e6 * np.array(_round_trips(sampler, density, budget)) for budget in budgets]
    tables["speed_latency"] = markdown(
        ["Cells, up to", "Round trips", "Median µs", "99.9th percentile µs", "Longest µs"],
        (
            [
                f"{n:,}",
                f"{len(span):,}",
                *(f"{t:.0f}" for t in np.percentile(span, [50, 99.9, 100])),
            ]
            for n, span in zip(budgets, spans, strict=True)
        ),
    )


def _query_seconds(n_dim: int, n_cells: int, n: int) -> list[float]:
    """Time the table, `n` draws, `n` uniform points, `n` lookups and `n` k-d tree queries."""
    approx, rng = _compiled_run(n_dim, n_cells), np.random.default_rng(0)
    table = _median_seconds(partial(approx.sample, 1), 1)
    cells, points = approx.cells(), approx.sample(n, rng=rng)
    kd_tree = spatial.cKDTree((cells.lower + cells.upper) / 2)
    return [
        table,
        _median_seconds(partial(approx.sample, n, rng=rng), 5),
        _median_seconds(partial(rng.random, (n, n_dim)), 5),
        _median_seconds(partial(approx.log_density, points), 3),
        500 * _median_seconds(partial(kd_tree.query, points[: n // 500]), 1),
    ]


def _queries(tables: Tables, sizes: Sequence[int], n: int) -> None:
    times = {(d, size): _query_seconds(d, size, n) for d in DIMENSIONS for size in sizes}
    header = ["Alias table", "`sample`", "`rng.random`", "`log_density`", "`cKDTree.query`"]
    tables["speed_queries"] = markdown(
        ["Dimensions", "Cells", *header],
        (
            [f"{d}", f"{size:,}", *(f"{1e3 * t:,.1f}" for t in row)]
            for (d, size), row in times.items()
        ),
    )


def main(quick: bool) -> None:
    """Measure, and write the tables of the performance page."""
    tables = {"speed_hardware": f"Measured on {hardware()}."}
    budgets = [1_000, 3_000, 10_000] if quick else [100_000, 1_000_000, 10_000_000]
    _memory_and_abscissas(tables, [budgets[0] // 100, budgets[0] // 10, *budgets])
    _against_peers(tables, budgets[0], 1 if quick else 5, _deference_python(quick))
    _growth(tables, budgets)
    _latency(tables, budgets)
    _queries(tables, budgets[:2], budgets[1])
    publish(tables, quick)
