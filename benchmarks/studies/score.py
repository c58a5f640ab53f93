"""The score of `infer`: fixed problems on paired seeds, beside a stored baseline.

On one core the full tier takes about 16 minutes, and `--quick` about two. Either can be
stopped and started again. It scores the installed defer, so to score another commit, install that
and name it with `--label`.
"""

import argparse
import multiprocessing
import zlib
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

import defer
from campaign import add_redo
from pages import publish
from score_cases import GROUPS, Case, cases, measured
from score_tables import comparison, paired
from store import Row, Store, hardware

BASELINE, CURRENT = "061bf45", "e04eb40"  # the commits of the kept runs


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--data", metavar="FOLDER", help="for the real models; see the README")
    parser.add_argument("--groups", nargs="*", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--problems", nargs="*", help="run only these")
    parser.add_argument("--baseline", default=BASELINE, help="the label to compare with")
    parser.add_argument(
        "--label", help="of these runs; by default a checksum of the installed code"
    )
    parser.add_argument("--keep", action="store_true", help="store them as a baseline, for git")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time")
    add_redo(parser)


def installed_checksum() -> str:
    """Change with any of the package's code, so that a changed method never resumes old runs."""
    package, checksum = Path(defer.__file__).parent, 0
    for path in sorted(path for kind in ("py", "pyx", "so") for path in package.rglob(f"*.{kind}")):
        checksum = zlib.crc32(path.read_bytes(), checksum)
    return f"code-{checksum:08x}"


def _case_of(row: Row) -> Case:
    return Case(row["group"], row["problem"], row["seed"])


def _fill(store: Store, label: str, owed: Sequence[Case], folder: Path, n_jobs: int) -> None:
    def keep(row: Row) -> None:
        store.append(label, [row | {"commit": label}])
        print(*_case_of(row), f"{row['error']:+.3f}", "flagged" * (not row["reliable"]), flush=True)

    if n_jobs == 1:
        for case in owed:
            keep(measured(case, folder))
        return
    with ProcessPoolExecutor(n_jobs, multiprocessing.get_context("spawn")) as pool:
        for future in as_completed([pool.submit(measured, case, folder) for case in owed]):
            keep(future.result())


def main(
    quick: bool,
    data: str | None = None,
    groups: Sequence[str] = tuple(GROUPS),
    problems: Sequence[str] | None = None,
    baseline: str = BASELINE,
    label: str | None = None,
    keep: bool = False,
    jobs: int = 1,
    redo: bool = False,
) -> None:
    """Make the runs that are owed, and print them beside the baseline's."""
    kept, scratch = Store("score", quick=False), Store("score", quick=True)
    store, label = kept if keep else scratch, label or installed_checksum()
    other = kept if kept.rows(baseline) else scratch
    if not other.rows(baseline) and baseline != label:
        raise SystemExit(f"there are no runs with the label {baseline!r} to compare with")
    if redo:
        store.forget(label)
    wanted = [
        case
        for case in cases(not quick, data is not None)
        if case.group in groups and (not problems or case.problem in problems)
    ]
    done = set(map(_case_of, store.rows(label)))
    # The quick tier first, so that a full one that is stopped has that whole.
    first = set(cases(False, data is not None))
    owed = sorted((case for case in wanted if case not in done), key=lambda case: case not in first)
    _fill(store, label, owed, Path(data or "."), jobs)

    rows = {_case_of(row): row for row in store.rows(label)}
    theirs = (store if baseline == label else other).rows(baseline)
    if not (pairs := paired(theirs, [rows[case] for case in wanted])):
        raise SystemExit(f"{baseline!r} has none of these runs")
    publish(tables := comparison(pairs), quick=True)
    if keep and len(pairs) == len(list(cases(True, True))) and label != baseline == BASELINE:
        publish({"score": tables["score"]}, quick=False)
    print(f"\n{baseline} → {label}")
    if other.hardware().get(baseline, hardware()) != hardware():
        print(
            "The baseline ran on another computer, so own times do not compare: run it again here."
        )
