"""Sets the runs of one commit beside those of a baseline, seed for seed."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import stats

from pages import markdown
from store import Row

TOLERANCE, CONFIDENT_BARS = 0.1, 5
# One-sided, and strict, since a score makes three dozen such comparisons.
SIGNIFICANCE = 0.01
# Error over error bar says little of errors this small, for which some answers are not good enough.
LEAST_BAR = 0.005

Pair = tuple[Row, Row]  # the baseline's run, and the other's


def passes(run: Row) -> bool:
    """Say whether it is reliable and right. Without a known answer, reliable will do."""
    return bool(run["reliable"]) and not abs(run["error"]) > TOLERANCE


def is_flagged(run: Row) -> bool:
    """Say whether it disowned its answer, or gave none."""
    return not run["reliable"]


def is_confident_miss(run: Row) -> bool:
    """Say whether it is reliable, and off by both the tolerance and five error bars."""
    limit = max(TOLERANCE, CONFIDENT_BARS * run["error_bar"])
    return bool(run["reliable"]) and abs(run["error"]) > limit


def has_fault(run: Row) -> bool:
    """Say whether it raised, hung, or broke a rule of the interface."""
    return run["faults"] != "none"


# By column: what it counts, and whether more of that is better.
COUNTS: dict[str, tuple[Callable[[Row], bool], bool]] = {
    "Passes": (passes, True),
    "Flags": (is_flagged, False),
    "Confident misses": (is_confident_miss, False),
    "Faults": (has_fault, False),
}


def paired(baseline: Sequence[Row], runs: Sequence[Row]) -> list[Pair]:
    """Match the runs that both have."""
    theirs = {(run["group"], run["problem"], run["seed"]): run for run in baseline}
    keyed = ((theirs.get((run["group"], run["problem"], run["seed"])), run) for run in runs)
    return [(old, new) for old, new in keyed if old is not None]


def change_in(pairs: Sequence[Pair], counted: Callable[[Row], bool], is_good: bool) -> str:
    """Give both counts, and say if the runs that changed did so one way beyond chance."""
    old, new = np.array([[counted(run) for run in pair] for pair in pairs]).T
    n_up, n_down = int((new & ~old).sum()), int((old & ~new).sum())
    verdict = ""
    if stats.binom.cdf(min(n_up, n_down), n_up + n_down, 0.5) < SIGNIFICANCE:
        verdict = ", better" if (n_up > n_down) == is_good else ", **worse**"
    return f"{old.sum()} → {new.sum()}{verdict}"


def rms_over_bar(runs: Sequence[Row]) -> float:
    """Give the root mean square of error over error bar, of the reliable runs with an answer."""
    judged = [run for run in runs if run["reliable"] and math.isfinite(run["error"])]
    ratios = [run["error"] / max(run["error_bar"], LEAST_BAR) for run in judged]
    return float(np.sqrt(np.mean(np.square(ratios)))) if ratios else math.nan


def _line(label: str, pairs: Sequence[Pair]) -> list[str]:
    sides = list(zip(*pairs, strict=True))
    ratios = " → ".join(f"{rms_over_bar(side):.1f}".replace("nan", "none") for side in sides)
    evals = " → ".join(f"{np.median([run['n_evals'] for run in side]):,.0f}" for side in sides)
    seconds = " → ".join(f"{sum(run['own_seconds'] for run in side):,.1f}" for side in sides)
    counts = [change_in(pairs, *each) for each in COUNTS.values()]
    return [label, f"{len(pairs):,}", *counts, ratios, evals, seconds]


def _table(corner: str, groups: dict[str, list[Pair]]) -> str:
    header = [corner, "Runs", *COUNTS, "Error over bar", "Median evaluations", "Own seconds"]
    return markdown(header, (_line(label, pairs) for label, pairs in groups.items()))


def comparison(pairs: Sequence[Pair]) -> dict[str, str]:
    """Tabulate by group, and by problem. Each cell has the baseline's figure first."""
    by_group, by_problem = dict[str, list[Pair]](), dict[str, list[Pair]]()
    for pair in pairs:
        group, problem = pair[0]["group"], pair[0]["problem"]
        by_group.setdefault(group, []).append(pair)
        by_problem.setdefault(f"{group}: `{problem}`", []).append(pair)
    return {
        "score_problems": _table("Problem", by_problem),
        "score": _table("Group", by_group | {"all": list(pairs)}),
    }
