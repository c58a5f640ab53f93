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
from measure import Target
from problems import Problem
from problems.applied import APPLIED
from problems.everyday import EVERYDAY
from problems.outside import OUTSIDE, make_outside
from problems.planets import eprv3
from problems.random_runs import faults_of, finished_run, is_same, options_of, problem_of
from problems.ridges import RIDGES
from problems.search import make_modal, transit_search
from problems.shapes import SHAPES, WITH_DATA, make_shape
from problems.suite import make_problem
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
TWO_PLANETS, TWO_PLANETS_BUDGET = ("eprv3_1_2", "eprv3_3_2", "eprv3_6_2"), 1_000_000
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
    "applied": Group(tuple(APPLIED), (1, 3)),
    "ridge": Group(tuple(RIDGES), (3, 20)),
    "ridge, one mode": Group(tuple(RIDGES), (3, 20)),
    "ridge, 20,000": Group(tuple(RIDGES), (1, 20)),
    "search": Group(MODAL + PERIODIC, (2, 6)),
    "shapes": Group(
        tuple(n for n, (budget, _) in SHAPES.items() if budget <= LARGE_BUDGET), (1, 3)
    ),
    "random": Group(("random",), (200, 1000)),
    "long": Group(
        tuple(n for n, (budget, _) in SHAPES.items() if budget > LARGE_BUDGET) + TWO_PLANETS, (0, 1)
    ),
}


def cases(is_full: bool, has_data: bool) -> Iterator[Case]:
    """List the runs of a tier. The quick tier's are among the full one's."""
    with_data = {*EVERYDAY, *APPLIED, *WITH_DATA, *PERIODIC[2:], *TWO_PLANETS}
    with_data |= {name for name, listing in OUTSIDE.items() if listing.has_data}
    for group, (problems, n_seeds) in GROUPS.items():
        for name in problems:
            is_slow = name in SLOW and group != "outside, a tenth"
            if (has_data or name not in with_data) and (is_full or not is_slow):
                yield from (Case(group, name, seed) for seed in range(n_seeds[is_full]))


def searched(name: str, seed: int, folder: Path) -> Problem:
    """Build a problem whose mass is hard to find. One of EPRV3 has one planet, unless named."""
    if name in MODAL:
        modal = make_modal(name, seed)
        return Problem(modal.n_dim, modal.log_likelihood, 0.0)
    if name.startswith("eprv3"):
        return eprv3(folder, *map(int, f"{name}_1".split("_")[1:3]))
    return transit_search() if name == "transit_search" else make_problem(name)


def set_up(case: Case, folder: Path) -> tuple[Problem, dict[str, Any]]:
    """Give the problem, and the options that are not the defaults."""
    group, name, seed = case
    if group.startswith("outside"):
        problem = make_outside(name, folder)
        budget = LARGE_BUDGET if problem.n_dim >= LARGE_DIM else STANDARD_BUDGET
        return problem, {"max_evals": budget if group == "outside" else budget // 10}
    if group == "search":
        return searched(name, seed, folder), {}
    if name in TWO_PLANETS:
        return searched(name, seed, folder), {"max_evals": TWO_PLANETS_BUDGET}
    if group in ("shapes", "long"):
        return make_shape(name, seed, folder), {"max_evals": SHAPES[name][0]}
    if group in RIDGE_OPTIONS:
        offered = inspect.signature(defer.infer).parameters  # the release has no smallest_basin
        return RIDGES[name](), {k: v for k, v in RIDGE_OPTIONS[group].items() if k in offered}
    problem = (EVERYDAY | APPLIED)[name](folder)
    options: dict[str, Any] = {"tol": LOOSE_TOL}
    if group == "everyday, warm":
        first = {"vectorized": True, "rng": 1000 + seed, "progress": False}
        options["hints"] = defer.infer(problem.log_likelihood, problem.prior, **options | first)
    return problem, options


def fixed_run(case: Case, folder: Path) -> tuple[defer.Posterior, float, float, list[str]]:
    """Give the result, the right log Z, the own CPU seconds, and any faults."""
    problem, options = set_up(case, folder)
    target = Target(problem.log_likelihood, problem.n_dim)
    options |= {"n_dim": problem.n_dim, "vectorized": True, "rng": case.seed, "progress": False}
    posterior = defer.infer(target, problem.prior, **options)
    return posterior, problem.log_z, target.own_seconds, []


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
