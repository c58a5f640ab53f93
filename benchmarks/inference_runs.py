"""Single runs of `infer` for its study: whole, with a part taken out, and on real problems."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from scipy import stats

import defer
import examples
from defer._inference import outline
from defer._inference.fit import entrants
from defer._inference.fit.learners import flow
from defer._inference.search import searching
from harder_problems import HARDER, make_harder_problem
from measure import Target
from problems import Problem, make_problem
from quadrature import Array
from real_problems import RealProblem
from search_problems import transit_search
from store import Row

# By problem: a label for the mode that each point belongs to, and how many modes there are.
MODES: dict[str, tuple[Callable[[Array], Array], int]] = {
    "eggbox2": (lambda x: np.round(5 * x) @ [6, 1], 18),
    "mixture4": (lambda x: x[:, 3] > 0.5, 2),
    "shells5": (lambda x: x[:, 0] > 0.5, 2),
    "loggamma10": (lambda x: (x[:, :2] > 0.5) @ [2, 1], 4),
}


def _without_seeder(name: str) -> list[tuple[Any, str, Any]]:
    seeder = next(type(each) for each in searching.SEEDERS if type(each).__name__ == name)
    return [(seeder, "share", lambda *_: 0)]


def _without_entrants(*numbers: int) -> list[tuple[Any, str, Any]]:
    rows = enumerate(entrants.ENTRANTS)
    kept = tuple(each._replace(wanted_below=0) if k in numbers else each for k, each in rows)
    return [(entrants, "ENTRANTS", kept)]


def _same(state: Any, *_: Any) -> Any:
    yield from ()
    return state


# What to replace so that one part of the method is left out.
ABLATIONS: dict[str, list[tuple[Any, str, Any]]] = {
    "nothing": [],
    "partition": _without_seeder("PartitionPeaks"),
    "prior draws": _without_seeder("PriorDraws"),
    "axis scans": _without_seeder("AxisScans"),
    "hops": _without_seeder("Hops"),
    "images": _without_seeder("Images"),
    "symmetry": [(searching, "tested", _same)],
    "unwrapping": [(flow, "unwrapped", lambda transform, *_: transform)],
    "flows": _without_entrants(1, 2),
    "tempering": _without_entrants(2, 3),
    "walkers": [(outline, "MOST_CHECK", 0)],
}


def problem_named(name: str, seed: int) -> Problem:
    """Build a problem of the suite, or of the families outside it."""
    if name == "transit_search":
        return transit_search()
    return (make_harder_problem if name in HARDER else make_problem)(name, seed)


def quiet_infer(
    log_likelihood: Callable[[Array], Any], prior: Any, **options: Any
) -> defer.Posterior:
    """Run without the warning, since the result's flag is recorded."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", defer.ReliabilityWarning)
        return defer.infer(log_likelihood, prior, progress=False, **options)


def synthetic_run(name: str, budget: int, seed: int, without: str = "nothing") -> Row:
    """Give the errors of one run."""
    problem = problem_named(name, seed)
    with contextlib.ExitStack() as patches:
        for replacement in ABLATIONS[without]:
            patches.enter_context(mock.patch.object(*replacement))
        posterior = quiet_infer(
            problem.log_density, problem.bounds, max_evals=budget, vectorized=True, rng=seed
        )
    row = {
        "error": posterior.log_z - problem.log_z,
        "error_bar": posterior.log_z_err,
        "reliable": int(posterior.reliable),
        "smallest_basin": posterior.smallest_basin,
        **dict.fromkeys(["mean_error", "std_error", "modes_missed", "share_error"], np.nan),
    }
    if problem.mean is not None and posterior.n_eff > 0:
        row["mean_error"] = float(np.abs((posterior.mean() - problem.mean) / problem.std).max())
        row["std_error"] = float(np.abs(posterior.std() / problem.std - 1).max())
    if name in MODES:
        label, n_modes = MODES[name]
        shares = np.bincount(label(posterior.points).astype(int), np.exp(posterior.log_weights))
        shares = np.sort(np.append(shares, np.zeros(n_modes)))[-n_modes:]
        row["modes_missed"] = int((shares < 0.05 / n_modes).sum())
        row["share_error"] = float(np.abs(shares - 1 / n_modes).max())
    return row


def airline() -> RealProblem:
    """Take the seasonal model from its example; the reference values are by quadrature."""
    example = examples.load("airline")

    def log_likelihood(points: Array) -> Array:
        return np.array([example.log_likelihood(point) for point in points])

    prior = {"a": (-1, 1), "b": (-1, 1), "sigma": stats.loguniform(0.01, 0.1)}
    means = {0: -0.392366, 1: -0.548645}
    return RealProblem("airline", 3, log_likelihood, prior, 237.415231, 1e-6, means)


def real_run(problem: RealProblem, budget: int, seed: int) -> Row:
    """Give the errors of one run, against the reference values."""
    posterior = quiet_infer(
        problem.log_likelihood,
        problem.prior,
        n_dim=problem.n_dim,
        max_evals=budget,
        vectorized=True,
        rng=seed,
    )
    offsets = [
        abs(posterior.mean()[i] - mean) / posterior.std()[i] for i, mean in problem.mean.items()
    ]
    return {
        "reference": f"{problem.log_z:.6f}".rstrip("0") + f" ± {problem.log_z_tol:g}",
        "tolerance": problem.log_z_tol,
        "error": posterior.log_z - problem.log_z,
        "error_bar": posterior.log_z_err,
        "reliable": int(posterior.reliable),
        "mean_error": float(max(offsets, default=np.nan)),
    }


def timed_run(name: str, budget: int, seed: int) -> Row:
    """Give the CPU time of one run, less that in the density, in microseconds an evaluation."""
    problem = problem_named(name, seed)
    target = Target(problem.log_density, problem.n_dim)
    quiet_infer(target, problem.bounds, max_evals=budget, vectorized=True, rng=seed)
    return {"own_microseconds": 1e6 * target.own_seconds / target.n_evals}
