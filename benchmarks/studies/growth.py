"""What ten times the budget gives and costs `infer` on the hard shapes.

It takes about twenty minutes, and needs Linux. It can be stopped and started again.
"""

import argparse
import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from campaign import add_redo
from measure import resident_bytes
from pages import markdown, publish
from shape_problems import SHAPES, WITH_DATA
from store import Row, Store
from studies.shapes import LONG, measured_run

PROBLEMS = list(SHAPES)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--data", metavar="FOLDER", help="for the real models; see the README")
    add_redo(parser)


def _runs(name: str, budget: int, data: str | None) -> list[Row]:
    """In a process of its own, whose peak of memory is the longer run's."""
    measured_run("bent6", 5000, 0, data)  # so that no import is counted
    before = resident_bytes("VmRSS")
    return [
        measured_run(name, each, 0, data) | {"bytes": resident_bytes("VmHWM") - before}
        for each in (budget // 10, budget)
    ]


def _line(short: Row, long: Row) -> list[str]:
    return [
        f"`{long['problem']}`",
        *(f"{row['n_eff']:,.0f}" + " (flagged)" * (not row["reliable"]) for row in (short, long)),
        f"{long['n_eff'] / max(short['n_eff'], 1):,.1f}",
        f"{short['own_microseconds']:.0f}, {long['own_microseconds']:.0f}",
        f"{long['bytes'] / long['budget'] / long['n_dim']:.0f}",
    ]


def main(
    quick: bool, problems: Sequence[str] = PROBLEMS, data: str | None = None, redo: bool = False
) -> None:
    """Make the runs that are owed, and write the table."""
    store, spawning = Store("growth", quick), multiprocessing.get_context("spawn")
    for name in ["bent10"] if quick else problems:
        if redo or quick:
            store.forget(name)
        if not store.rows(name) and (data or name not in WITH_DATA):
            with ProcessPoolExecutor(1, spawning) as pool:
                rows = pool.submit(_runs, name, 20_000 if quick else LONG, data).result()
            store.append(name, rows)
    lines = [_line(*rows) for name in PROBLEMS if (rows := store.rows(name))]
    header = ["Problem", "Effective draws at 100,000", "At 1,000,000", "Ratio", "Own µs at each"]
    publish({"growth": markdown([*header, "Bytes"], lines)}, quick)
