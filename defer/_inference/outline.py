"""The method: rounds that double, each a small run that builds on the last.

A round searches for modes, learns a density, checks it from the other side, and measures the
evidence with it. Only this file shares out the budget.
"""

import math
from dataclasses import replace

from .evidence.diagnostics import MOST_GAP
from .evidence.review import reviewed
from .evidence.sampling import Stage
from .fit.contest import learnt, with_modes, with_part
from .fit.entrants import GOOD, Aim
from .goal import Goal
from .run.ledger import N_REPLICATES
from .run.requests import Asking, Context, Request
from .search.evaluator import Evaluator
from .search.searching import Search, finished, least_search, searched
from .state import RunState
from .warm_start import is_same_model, warm_contest

# The first round has this many evaluations times D + 1. The least that can fit and measure has so
# many in all, and the largest, which a resumed run may have to replay, so many.
FIRST_ROUND, LEAST_ROUND, MAX_ROUND = 100, 160, 250_000
LEAST_STEPS = 50  # in a run, whatever `batch_size`: idle workers are better than too few turns
# The search's share of a round: by whether it is promising, then by a poor, fair or sound fit.
SEARCH_SHARES = (0.08, 0.15, 0.3), (0.2, 0.4, 0.5)
# Until it vouches for basins of this size, it has this share of a round whose fit is sound.
WANTED_BASIN, EARLY_SEARCH_SHARE = 0.02, 0.6
# Until it vouches for these, measuring gives way to it, once it has had this share of the budget:
# with less, a gap might show only at the end.
NEEDED_BASIN, SHOWN_SHARE = 0.08, 0.03
FIRST_SEARCH_SHARE, LONG_SEARCH_SHARE = 0.6, 0.8  # the most: until a mode is known, and ever
OVERTIME = 0.25  # of the last search, to finish its climbs
MEASURE_SHARE = 0.3
CHECK_SHARE, MOST_CHECK = 0.25, 3000  # of that, for the walkers
RIDGE_TRIAL = 600  # the least evaluations, to see whether there is a ridge to follow
FINE = 0.8  # the efficiency at which learning stops after a gap
LONG_ROUND = 10_000
# A fit with a lower efficiency is measured only in this last share of the budget. So is any but a
# good one, if the round has so few draws left.
POOR, LAST_SHARE, FEW_DRAWS = 0.05, 0.15, 200
# Beyond this, another digit is worth less than a longer search.
ENOUGH = Goal(0, tol=0.008, n_eff=10_000)


def next_round(state: RunState | None, context: Context, goal: Goal) -> Asking[RunState | None]:
    """None if the run is over."""
    ledger, n_first, n_rows = context.ledger, context.ledger.n_evals, context.ledger.n_rows
    is_spent = goal.max_evals - n_first < (N_REPLICATES if ledger.n_measured else 1)
    if is_spent or (state and state.meets(goal, n_first)):
        return None
    width = min(context.settings.batch_size, goal.max_evals // LEAST_STEPS)
    context = replace(context, settings=replace(context.settings, batch_size=width))
    n_end = n_first + (n := round_size(goal, context, bool(state and state.has_gap)))
    if state is None:
        state = RunState(Search.start(context), warm_contest(context))
        if state.contest.candidates and not n_first:  # a warm start begins by measuring
            state = replace(state, is_searched=(yield from is_same_model(context, goal, n // 4)))
            n_end = min(FIRST_ROUND * (context.n_dim + 6), goal.max_evals)
            return (yield from measured(state, context, goal, n_end))

    can_measure = n >= LEAST_ROUND or len(state.contest.candidates) > 0
    state = yield from with_search(state, context, goal, n, can_measure)
    search = state.search
    if search.smallest_basin < 1:  # until then, a run that has lost its cache keeps what it knew
        context.report(smallest_basin=search.smallest_basin)
    has_room = can_measure and ledger.peak > -math.inf and n_end - ledger.n_evals > 0.1 * n
    if has_room or state.contest.candidates:
        contest, has_new_mode = with_modes(state.contest, modes := search.known_modes(), context)
        state = replace(state, contest=contest, standing=None if has_new_mode else state.standing)
        if has_new_mode and ledger.n_measured:  # until the next draws are reviewed
            context.report(has_unfitted_mode=True)
    if has_room:
        is_final = state.is_precise(goal, ledger.n_evals) and not state.is_still_finding
        if is_final and ledger.n_evals > n_first:
            return state

        n_left = n_end - ledger.n_evals  # a late find needs its share, however long the search was
        n_learn = int(max(n_left - MEASURE_SHARE * n, n_left / 2 * has_new_mode))
        n_learn = min(n_learn, goal.spare(ledger.n_evals))
        aim = aim_of(state, goal, search.is_crowded(modes), goal.max_evals - ledger.n_evals)
        contest = yield from learnt(contest, modes, context, n_learn, aim)
        state = replace(state, contest=contest)
        # Draws that could show nothing are better spent on the next round's learning.
        n_kept = max(LAST_SHARE * goal.max_evals, 2 * FIRST_ROUND * (context.n_dim + 1))
        least = GOOD if n_end - ledger.n_evals < FEW_DRAWS else POOR
        if contest.leader.usual_efficiency > least or goal.max_evals - ledger.n_evals < n_kept:
            state = yield from measured(state, context, goal, n_end)
    elif not can_measure and (n_left := n_end - ledger.n_evals) > 0:  # too few for a climb's step
        yield Request("search", context.rng.standard_normal((context.n_dim, n_left)))
    # Points beyond the prior's reach are rows but no evaluations, and there may be no others.
    return state if n_rows < ledger.n_rows < 100 * (ledger.n_evals + 10) else None


def with_search(
    state: RunState, context: Context, goal: Goal, n: int, can_measure: bool
) -> Asking[RunState]:
    """A search that turns promising goes on to the share of one that was so."""
    n_first, was_promising = context.ledger.n_evals, state.search.is_promising
    n_search = int(search_size(state, goal, n_first, n) if can_measure else n)
    is_early = n < LONG_ROUND / 4 < goal.max_evals - n_first - n
    n_most = 0 if state.search.is_slow else n if is_early else int(FIRST_SEARCH_SHARE * n)
    log_z = state.contest.leader.log_z if state.contest.candidates else -math.inf
    search = yield from searched(state.search, context, n_search, max(n_search, n_most), log_z)
    n_more = int(SEARCH_SHARES[True][1] * n) - (context.ledger.n_evals - n_first)
    if search.is_promising and not (was_promising or state.has_gap) and n_more > 0:
        search = yield from searched(search, context, n_more, n_more, log_z)
    state, n_spent = replace(state, search=search), context.ledger.n_evals - n_first
    if can_measure and (n_first + n >= goal.max_evals or state.has_searched(goal)):
        n_more = int(LAST_SHARE * (goal.max_evals - n_first - (1 + OVERTIME) * n_spent))
        search = yield from finished(search, context, int(OVERTIME * n_spent), max(n_more, 0))
    return replace(state, search=search)


def measured(state: RunState, context: Context, goal: Goal, n_end: int) -> Asking[RunState]:
    """One stage, in runs of draws that grow, or are just enough for the goal."""
    ledger, n_allowed = context.ledger, n_end - context.ledger.n_evals
    n_most = n_end + n_allowed
    stage = Stage(state.contest, state.search.known_modes(), state.baseline, context)
    n_ridges = min(MOST_CHECK, (goal.max_evals - ledger.n_evals) // 5)
    # A fit that took some learning is no plain normal, and needs a real check in any round.
    n_least = min(state.contest.n_spent // 2, RIDGE_TRIAL // 2, n_ridges // 2)
    n_check = int(min(max(CHECK_SHARE * n_allowed, n_least), MOST_CHECK))
    n_trial = n_ridges if any(state.outposts) else min(max(n_allowed // 2, RIDGE_TRIAL), n_ridges)
    if state.outposts and not state.outposts[-1]:  # the last trial was in vain
        n_trial = min(n_trial, n_check)
    evaluator = Evaluator(context, state.search.transform, n_check)
    outposts = yield from stage.check(evaluator, (n_trial, n_ridges - n_trial), state.outposts)
    state = replace(state, outposts=outposts)
    n_end = min(max(n_end, ledger.n_evals + n_allowed // 2), goal.max_evals)
    while (n_left := n_end - ledger.n_evals) >= N_REPLICATES and stage.n_drawn < 3 * n_allowed:
        n = max(3 * stage.n_drawn, min(n_allowed / (3 if stage.trail is None else 10), 4000), 500)
        n = min(n, state.draws_wanted(goal, ledger.n_evals)) if goal.can_end_early else n
        n = max(n + N_REPLICATES - 1, context.settings.batch_size)
        yield from stage.draw(n_left if n > 0.8 * n_left else int(n))
        standing, is_finding = reviewed(stage, state.search, context)
        state = replace(
            state, baseline=stage.baseline, standing=standing, is_still_finding=is_finding
        )
        context.report(progress=goal.progress(standing) * min(state.search_progress(goal), 1.0))
        # If a later round has room for it, a gap is better learnt than measured.
        n_spare = (1 - LAST_SHARE) * goal.max_evals - ledger.n_evals
        has_gap = not state.is_sound and (stage.n_drawn > 3000 or stage.gap_share() > MOST_GAP)
        is_enough = not goal.can_end_early and n_end < goal.max_evals and ENOUGH.is_met(standing)
        has_shown = state.is_sound and stage.n_drawn > SHOWN_SHARE * goal.max_evals
        wants_search = has_shown and is_search_short(state, goal)
        is_enough |= (has_gap and n_spare > stage.n_drawn) or (wants_search and n_spare > 0)
        if is_enough or state.is_precise(goal, ledger.n_evals):
            break
        if state.has_searched(goal) and goal.progress(standing) > 0.6 and not has_gap:
            n_end = max(n_end, min(n_most, goal.max_evals))  # to finish is cheaper than a new round
    if not stage.n_drawn:
        return state
    contest = state.contest.with_draws(stage.leader())
    if stage.trail is not None and (share := stage.gap_share()) > MOST_GAP:
        contest = with_part(
            contest, replace(stage.trail, weight=max(share, stage.ridge_share)), context
        )
    return replace(state, contest=contest)


def round_size(goal: Goal, context: Context, has_gap: bool) -> int:
    """The first is larger if the run is sure to be long, and the last takes what is left."""
    n_evals, n_dim = context.ledger.n_evals, context.n_dim
    n_sure = max(goal.n_eff, 0 if goal.smallest_basin else 2 * least_search(n_dim))
    n_sure = min(n_sure, goal.max_evals) if goal.can_end_early else goal.max_evals
    n = max(FIRST_ROUND * (n_dim + 1), n_sure / 8, 16 * context.settings.batch_size) + n_evals
    n, n_left = min(n, MAX_ROUND), goal.max_evals - n_evals
    # After one gap, the next check may well find another, which takes a further round to learn.
    n_last = n_left // 2 if has_gap and n_left > max(n_evals / 2, 2 * LONG_ROUND) else n_left
    return n_last if n_left < 2.5 * n else int(n)


def search_size(state: RunState, goal: Goal, n_evals: int, n: int) -> float:
    search, standing, least = state.search, state.standing, SEARCH_SHARES[0][0] * n
    if state.has_searched(goal) and not search.is_promising:
        return least
    if goal.can_end_early and goal.is_met(standing):  # only the search falls short
        n_lacking = search.modes.n_spent * (1.02 / state.search_progress(goal) - 1)
        return min(max(n_lacking, least), LONG_SEARCH_SHARE * n)
    if not state.contest.candidates:
        return SEARCH_SHARES[-1][-1] * min(n, goal.spare(n_evals))
    if state.contest.is_open_ended:
        return SEARCH_SHARES[search.is_promising][0] * n
    grade = 2 if state.is_sound else state.contest.leader.usual_efficiency > POOR
    # While a fit has a gap, climbs mostly find places in it, and learning finds them sooner.
    n_usual = SEARCH_SHARES[search.is_promising and not state.has_gap][grade] * n
    if state.is_sound and is_search_short(state, goal):
        n_usual = EARLY_SEARCH_SHARE * n
    if state.is_promising and search.smallest_basin > max(WANTED_BASIN, goal.smallest_basin):
        n_usual = EARLY_SEARCH_SHARE * n
    if goal.can_end_early and standing is not None and standing.is_promising:
        # The user's goal comes before the usual search, unless it is far out of reach.
        n_lacking, n_left = (
            standing.n_draws * (1 / goal.progress(standing) - 1),
            goal.max_evals - n_evals,
        )
        n_spare = max(0.9 * n_left - 1.4 * n_lacking, least) if n_left > 0.3 * n_lacking else n
        return min(n_usual, n_spare)
    if goal.can_end_early or standing is None or not standing.is_sound:
        return n_usual
    n_draws = max(MEASURE_SHARE * (n_evals + n), 1.2 * standing.n_draws / ENOUGH.progress(standing))
    return min(max(n - n_draws + standing.n_draws, n_usual), LONG_SEARCH_SHARE * n)


def is_search_short(state: RunState, goal: Goal) -> bool:
    """If so, a run gains more from it than from draws beyond a sound estimate and its goal."""
    search = state.search
    if state.is_still_finding and goal.is_met(state.standing):  # nothing else would be flagged
        return True
    is_open = search.is_promising or search.smallest_basin > NEEDED_BASIN
    n_due = SEARCH_SHARES[search.is_promising][-1] * goal.max_evals
    return is_open and not goal.can_end_early and search.modes.n_spent < n_due / 1.2


def aim_of(state: RunState, goal: Goal, is_crowded: bool, n_left: int) -> Aim:
    is_sound = state.standing is None or state.is_promising
    rise = goal.tol / 2 or 2 * ENOUGH.tol
    return Aim(GOOD if is_sound else FINE, rise, is_sound, is_crowded, n_left, goal.n_draws)
