"""When a run is to end."""

from dataclasses import dataclass

from .._files.stored import Stored

# A proposal that wastes most of its draws fits badly, and needs more of them to show its gaps.
LEAST_EFFECTIVE_SIZE, EFFECTIVE_SIZE_IF_WASTEFUL = 150, 1000


def least_n_eff(efficiency: float) -> float:
    return LEAST_EFFECTIVE_SIZE + EFFECTIVE_SIZE_IF_WASTEFUL * (1 - efficiency) ** 2


@dataclass(frozen=True, eq=False)
class Standing(Stored):
    """The estimate so far."""

    n_draws: int
    n_eff: float
    least_n_eff: float  # for the diagnostics to pass
    error: float
    has_gap: bool

    @property
    def is_sound(self) -> bool:
        return self.n_eff >= self.least_n_eff and not self.has_gap

    @property
    def is_promising(self) -> bool:
        """A few times as many of the same draws would be sound."""
        return 3 * self.n_eff >= self.least_n_eff and not self.has_gap


@dataclass(frozen=True)
class Goal:
    """A `tol`, `n_eff` or `smallest_basin` of 0 is none."""

    max_evals: int
    tol: float = 0.0
    n_eff: float = 0.0
    smallest_basin: float = 0.0

    @property
    def can_end_early(self) -> bool:
        return self.tol > 0 or self.n_eff > 0 or self.smallest_basin > 0

    def progress(self, standing: Standing | None) -> float:
        """The draws so far, over those that the diagnostics, `tol` and `n_eff` will take."""
        if standing is None:
            return 0.0
        share = standing.n_eff / max(self.n_eff, standing.least_n_eff)
        return min(share, min(self.tol / standing.error, 2) ** 2) if self.tol else share

    def n_draws(self, efficiency: float) -> float:
        """That a fit with this efficiency takes to meet it."""
        for_tol = (1 - efficiency) / self.tol / self.tol if self.tol else 0
        return max(self.n_eff, least_n_eff(efficiency), for_tol) / max(efficiency, 1e-9)

    def spare(self, n_evals: int) -> int:
        """What is left beyond the draws of an all but perfect fit; all, if those are too many."""
        n_left, n_needed = self.max_evals - n_evals, 1.2 * self.n_draws(0.9)
        return int(n_left - n_needed) if n_needed < n_left else n_left

    def is_met(self, standing: Standing | None) -> bool:
        """As far as the estimate goes."""
        return standing is not None and standing.is_sound and self.progress(standing) >= 1
