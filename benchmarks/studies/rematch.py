"""`infer`, given as many evaluations as the most accurate peer used on each problem of `suite`."""

import argparse

import campaign
from methods import METHODS
from scores import Scores
from store import Store
from studies import suite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Allow a fresh start."""
    campaign.add_redo(parser)


def main(quick: bool, redo: bool = False) -> None:
    """Make the runs that the store lacks for the peers' present results."""
    scores, store = Scores(Store("suite", quick).rows()), Store("rematch", quick)
    if not scores.problems:
        raise SystemExit("There are no peers' results to match: run the `suite` study first.")
    if redo:
        store.forget("infer")
    method = METHODS["infer"]
    finished = {(row["problem"], row["seed"], row["budget"]) for row in store.rows()}
    for seed in range(1 if quick else method.n_seeds):
        for problem in scores.problems:
            peer = scores.best_peer(problem, suite.budgets(quick)[-1])
            if peer is not None and (problem, seed, peer.n_evals) not in finished:
                rows = campaign.run_problem(
                    "infer", method.load(), problem, seed, [peer.n_evals], method.cpu_limit
                )
                store.append("infer", rows)
