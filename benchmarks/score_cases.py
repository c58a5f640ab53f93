"""The runs that make up the score. They use the public interface alone, so suit any commit."""

import inspect
import math
import signal
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import defer
from everyday_problems import EVERYDAY
from measure import Target
from outside_problems import OUTSIDE, make_outside
from problems import make_problem
from random_runs import faults_of, finished_run, is_same, options_of, problem_of
from ridge_problems import RIDGES
from search_problems import eprv3, make_modal, transit_search
from shape_problems import SHAPES, WITH_DATA, Shape, make_shape, on_cube
from store import Row

STANDARD_BUDGET, LARGE_BUDGET, LARGE_DIM = 100_000, 300_000, 30
LOOSE_TOL = 0.1
RIDGE_OPTIONS = {
    "ridge": {"tol": LOOSE_TOL},
    "ridge, one mode": {"tol": LOOSE_TOL, "smallest_basin": 1},
    "ridge, 20,000": {"max_evals": 20_000},
}
MODAL = "unequal8", "heavy10", "lopsided8", "motley8"
PERIODIC = "transit_search", "eggbox2", "eprv3_1", "eprv3_3", "eprv3_5"
# CPU seconds after which a run counts as hung: a small random one, and any other.
HANG_SECONDS = 100, 900


class Case(NamedTuple):
    """One run."""

    group: str
    problem: str
    seed: int


class Group(NamedTuple):
    """Problems that are run alike, with the seeds of each in the quick tier and in the full one."""

    problems: tuple[str, ...]
    n_seeds: tuple[int, int]


# The quick tier leaves out the runs that take over half a minute each.
SLOW = {"gmm50", "rats65", "asymgauss100", "ionosphere35", "brownian32", "loggamma30", "bent20"}
GROUPS = {
    "outside": Group(tuple(OUTSIDE), (1, 3)),
    "outside, a tenth": Group(tuple(OUTSIDE), (1, 3)),
    "everyday": Group(tuple(EVERYDAY), (3, 10)),
    "everyday, warm": Group(tuple(EVERYDAY), (1, 3)),
    "ridge": Group(tuple(RIDGES), (3, 20)),
    "ridge, one mode": Group(tuple(RIDGES), (3, 20)),
    "ridge, 20,000": Group(tuple(RIDGES), (1, 20)),
    "search": Group(MODAL + PERIODIC, (2, 6)),
    "shapes": Group(
        tuple(n for n, (budget, _) in SHAPES.items() if budget <= LARGE_BUDGET), (1, 3)
    ),
    "random": Group(("random",), (200, 1000)),
}


def cases(is_full: bool, has_data: bool) -> Iterator[Case]:
    """List the runs of a tier. The quick tier's are among the full one's."""
    with_data = {*EVERYDAY, *WITH_DATA, *PERIODIC[2:]}
    with_data |= {name for name, listing in OUTSIDE.items() if listing.has_data}
    for group, (problems, n_seeds) in GROUPS.items():
        for name in problems:
            is_slow = name in SLOW and group != "outside, a tenth"
            if (has_data or name not in with_data) and (is_full or not is_slow):
                yield from (Case(group, name, seed) for seed in range(n_seeds[is_full]))


def searched(name: str, seed: int, folder: Path) -> Shape:
    """Build a problem of the search's study."""
    if name in MODAL:
        modal = make_modal(name, seed)
        return on_cube(modal.n_dim, modal.log_density, 0.0)
    if name.startswith("eprv3"):
        problem = eprv3(folder, int(name[-1]), 1)
    else:
        problem = transit_search() if name == "transit_search" else make_problem(name)
    return on_cube(problem.n_dim, problem.log_density, problem.log_z)


def set_up(case: Case, folder: Path) -> tuple[Shape, dict[str, Any]]:
    """Give the problem, and the options that are not the defaults."""
    group, name, seed = case
    if group.startswith("outside"):
        shape = make_outside(name, folder)
        budget = LARGE_BUDGET if shape.n_dim >= LARGE_DIM else STANDARD_BUDGET
        return shape, {"max_evals": budget if group == "outside" else budget // 10}
    if group == "search":
        return searched(name, seed, folder), {}
    if group == "shapes":
        return make_shape(name, seed, folder), {"max_evals": SHAPES[name][0]}
    if group in RIDGE_OPTIONS:
        offered = inspect.signature(defer.infer).parameters  # the release has no smallest_basin
        return RIDGES[name](), {k: v for k, v in RIDGE_OPTIONS[group].items() if k in offered}
    shape = EVERYDAY[name](folder)
    options: dict[str, Any] = {"tol": LOOSE_TOL}
    if group == "everyday, warm":
        first = {"vectorized": True, "rng": 1000 + seed, "progress": False}
        options["hints"] = defer.infer(shape.log_likelihood, shape.prior, **options | first)
    return shape, options


def fixed_run(case: Case, folder: Path) -> tuple[defer.Posterior, float, float, list[str]]:
    """Give the result, the right log Z, the own CPU seconds, and any faults."""
    shape, options = set_up(case, folder)
    target = Target(shape.log_likelihood, shape.n_dim)
    options |= {"n_dim": shape.n_dim, "vectorized": True, "rng": case.seed, "progress": False}
    posterior = defer.infer(target, shape.prior, **options)
    return posterior, shape.log_z, target.own_seconds, []


def random_run(case: Case, _: Path) -> tuple[defer.Posterior, float, float, list[str]]:
    """Give the same for a random problem, whose options are random too."""
    problem = problem_of(case.seed)
    options, started = options_of(case.seed, problem), process_time()
    posterior = finished_run(case.seed, problem, options).posterior()
    own_seconds = process_time() - started - problem.seconds
    faults = faults_of(posterior, problem, options)
    if "reload" in options:
        again = finished_run(case.seed, problem, options, reload=True).posterior()
        faults += ["reload_differs"] * (not is_same(posterior, again))
    return posterior, problem.log_z, own_seconds, faults


class Hung(BaseException):
    """Not an `Exception`, so that nothing swallows it."""


def raise_hung(*_: object) -> None:
    raise Hung


def measured(case: Case, folder: Path) -> Row:
    """Make one run. A run that raises or hangs gives a row too."""
    is_random = case.group == "random"
    run: Callable[..., Any] = random_run if is_random else fixed_run
    row = case._asdict() | dict.fromkeys(("error", "error_bar", "smallest_basin"), math.nan)
    row |= {"reliable": 0, "n_evals": 0, "n_eff": 0.0, "own_seconds": 0.0}
    previous = signal.signal(signal.SIGPROF, raise_hung)
    signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS[not is_random])
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            posterior, log_z, row["own_seconds"], faults = run(case, folder)
            row |= {"error": posterior.log_z - log_z, "error_bar": posterior.log_z_err}
            row |= {"reliable": int(posterior.reliable), "n_evals": posterior.n_evals}
            row |= {"n_eff": posterior.n_eff, "smallest_basin": posterior.smallest_basin}
        except (Exception, Hung) as error:
            faults = [type(error).__name__]
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, previous)
    if any(each.category is not defer.ReliabilityWarning for each in caught):
        faults.append("leaked_warning")
    return row | {"faults": "+".join(faults) or "none"}
