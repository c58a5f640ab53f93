"""How many of the egg box's 18 peaks each sampler's draws reach, and with what shares."""

import argparse
from collections.abc import Sequence

import numpy as np

import campaign
from measure import Target, measure
from methods import METHODS
from problems import Array
from problems.suite import make_problem
from store import Store

BUDGET, QUICK_BUDGET, N_SEEDS, N_DRAWS = 10_000, 2_000, 5, 50_000
SAMPLERS = ("infer", "approximate", "dynesty-posterior", "ptmcmc", "zeus")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Let a run be narrowed to some methods."""
    campaign.add_arguments(parser, SAMPLERS)


def peak_shares(draws: Array) -> tuple[Array, Array]:
    """Give the share of the draws nearest to each peak, and the true shares."""
    # The peaks are the black squares of a 6 by 6 board. A face of the cube cuts a peak in half.
    board = np.indices((6, 6)).reshape(2, -1).T
    peaks = board[board.sum(axis=1) % 2 == 0]
    masses = np.where(peaks % 5 == 0, 0.5, 1.0).prod(axis=1)
    nearest = np.linalg.norm(5 * draws[:, None] - peaks, axis=-1).argmin(axis=1)
    return np.bincount(nearest, minlength=len(peaks)) / len(draws), masses / masses.sum()


def main(
    quick: bool, methods: Sequence[str] = SAMPLERS, seeds: int | None = None, redo: bool = False
) -> None:
    """Make the runs that the store lacks."""
    store, problem = Store("modes", quick), make_problem("eggbox2")
    for name in campaign.installed(methods):
        for seed in campaign.owed_seeds(store, name, seeds or (1 if quick else N_SEEDS), redo):
            method, target = METHODS[name], Target(problem.log_likelihood, problem.n_dim)
            budget = QUICK_BUDGET if quick else BUDGET
            done = measure(method.load(), target, [budget], seed, method.cpu_limit)[-1]
            if done.estimate.sample is None:
                print(f"{name} seed {seed}: no draws ({done.estimate.status})")
                continue
            shares, truth = peak_shares(done.estimate.sample(N_DRAWS))
            row = {
                "method": name,
                "seed": seed,
                "n_evals": done.n_evals,
                "n_peaks": int((shares > truth / 4).sum()),
                "misplaced": float(0.5 * np.abs(shares - truth).sum()),
            }
            print("{method} seed {seed}: {n_peaks} peaks".format(**row))
            store.append(name, [row])
