"""When a run is to end."""

from dataclasses import dataclass

from .._files.stored import Stored

# A goal that may end the run early is first planned for this many evaluations a dimension, or at
# least this many, and then for a multiple as often as that proves too few.
FIRST_PLAN, PLAN_GROWTH = (5000, 20_000), 1.5
# A `tol` ends no run before it has this many draws for the posterior.
LEAST_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Standing(Stored):
    """The estimate so far."""

    n_draws: int
    n_eff: float
    error: float
    is_sound: bool


@dataclass(frozen=True)
class Goal:
    """A `tol` or an `n_eff` of 0 is none."""

    max_evals: int
    tol: float = 0.0
    n_eff: float = 0.0

    @property
    def can_end_early(self) -> bool:
        return self.tol > 0 or self.n_eff > 0

    def plan(self, n_evals: int, n_dim: int) -> int:
        """The budget that the steps' shares refer to."""
        if not self.can_end_early:
            return self.max_evals
        plan = max(FIRST_PLAN[0] * n_dim, FIRST_PLAN[1], int(2 * self.n_eff))
        while plan <= n_evals:
            plan = int(PLAN_GROWTH * plan)
        return min(plan, self.max_evals)

    def progress(self, standing: Standing | None) -> float:
        """The draws so far, over those that `tol` and `n_eff` will take."""
        if standing is None:
            return 0.0
        shares = [standing.n_eff / self.n_eff] if self.n_eff else []
        if self.tol:
            shares += [min(self.tol / standing.error, 2) ** 2, standing.n_draws / LEAST_DRAWS]
        return min(shares, default=0.0)

    def is_in_reach(self, standing: Standing | None) -> bool:
        return standing is not None and standing.is_sound and self.progress(standing) > 0.25

    def is_met(self, standing: Standing | None) -> bool:
        return standing is not None and standing.is_sound and self.progress(standing) >= 1
