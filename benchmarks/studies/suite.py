"""The paper's comparison: errors in log Z and entropy against evaluations, on its six densities.

Finished runs are kept, so the study can be stopped and started again. `report` draws the tables.
"""

import argparse
from collections.abc import Sequence

import campaign
from methods import METHODS
from store import Store

PROBLEMS = ("student_t2", "student_t4", "student_t10", "mixture4", "canoe5", "cigar10")
QUICK_PROBLEMS = ("student_t2", "mixture4")
# A method with a stopping rule may go on this far to meet it.
OWN_STOP = 1_000_000
EVIDENCE_METHODS = (
    *("infer", "approximate", "dynesty-static", "dynesty-evidence", "dynesty-posterior"),
    *("deference", "deference-explore", "grid", "rejection"),
)


def budgets(quick: bool) -> tuple[int, ...]:
    """List the numbers of evaluations at which every method is read."""
    return (1_000, 3_000) if quick else (1_000, 3_000, 10_000, 30_000, 100_000)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Let a run be narrowed to some methods and problems."""
    campaign.add_arguments(parser, EVIDENCE_METHODS)
    parser.add_argument("--problems", nargs="+", metavar="PROBLEM", help="run only these")


def main(
    quick: bool,
    methods: Sequence[str] = EVIDENCE_METHODS,
    problems: Sequence[str] | None = None,
    seeds: int | None = None,
    redo: bool = False,
) -> None:
    """Make the runs that the store lacks."""
    store = Store("suite", quick)
    for name in campaign.installed(methods):
        method, limits = METHODS[name], budgets(quick)
        if method.stops_itself and not quick:
            limits = (*limits, OWN_STOP)
        if redo:
            store.forget(name)
        runner, finished = method.load(), campaign.finished(store, name)
        for seed in range(seeds or (1 if quick else method.n_seeds)):
            for problem in problems or (QUICK_PROBLEMS if quick else PROBLEMS):
                if (problem, seed) in finished:
                    continue
                rows = campaign.run_problem(name, runner, problem, seed, limits, method.cpu_limit)
                store.append(name, [row | {"version": method.version} for row in rows])
