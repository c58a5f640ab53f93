"""The accuracy, error bar and own time of `infer`, and what each of its parts adds.

It takes about 30 minutes of one core, and can be stopped and started again.
"""

import argparse
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import product

import numpy as np

from campaign import add_redo
from harder_problems import HARDER
from inference_runs import ABLATIONS, airline, real_run, synthetic_run, timed_run
from pages import markdown, publish, verdict
from problems import SHIFTED, SUITE
from quadrature import Array
from real_problems import eight_schools, eprv3
from store import Row, Store

PARTS = ("suite", "small", "harder", "real", "ablation", "timing")
FULL, SMALL, LARGE = 100_000, (20_000, 5000), 1_000_000
ABLATED = {  # by budget
    20_000: ("eggbox2", "shells5", "banana6", "student_t10", "modes5", "labels8", "band6"),
    60_000: ("helix5", "transit_search"),
}
# Dearer problems, each with its budget and the one part that it is run without.
ABLATED_ONCE = {"images": ("hidden9", 25_000), "tempering": ("crowd8", 300_000)}
N_ABLATED_SEEDS = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add this study's options."""
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, help="run only these")
    parser.add_argument("--eprv3", metavar="FILE", help="the EPRV3 challenge's first data set")
    add_redo(parser)


def _fill(
    store: Store, part: str, run: Callable[..., Row], cases: Iterable[tuple[str, int, int]]
) -> None:
    done = {(row["problem"], row["budget"], row["seed"]) for row in store.rows(part)}
    for name, budget, seed in cases:
        if (name, budget, seed) not in done:
            case = {"problem": name, "budget": budget, "seed": seed}
            store.append(part, [case | run(name, budget, seed)])


def _least_timed(name: str, budget: int, seed: int) -> Row:
    """A short run is repeated, since whatever else the computer does can only add to its time."""
    runs = [timed_run(name, budget, seed) for _ in range(3 if budget == FULL else 1)]
    return min(runs, key=lambda run: run["own_microseconds"])


def _run(store: Store, part: str, quick: bool, eprv3_path: str | None) -> None:
    def cases(names: Sequence[str], budgets: Sequence[int], n: int) -> list[tuple[str, int, int]]:
        if quick:
            return [(names[0], budget // 100 + 2000, 0) for budget in budgets]
        return [(name, b, seed) for seed, name, b in product(range(n), names, budgets)]

    if part in ("suite", "small"):
        owed = cases(SUITE, SMALL, 20) if part == "small" else cases(SUITE, [FULL], 20)
        _fill(store, part, synthetic_run, owed)
    elif part == "harder":
        _fill(store, part, synthetic_run, cases(HARDER + SHIFTED, [FULL], 5))
    elif part == "real":
        problems = [eight_schools(), airline()]
        problems += [eprv3(eprv3_path, planet=has) for has in (True, False) if eprv3_path]
        by_name = {problem.name: problem for problem in problems}
        owed = cases(list(by_name), [FULL], 3)
        _fill(store, part, lambda name, *rest: real_run(by_name[name], *rest), owed)
    elif part == "ablation":
        for index, without in enumerate(ABLATIONS):
            run = partial(synthetic_run, without=without)
            for budget, names in ABLATED.items():
                _fill(store, f"ablation{index}", run, cases(names, [budget], N_ABLATED_SEEDS))
            for own, (name, budget) in ABLATED_ONCE.items():
                if without in ("nothing", own):
                    _fill(store, f"ablation{index}", run, cases([name], [budget], N_ABLATED_SEEDS))
    else:
        timed_run(SUITE[0], 2000, 0)  # so that no import is timed
        _fill(store, part, _least_timed, cases(SUITE, [FULL, LARGE], 1))


def _groups(rows: Sequence[Row], key: str) -> dict[str, list[Row]]:
    return {
        name: [r for r in rows if r[key] == name] for name in dict.fromkeys(r[key] for r in rows)
    }


def _column(rows: Sequence[Row], key: str) -> Array:
    return np.array([row[key] for row in rows], float)


def _median_error(rows: Sequence[Row]) -> float:
    return float(np.median(abs(_column(rows, "error"))))


def _is_exception(row: Row) -> bool:
    return bool(row["reliable"]) and abs(row["error"]) > max(0.05, 5 * row["error_bar"])


def _coverage(rows: Sequence[Row]) -> float:
    reliable = [row for row in rows if row["reliable"]]
    return sum(abs(r["error"]) <= 2 * r["error_bar"] for r in reliable) / max(len(reliable), 1)


def _flagged(rows: Sequence[Row]) -> int:
    return sum(not row["reliable"] for row in rows)


def _worst(rows: Sequence[Row], key: str, form: str) -> str:
    values = abs(_column(rows, key))
    return "" if np.isnan(values).all() else format(np.nanmax(values), form)


def _accuracy(rows: Sequence[Row]) -> str:
    header = ["Problem", "Median error", "Worst", "Median error bar", "Flagged"]
    header += ["Worst mean, in sds", "Worst spread"]
    lines = [
        [
            f"`{name}`",
            f"{_median_error(runs):.5f}",
            _worst(runs, "error", ".4f"),
            f"{np.median(_column(runs, 'error_bar')):.5f}",
            f"{_flagged(runs)} of {len(runs)}",
            _worst(runs, "mean_error", ".3f"),
            _worst(runs, "std_error", ".1%"),
        ]
        for name, runs in _groups(rows, "problem").items()
    ]
    return markdown(header, lines)


def _summary(rows: Sequence[Row], timings: Sequence[Row]) -> str:
    worst = max(map(_median_error, _groups(rows, "problem").values()))
    spreads = [f"{np.nanmax(_column(rows, 'mean_error')):.3f} sd", _worst(rows, "std_error", ".1%")]
    own = _column(
        [row for row in timings if row["budget"] == rows[0]["budget"]], "own_microseconds"
    )
    text = (
        f"On the suite's {len(_groups(rows, 'problem'))} densities of 2 to 10 dimensions, over "
        f"{len(rows)} runs of {rows[0]['budget']:,} evaluations, no median error is above "
        f"{worst:.4f}. {_flagged(rows)} runs are flagged; of the others {_coverage(rows):.1%} lie "
        f"within two error bars, and {sum(map(_is_exception, rows))} are off by 0.05 and five. "
        f"The worst mean is off by {spreads[0]}, and spread by {spreads[1]}."
    )
    return text + (
        f" Own time is {own.min():.0f} to {own.max():.0f} µs an evaluation." if len(own) else ""
    )


def _small(rows: Sequence[Row]) -> str:
    by_budget = _groups(rows, "budget")

    def cell(runs: Sequence[Row]) -> str:
        return f"{_median_error(runs):.4f} ({_flagged(runs)} of {len(runs)})"

    lines = [
        [f"`{name}`", *map(cell, _groups(runs, "budget").values())]
        for name, runs in _groups(rows, "problem").items()
    ]
    seen = [[row for row in runs if not row["modes_missed"] > 0] for runs in by_budget.values()]
    lines.append(
        ["Within two error bars", *(f"{_coverage(runs):.1%}" for runs in by_budget.values())]
    )
    lines.append(
        ["The same, where no mode was missed", *(f"{_coverage(runs):.1%}" for runs in seen)]
    )
    return markdown(
        ["Median error (runs flagged)", *(f"{n:,} evaluations" for n in by_budget)], lines
    )


def _exceptions(rows: Sequence[Row]) -> str:
    lines = [
        [
            *(f"`{row['problem']}`", f"{row['budget']:,}", f"{row['seed']}"),
            *(
                f"{row['error']:+.3f}",
                f"{row['error_bar']:.4f}",
                _worst([row], "modes_missed", ".0f"),
            ),
        ]
        for row in sorted(
            filter(_is_exception, rows), key=lambda row: (row["problem"], row["budget"])
        )
    ]
    header = ["Problem", "Evaluations", "Seed", "Error", "Error bar", "Modes missed"]
    return markdown(header, lines) if lines else "There were none."


def _real(rows: Sequence[Row]) -> str:
    lines = [
        [
            *(f"`{name}`", runs[0]["reference"], _worst(runs, "error", ".5f")),
            f"{np.median(_column(runs, 'error_bar')):.5f}",
            _worst(runs, "mean_error", ".4f"),
            verdict(
                all(
                    r["reliable"] and abs(r["error"]) <= r["tolerance"] + 3 * r["error_bar"]
                    for r in runs
                )
            ),
        ]
        for name, runs in _groups(rows, "problem").items()
    ]
    header = ["Problem", "Reference log Z", "Worst difference", "Error bar", "Worst mean, in sds"]
    return markdown([*header, "Agreement"], lines)


def _ablation(store: Store) -> str:
    def runs_of(index: int) -> dict[tuple[str, int], list[Row]]:
        return {
            (name, runs[0]["budget"]): runs
            for name, rows in _groups(store.rows(f"ablation{index}"), "problem").items()
            for runs in _groups(rows, "budget").values()
        }

    def figures(index: int) -> dict[tuple[str, int], Array]:
        """The root mean square of the errors, and of the error bars."""
        return {
            case: np.sqrt([np.mean(_column(runs, key) ** 2) for key in ("error", "error_bar")])
            for case, runs in runs_of(index).items()
        }

    def further_flags(index: int) -> str:
        own, whole = runs_of(index), runs_of(0)
        passes = [sum(run["reliable"] for case in own for run in of[case]) for of in (whole, own)]
        return str(int(passes[0] - passes[1]))

    def cell(factor: float) -> str:
        return f"**{factor:,.0f}**" if factor >= 3 else f"{factor:.1f}"

    whole, *variants = map(figures, range(len(ABLATIONS)))
    ratios = [{case: each[case] / whole[case] for case in each} for each in variants]
    lines = [
        [f"`{case[0]}`", f"{case[1]:,}", f"{error:.2g}"]
        + [cell(each[case][0]) if case in each else "" for each in ratios]
        for case, (error, _) in whole.items()
    ]
    bars = [np.exp(np.log([bar for _, bar in each.values()]).mean()) for each in ratios]
    lines.append(["Error bars, geometric mean", "", "", *(f"{bar:.2f}" for bar in bars)])
    lines.append(["Further runs flagged", "", "", *map(further_flags, range(1, len(ABLATIONS)))])
    parts = [part[0].upper() + part[1:] for part in list(ABLATIONS)[1:]]
    return markdown(["Problem", "Evaluations", "Error", *parts], lines)


def _timing(rows: Sequence[Row], nautilus: Sequence[Row]) -> str:
    theirs = {row["problem"]: 1e6 * row["own_seconds"] / max(row["n_evals"], 1) for row in nautilus}
    lines = []
    for name, runs in _groups(rows, "problem").items():
        first, *large = _column(runs, "own_microseconds")
        ratio = f"1/{theirs[name] / first:.0f}" if name in theirs else "not run"
        lines.append([f"`{name}`", f"{first:.1f}", ratio, "".join(f"{t:.1f}" for t in large)])
    header = ["Problem", f"µs at {FULL:,}", "Over nautilus's", f"µs at {LARGE:,}"]
    return markdown(header, lines)


def main(
    quick: bool, parts: Sequence[str] = PARTS, eprv3: str | None = None, redo: bool = False
) -> None:
    """Make the runs that are owed, and write their tables."""
    store = Store("inference", quick)
    for part in parts:
        if redo or quick:
            for path in store.folder.glob(f"{part}*.csv"):
                store.forget(path.stem)
        _run(store, part, quick, eprv3)
    suite, small, harder = (store.rows(part) for part in PARTS[:3])
    nautilus = Store("suite", quick).rows("nautilus")
    tables = {
        "infer_summary": suite and _summary(suite, store.rows("timing")),
        "infer_suite": suite and _accuracy(suite),
        "infer_small": small and _small(small),
        "infer_harder": harder and _accuracy(harder),
        "infer_exceptions": suite and _exceptions(suite + small + harder),
        "infer_real": store.rows("real") and _real(store.rows("real")),
        "infer_ablation": store.rows(f"ablation{len(ABLATIONS) - 1}") and _ablation(store),
        "infer_timing": store.rows("timing") and _timing(store.rows("timing"), nautilus),
    }
    publish({name: table for name, table in tables.items() if table}, quick)
