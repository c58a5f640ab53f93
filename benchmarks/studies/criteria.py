"""The paper's ablation: `approximate` with and without its criteria CR2 and CR3."""

import argparse
from functools import partial

import campaign
from methods import ours
from store import Store

BUDGETS = (1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000)
N_SEEDS, CPU_LIMIT = 3, 120
PROBLEMS = ("mixture4", "canoe5", "tilted6", "banana6", "student_t10", "cigar10")
VARIANTS = {
    "CR1-3": {"linear": True, "balls": True},
    "CR1+CR2": {"linear": True, "balls": False},
    "CR1+CR3": {"linear": False, "balls": True},
    "CR1": {"linear": False, "balls": False},
}


def budgets(quick: bool) -> tuple[int, ...]:
    """List the numbers of evaluations at which each variant is read."""
    return BUDGETS[:2] if quick else BUDGETS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Allow a fresh start."""
    campaign.add_redo(parser)


def main(quick: bool, redo: bool = False) -> None:
    """Make the runs that the store lacks."""
    store = Store("criteria", quick)
    for name, criteria in VARIANTS.items():
        if redo:
            store.forget(name)
        runner, finished = partial(ours.approximate, **criteria), campaign.finished(store, name)
        for seed in range(1 if quick else N_SEEDS):
            for problem in PROBLEMS[:1] if quick else PROBLEMS:
                if (problem, seed) not in finished:
                    rows = campaign.run_problem(
                        name, runner, problem, seed, budgets(quick), CPU_LIMIT
                    )
                    store.append(name, rows)
