"""Choose which runs a study still owes, and run methods on the synthetic problems."""

import argparse
from collections.abc import Iterator, Sequence

from measure import Runner, Target, measure
from methods import METHODS
from problems.suite import make_problem
from store import Row, Store


def add_redo(parser: argparse.ArgumentParser) -> None:
    """Add the option that starts a resumable study afresh."""
    parser.add_argument("--redo", action="store_true", help="first drop the results to be run")


def add_arguments(parser: argparse.ArgumentParser, methods: Sequence[str]) -> None:
    """Add the options of a resumable study that compares methods."""
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=methods,
        default=methods,
        metavar="METHOD",
        help=f"run only these, of: {', '.join(methods)}",
    )
    parser.add_argument("--seeds", type=int, help="how many seeds to reach")
    add_redo(parser)


def installed(methods: Sequence[str]) -> Iterator[str]:
    """Yield the methods that can run here, and name the others."""
    for name in methods:
        if METHODS[name].version is None:
            print(f"{name}: skipped, as {METHODS[name].distribution} is not installed")
        else:
            yield name


def run_problem(
    name: str, runner: Runner, problem_name: str, seed: int, budgets: Sequence[int], limit: float
) -> list[Row]:
    """Run one method on one problem, and return its signed errors at each budget."""
    problem = make_problem(problem_name, seed)
    target = Target(problem.log_likelihood, problem.n_dim)
    rows = [
        {
            "method": name + done.estimate.variant,
            "problem": problem_name,
            "seed": seed,
            "budget": done.budget,
            "n_evals": done.n_evals,
            "log_z_error": done.estimate.log_z - problem.log_z,
            "error_bar": done.estimate.log_z_err,
            "entropy_error": done.estimate.entropy - problem.entropy,
            "own_seconds": done.own_seconds,
            "status": done.estimate.status,
        }
        for done in measure(runner, target, budgets, seed, limit)
    ]
    summary = "{method} {problem} seed {seed}: {log_z_error:+.4f} at {n_evals} ({status})"
    print(summary.format(**rows[-1]), flush=True)
    return rows


def finished(store: Store, name: str) -> set[tuple[str, int]]:
    """List the problems and seeds that method `name` has been run on."""
    return {(row["problem"], row["seed"]) for row in store.rows(name)}


def owed_seeds(store: Store, name: str, n_seeds: int, redo: bool) -> list[int]:
    """List the seeds that method `name` has yet to run, in a study of a single problem."""
    if redo:
        store.forget(name)
    return sorted(set(range(n_seeds)) - {row["seed"] for row in store.rows(name)})
