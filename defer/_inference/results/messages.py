"""What a result says about itself."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ..._core.grid import CELL_LIMIT
from ..evidence.diagnostics import Shortfall

if TYPE_CHECKING:
    from ..run.data import RunData
    from ..run.persistent import Report

NO_MASS = (
    "no mass was found: the likelihood was zero at every point. Check that the function returns "
    "a log likelihood, narrow the prior, raise max_evals, or pass hints where you expect mass."
)
LOWER_BOUND = "Until then, take log Z as a lower bound: its error bar cannot show unseen mass."


def message_of(faults: list[str], remarks: list[str | None]) -> str:
    outcome = " Also, ".join(faults) or "all diagnostics passed."
    return " ".join([outcome, *filter(None, remarks)])


def budget_fault(shortfalls: list[Shortfall], n_evals: int) -> str:
    """The first cause, with a budget for them all, rounded up to 1, 2 or 5 times a power of ten."""
    cause, _, other_remedy = shortfalls[0]
    n = min(max(n_evals, 1) * max(each.factor for each in shortfalls), CELL_LIMIT)
    unit = 10 ** math.floor(math.log10(n))
    rounded = next(step * unit for step in (1, 2, 5, 10) if step * unit >= n)
    return f"{cause}. Raise max_evals to about {rounded:,}{other_remedy and ', or '}{other_remedy}."


def goal_shortfalls(data: RunData, error: float, n_eff: float) -> list[Shortfall]:
    goal, found = data.goal, []
    if error >= goal.tol > 0:
        cause = f"the error {error:.2g} is not yet below tol={goal.tol:g}"
        found.append(Shortfall(cause, 1.2 * min(error / goal.tol, 1e4) ** 2))
    if n_eff < goal.n_eff:
        cause = f"there are {n_eff:.0f} effective draws, not n_eff={goal.n_eff:g}"
        found.append(Shortfall(cause, 1.2 * goal.n_eff / n_eff))
    if (basin := data.report.smallest_basin) > goal.smallest_basin > 0:
        cause = (
            f"the search vouches for basins of {basin:.2g} of the prior, not yet for "
            f"smallest_basin={goal.smallest_basin:g}"
        )
        found.append(Shortfall(cause, 2 * basin / goal.smallest_basin))
    return found


def search_remark(data: RunData, report: Report) -> str:
    if report.smallest_basin < 0.5:
        remark = (
            f"A mode whose basin is at least {report.smallest_basin:.1g} of the prior would have "
            "been found 19 times in 20; a smaller one may have been missed."
        )
    else:
        remark = (
            "The search cannot rule out other modes: it was too short, or the slopes too rough."
        )
    goal = data.goal
    if goal.can_end_early and data.has_ended and data.n_evals < 0.99 * goal.max_evals:
        remark += (
            " Lower smallest_basin to search for longer."
            if goal.smallest_basin
            else f" The search was cut short by {'tol' if goal.tol else 'n_eff'}: give "
            "smallest_basin to search for longer."
        )
    return remark


def unmeasured_fault(data: RunData) -> str:
    if not data.is_finished:
        return (
            "the run stopped before it had measured the evidence, so this is a rough estimate. "
            "Let it go on, from its checkpoint or with more time."
        )
    least = max(300 * (data.ledger.n_dim + 1), 2 * data.n_evals)
    return (
        "the budget is too small: it ran out before the evidence could be measured, so this is a "
        f"rough estimate. Raise max_evals to {least} or more, or pass hints."
    )
