"""The method: which step runs next, and with how much of the budget."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .goal import LEAST_DRAWS, Goal, Standing
from .lasting import Report
from .ledger import N_SEQUENCES
from .proposals.fitted import Fitted
from .search.modes import Modes
from .steps import (
    anneal,
    axes,
    basins,
    bend,
    climb,
    explore,
    fit,
    gather,
    measure,
    mirror,
    relabel,
    seams,
    shrink,
    tails,
)
from .steps.protocol import Context, Step

# Beyond this, cells and normals can follow no curved shape, and get the lesser of their shares.
FEW_DIMS = 6
# Shares of the planned budget. The partition stops paying after some hundreds of points an axis.
EXPLORE_SHARES, EXPLORE_PER_DIM = (0.08, 0.03), 1000
# A climb has a fixed cost, so small budgets give it more. So do all, until one has reached a top.
CLIMB_SHARE, LONG_CLIMB_SHARE, SMALL_CLIMB_EVALS = 0.08, 0.35, 2500
# Searched before the first fit, and before measuring. While the search is fruitful it has the
# second share at once, since a mode that turns up later costs another fit.
FIRST_SEARCH_SHARE, SEARCH_SHARE = 0.1, 0.2
# In many dimensions the first fit is cheap, and may show that peaks say little of the mass.
FIRST_LOOK_SHARE = 0.02
# Along a rough axis only redrawing finds much, and nothing shows that a peak has been missed.
LONG_SEARCH_SHARE, AXES_PER_BASINS = 0.45, 8
MAX_SEARCH_TURN = 50_000  # a turn is played again on resuming
# The mixture's accuracy levels off, while its own time would not.
FIT_SHARES, LEAST_FIT_PER_DIM, MAX_FIT_EVALS = (0.3, 0.1), 600, 60_000
# Flows that are needed have the first share for their tails, and the second if they keep improving.
LEAST_BEND_SHARE, BEND_SHARE, LEAST_BEND_ROUNDS = 0.25, 0.6, 7
# While poor they have more, unless annealing would do better.
LONG_BEND_SHARE, FAILING_BEND_SHARE = 0.75, 0.2
# A network has this share of what is left. Modes that it loses in a hurry are slow to come back.
SHRINK_SHARE, LEAST_SHRINK_PER_DIM = 0.7, 10_000
# Measured whatever the error, so that a larger budget gives more draws as well as a longer search.
MEASURE_SHARE = 0.25
# Kept back from the search, to fit and measure whatever it finds first, and whatever it finds last.
FIRST_RESERVE_SHARE, RESERVE_SHARE = 0.35, 0.12
# Beyond these, another digit is worth less than a longer search.
ENOUGH, ENOUGH_FROM_FLOWS = Goal(0, tol=0.002, n_eff=10_000), Goal(0, tol=0.008, n_eff=10_000)
LEAST_FIT_EVALS = 10 * N_SEQUENCES

Offers = Iterator[tuple[Step, float]]


class Budget(NamedTuple):
    goal: Goal
    plan: int  # that the shares refer to
    n_left: int
    spent: Callable[..., int]  # by these steps

    def owed(self, share: float, *steps: str) -> float:
        return min(share * self.plan - self.spent(*steps), self.n_left / 3)


def offers(context: Context, goal: Goal) -> Offers:
    """Steps with the evaluations that each may have, most urgent first. None ends the run."""
    ledger, standing = context.ledger, context.recall(Standing)
    # Draws that are about to meet the goal do not call for a larger plan, and all its shares.
    n_final = measure.n_drawn(context) if goal.is_in_reach(standing) else 0
    plan = goal.plan(ledger.n_evals - n_final, context.n_dim)
    budget = Budget(goal, plan, goal.max_evals - ledger.n_evals, ledger.spent_by)
    has_fit = context.recall(Fitted) is not None

    if anneal.is_under_way(context):
        yield anneal, max(budget.n_left, 1)
    if standing is not None and budget.n_left < N_SEQUENCES:
        return
    if shrink.has_taken_over(context):
        if goal.is_met(standing) and shrink.has_measured(context):
            return
    elif goal.is_met(standing) and not (has_fit and fit.has_work(context)):
        if (context.recall(Report) or Report()).is_still_finding and budget.n_left > 0.2 * plan:
            yield from searching(context, budget, budget.n_left / 3)
        return
    if anneal.has_measured(context):  # plain draws would add nothing, nor would a new fit
        if anneal.has_work(context, budget.n_left):
            yield anneal, n_to_anneal(budget)
        return
    if shrink.has_taken_over(context):
        if shrink.has_work(context) and (n := n_to_shrink(context, budget)) >= shrink.LEAST_ROUND:
            yield shrink, n
    elif budget.n_left >= LEAST_FIT_EVALS:
        yield from finding(context, budget)
        yield from fitting(context, budget)
        yield from owed_search(context, budget, SEARCH_SHARE)
    if has_fit:
        yield from measuring(context, budget)
    elif budget.n_left < LEAST_FIT_EVALS and explore.has_work(context):
        yield explore, budget.n_left
    if not has_fit:  # there is no mass yet, or too little left to fit with
        yield basins, min(budget.n_left, max(ledger.n_evals / 2, 1000))


def finding(context: Context, budget: Budget) -> Offers:
    if explore.has_work(context):
        share = min(
            EXPLORE_SHARES[context.n_dim > FEW_DIMS], EXPLORE_PER_DIM * context.n_dim / budget.plan
        )
        yield explore, budget.owed(share, "explore")
    if gather.has_work(context):
        yield gather, budget.n_left / 3
    if climb.has_work(context):
        n = budget.owed(climb_share(context, budget.plan), "climb")
        if n > 4 * (context.n_dim + 4):
            yield climb, min(n, max(CLIMB_SHARE * budget.plan, 1000))
    if relabel.has_work(context):
        yield relabel, budget.owed(CLIMB_SHARE, "relabel")
    if tails.has_work(context):
        yield tails, budget.n_left / 10
    share = SEARCH_SHARE if basins.is_fruitful(context) else FIRST_SEARCH_SHARE
    if context.n_dim > fit.MAX_ANNEALED_DIM and (
        context.recall(Fitted) is None or bend.is_far_from_peaks(context)
    ):
        share = FIRST_LOOK_SHARE
    yield from owed_search(context, budget, share)


def owed_search(context: Context, budget: Budget, share: float) -> Offers:
    # A run that may end early leaves no evaluations over for a later search.
    is_last_chance = budget.goal.can_end_early and context.ledger.n_measured < LEAST_DRAWS
    if axes.has_rough_axis(context) or (is_last_chance and basins.has_heavy_late_find(context)):
        share = LONG_SEARCH_SHARE
    n = min(budget.owed(share, "basins", "axes"), budget.n_left - FIRST_RESERVE_SHARE * budget.plan)
    if n > 0.05 * budget.plan or context.recall(Fitted) is None:
        yield from searching(context, budget, n)


def searching(context: Context, budget: Budget, n_allowed: float) -> Offers:
    if n_allowed < LEAST_FIT_EVALS:
        return
    n_turn = min(n_allowed, max(min(0.1 * budget.plan, MAX_SEARCH_TURN), 4 * context.batch_size))
    spent, is_rough = budget.spent, axes.has_rough_axis(context)
    if axes.has_work(context) and spent("axes") <= spent("basins") * AXES_PER_BASINS**is_rough:
        yield axes, n_turn
    yield basins, max(n_turn / 2, LEAST_FIT_EVALS) if is_rough else n_turn


def fitting(context: Context, budget: Budget) -> Offers:
    goal, plan, n_left, spent = budget
    if (modes := context.recall(Modes)) is None or not len(modes.sites):
        return
    n = max(FIT_SHARES[context.n_dim > FEW_DIMS] * plan, LEAST_FIT_PER_DIM * context.n_dim)
    n = min(n, FIT_SHARES[0] * plan, 0.4 * n_left, MAX_FIT_EVALS)
    may_refit = n_left > 0.2 * plan and not bend.should_take_over(context, n)
    if fit.has_work(context) or (fit.has_disappointed(context) and may_refit):
        yield fit, n
    elif (
        spent("fit") < n / 2
        and is_far_from(goal, context.recall(Standing))
        and not bend.has_begun(context)
    ):
        yield fit, n  # the budget has grown, or `tol` asks for more digits
    if mirror.has_work(context):
        yield mirror, n_left / 3
    if shrink.can_begin(context, n := n_to_shrink(context, budget)):
        yield shrink, n
    if anneal.can_afford(n_left) and shrink.is_crowded(context):
        yield anneal, n_to_anneal(budget)
    if seams.has_work(context) and n_left > RESERVE_SHARE * plan:
        yield seams, 0.02 * plan
    share = LONG_BEND_SHARE if bend.is_poor(context) else BEND_SHARE
    share = FAILING_BEND_SHARE if bend.is_failing(context) else share
    n = min(share * plan - spent("bend"), n_left - RESERVE_SHARE * plan)
    is_wanted = bend.has_work(context, budget.owed(LEAST_BEND_SHARE, "bend") > 0)
    if (
        is_wanted
        and n > max(0.01 * plan, LEAST_FIT_EVALS)
        and not measure.may_gain_by_sifting(context)
    ):
        yield bend, min(n, (n + spent("bend")) / LEAST_BEND_ROUNDS)
    if mirror.has_unused_symmetry(context):
        yield mirror, n_left / 3


def measuring(context: Context, budget: Budget) -> Offers:
    goal, plan, n_left, spent = budget
    fitted = context.recall(Fitted)
    enough = ENOUGH_FROM_FLOWS if fitted is not None and fitted.is_bent else ENOUGH
    is_precise = enough.is_met(context.recall(Standing)) and measure.n_drawn(context) > 0
    if is_precise and not goal.can_end_early and not shrink.has_taken_over(context):
        n_kept = max(MEASURE_SHARE * plan - spent("measure"), RESERVE_SHARE * plan)
        yield from searching(context, budget, n_left - n_kept)
    if anneal.has_work(context, n_left):
        yield anneal, n_to_anneal(budget)
    yield measure, n_to_measure(context, goal if goal.can_end_early else enough, n_left, plan)


def n_to_shrink(context: Context, budget: Budget) -> float:
    n_spent = budget.spent("shrink")
    n_planned = max(BEND_SHARE * budget.plan, LEAST_SHRINK_PER_DIM * context.n_dim)
    return min(SHRINK_SHARE * (n_spent + budget.n_left), n_planned) - n_spent


def n_to_anneal(budget: Budget) -> int:
    n = max(budget.plan, anneal.LEAST_EVALS)
    return n if budget.n_left >= n + anneal.LEAST_EVALS else budget.n_left


def is_far_from(goal: Goal, standing: Standing | None) -> bool:
    if standing is None or standing.n_draws < LEAST_DRAWS:
        return False
    is_fine = 0 < goal.tol < ENOUGH.tol
    return not standing.is_sound or (is_fine and goal.progress(standing) < 0.1)


def climb_share(context: Context, plan: int) -> float:
    modes = context.recall(Modes)
    if bend.is_far_from_peaks(context):
        return CLIMB_SHARE
    if modes is None or modes.is_provisional or not len(modes.sites):
        return LONG_CLIMB_SHARE
    share = min(max(CLIMB_SHARE, SMALL_CLIMB_EVALS / plan), LONG_CLIMB_SHARE)
    # Draws that surprised the fit must not wait because the partition's peaks took it all.
    return share + 1.5 * CLIMB_SHARE * (context.recall(Fitted) is not None)


def n_to_measure(context: Context, aim: Goal, n_left: int, plan: int) -> float:
    """What the aim still needs, but at most double the series, so that a poor fit shows early."""
    standing, n_drawn = context.recall(Standing), measure.n_drawn(context)
    n = float(max(n_drawn, min(0.03 * plan, 2000)))
    if standing is not None and 0 < (progress := aim.progress(standing)) < 1:
        n = min(n, standing.n_draws * max(1.05 / progress - 1, 0.1))
    n = max(n, 256, context.batch_size)
    return n_left if n > 0.8 * n_left else n
