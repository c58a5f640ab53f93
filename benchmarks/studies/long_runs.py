"""The memory and the checkpoint of a long run of `infer`, and what killing a run loses.

It takes about five minutes, and needs Linux.
"""

import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.sharedctypes import Synchronized
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import defer
from defer._running import checkpoint
from measure import resident_bytes
from pages import markdown, publish
from problems.suite import make_problem
from quiet import quiet_infer
from store import hardware

PROBLEMS = "tilted10", "student_t10", "loggamma10"


def _run(name: str, budget: int, path: Path, **options: Any) -> defer.Posterior:
    problem = make_problem(name)
    options = {"max_evals": budget, "checkpoint": path, "vectorized": True, "rng": 0, **options}
    return quiet_infer(problem.log_likelihood, problem.prior, **options)


def _costs(name: str, budget: int, folder: Path) -> list[str]:
    """In a process of its own, whose peak of memory is this run's."""
    _run(name, 5000, folder / f"{name} warm-up")
    before, save, seconds = resident_bytes("VmRSS"), checkpoint.Checkpoint.save, []

    def timed(self: checkpoint.Checkpoint) -> None:
        started = time.perf_counter()
        save(self)
        seconds.append(time.perf_counter() - started)

    with mock.patch.object(checkpoint.Checkpoint, "save", timed):
        n_evals = _run(name, budget, path := folder / name).n_evals
    memory, size = resident_bytes("VmHWM") - before, path.stat().st_size
    return [f"`{name}`", f"{memory / n_evals:.0f}", f"{size / n_evals:.0f}", f"{max(seconds):.3f}"]


def _doomed(path: Path, budget: int, n_flushed: Synchronized) -> None:
    save = checkpoint.Checkpoint.save

    def counted(self: checkpoint.Checkpoint) -> None:
        save(self)
        n_flushed.value = self._n_saved

    checkpoint.GAP_SECONDS = 0, 0
    with mock.patch.object(checkpoint.Checkpoint, "save", counted):
        _run("student_t4", budget, path)


def _kills(n_kills: int, folder: Path, budget: int = 20_000) -> str:
    """Kill runs that write after every batch, each until it has finished."""
    started, whole = time.perf_counter(), _run("student_t4", budget, folder / "whole")
    seconds, rng = time.perf_counter() - started, np.random.default_rng(0)
    context, path = multiprocessing.get_context("fork"), folder / "killed"
    n_killed = n_losses = n_finished = n_same = 0
    while n_killed < n_kills or path.exists():
        n_flushed = context.RawValue("q", 0)
        (process := context.Process(target=_doomed, args=(path, budget, n_flushed))).start()
        process.join(rng.uniform(0, seconds) if n_killed < n_kills else None)
        process.kill()
        process.join()
        if process.exitcode == 0:
            result = defer.load(path)
            is_same = result.log_z == whole.log_z and np.array_equal(result.points, whole.points)
            n_finished, n_same = n_finished + 1, n_same + is_same
            path.unlink()
        elif process.exitcode > 0:
            raise RuntimeError("a run failed to resume")
        else:
            n_killed += 1
            n_losses += n_flushed.value > 0 and defer.load(path).n_evals < n_flushed.value
    return (
        f"Of {n_killed} kills at random moments, {n_losses} lost an evaluation that had been "
        f"written. Of the {n_finished} runs that they broke up, {n_same} ended with the bits of "
        "an undisturbed run."
    )


def main(quick: bool) -> None:
    """Print the tables and, in a full run, write them into the docs."""
    budget, rows = 20_000 if quick else 1_000_000, []
    with tempfile.TemporaryDirectory(dir=os.curdir) as name:
        for problem in PROBLEMS:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
                rows.append(fresh.submit(_costs, problem, budget, Path(name)).result())
        kills = _kills(3 if quick else 200, Path(name))
    header = ["Problem", "Peak memory", "Checkpoint", "Longest write, s"]
    costs = markdown(header, rows) + f"\n\n{hardware()}."
    publish({"long_run_costs": costs, "long_run_kills": kills}, quick)
