"""The method's state between rounds, and how near it is to a goal."""

from dataclasses import dataclass

from .._files.stored import Stored
from .evidence.check import Outposts
from .evidence.sampling import Baseline
from .fit.contest import Contest
from .goal import Goal, Standing
from .search.searching import Search, least_search

# A goal is met only once this share of the run is measuring draws, so that hard problems get more
# of them; and without `smallest_basin`, only with so many.
LEAST_MEASURED, LEAST_DRAWS = 0.08, 2000


@dataclass(frozen=True, eq=False)
class RunState(Stored):
    search: Search
    contest: Contest
    baseline: Baseline | None = None
    standing: Standing | None = None  # None if a mode has been found since
    outposts: Outposts = ()
    is_still_finding: bool = False
    is_searched: bool = False  # by the earlier run of a warm start

    @property
    def is_sound(self) -> bool:
        return self.standing is not None and self.standing.is_sound

    @property
    def is_promising(self) -> bool:
        return self.standing is not None and self.standing.is_promising

    @property
    def has_gap(self) -> bool:
        """Within the known modes, rather than for want of others."""
        return self.standing is not None and self.standing.has_gap and not self.is_still_finding

    def meets(self, goal: Goal, n_evals: int) -> bool:
        return self.is_precise(goal, n_evals) and self.has_searched(goal)

    def is_precise(self, goal: Goal, n_evals: int) -> bool:
        n_draws = 0 if self.standing is None else self.standing.n_draws
        has_draws = n_draws >= self._least_draws(goal, n_evals)
        return goal.can_end_early and has_draws and goal.is_met(self.standing)

    def has_searched(self, goal: Goal) -> bool:
        return goal.can_end_early and self.search_progress(goal) >= 1 and not self.is_still_finding

    def search_progress(self, goal: Goal) -> float:
        search = self.search
        if goal.smallest_basin:
            return goal.smallest_basin / search.smallest_basin
        n_needed = least_search(len(search.transform.is_open)) * (2 if search.is_promising else 1)
        return 1.0 if self.is_searched else (search.modes.n_spent + 1) / n_needed

    def draws_wanted(self, goal: Goal, n_evals: int) -> float:
        """Further ones, by the draws so far: at most four times those, since they can mislead."""
        standing, n_least = self.standing, 1.1 * self._least_draws(goal, n_evals)
        if standing is None:
            return max(1.1 * goal.n_eff, 256, n_least)
        least = 1 if standing.has_gap else 0.1  # a few draws could not show the gap again
        n = standing.n_draws * min(max(1.02 / goal.progress(standing) - 1, least), 4)
        return max(n, n_least - standing.n_draws)

    def _least_draws(self, goal: Goal, n_evals: int) -> float:
        is_short = goal.smallest_basin or self.is_searched
        return max(
            LEAST_MEASURED * n_evals, 0 if is_short else min(LEAST_DRAWS, goal.max_evals / 5)
        )
