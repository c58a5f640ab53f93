"""The order of the stages, and how the budget is shared between them.

A run is one pass through them, unless a `tol` or a larger budget calls for another. A later pass
grows the same partition, and keeps the modes and the draws of those before it.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._basics.typing import Floats
from .._core.tree import Tree
from .._files.stored import Stored
from .climbing import Climb
from .measuring import N_SEQUENCES, Measurement
from .patchwork import MAX_PATCHES, Patchwork, can_patch
from .priors.reach import Reach
from .proposals.adapting import Adaptation
from .proposals.annealing import WARM_BETA
from .proposals.fitting import Fit
from .proposals.growing import max_components
from .proposals.modes import Sites, outline_of, peak_sites
from .proposals.pool import Pool
from .proposals.seeds import Seeds
from .proposals.space import Points, Warp
from .proposals.symmetry import SymmetrySearch
from .surrogate import Surrogate
from .wrapping import high_sites, wrapped_sites

EXPLORE, CLIMB, ADAPT, PROBE = "explore", "climb", "adapt", "probe"
MIRROR, PATCH, MEASURE = "mirror", "patch", "measure"

EXPLORE_SHARE = 0.1
# Climbing has a fixed cost for each mode, so it gets more of a small budget.
CLIMB_SHARE, SMALL_CLIMB_SHARE, SMALL_CLIMB_EVALS = 0.08, 0.3, 2500
LONG_CLIMB_END = 0.25  # of the pass
# Of what is then left; measuring takes the rest.
ADAPT_SHARE, MAX_ADAPT_EVALS = 0.42, 200_000
# Where patches can follow the likelihood: for adapting, and of what it leaves for them.
PATCHED_ADAPT_SHARE, PATCH_SHARE = 0.2, 0.55
LEAST_ROUNDS, MOST_ROUNDS = 6, 20
VERY_POOR_EFFICIENCY, LEAST_MEASURING_SHARE = 0.12, 0.2
RECLIMB_SHARE, RECLIMB_PERIOD = 0.06, 3
MEASURING_STEPS, MAX_STEP = 16, 2**16
# With less than this left, only the partition grows.
LEAST_SAMPLING_EVALS = 10 * N_SEQUENCES


@dataclass(frozen=True, eq=False)
class State(Stored):
    """All that a run knows, beside its partition and the step under way."""

    stage: str
    pass_start: int  # in evaluations, as are the other limits
    pass_end: int
    stage_end: int
    batch_size: int
    warp: Warp  # of the modes
    reach: Reach
    climb: Climb | None = None
    probes: Sites | None = None
    adaptation: Adaptation | None = None
    measurement: Measurement | None = None
    symmetry: SymmetrySearch | None = None
    patchwork: Patchwork | None = None

    def in_new_pass(self, n_evals: int, pass_end: int) -> Self:
        stage_end = n_evals + math.ceil(EXPLORE_SHARE * (pass_end - n_evals))
        return replace(
            self, stage=EXPLORE, pass_start=n_evals, pass_end=pass_end, stage_end=stage_end
        )

    def can_sample(self, n_evals: int) -> bool:
        return self.pass_end - n_evals >= LEAST_SAMPLING_EVALS

    def climbing(self, n_evals: int, tree: Tree, hints: Floats, rng: np.random.Generator) -> Self:
        n_left = self.pass_end - n_evals
        n_climbing = max(CLIMB_SHARE * n_left, min(SMALL_CLIMB_SHARE * n_left, SMALL_CLIMB_EVALS))
        peaks = peak_sites(tree, hints, self.warp)
        known = peaks.take(slice(0)) if self.climb is None else self.climb.modes
        climb = Climb.start(self.warp, peaks, known, min(self.batch_size, int(n_climbing / 8)), rng)
        return replace(self, stage=CLIMB, stage_end=n_evals + int(n_climbing), climb=climb)

    def climbing_end(self) -> int:
        """Climbing goes on for longer while it still finds modes, and the mixture has room."""
        assert self.climb is not None
        has_room = len(self.climb.modes) <= max_components(len(self.warp))
        if self.is_adapting or not (self.climb.is_discovering and has_room):
            return self.stage_end
        n_longer = int(LONG_CLIMB_END * (self.pass_end - self.pass_start))
        return max(self.stage_end, self.pass_start + n_longer)

    def adapting(self, n_evals: int, tree: Tree) -> Self:
        assert self.climb is not None
        n_dim, n_left = len(self.warp), self.pass_end - n_evals
        will_patch = can_patch(n_dim, PATCH_SHARE * (1 - PATCHED_ADAPT_SHARE) * n_left)
        share = PATCHED_ADAPT_SHARE if will_patch else ADAPT_SHARE
        n_adapting = int(min(share * n_left, MAX_ADAPT_EVALS))
        n_rounds = n_adapting // max(8 * n_dim + 40, self.batch_size)
        n_rounds = min(max(n_rounds, LEAST_ROUNDS), MOST_ROUNDS)
        seeds, fit = Seeds(self.climb.all_modes(), self.warp), Fit.first(outline_of(tree))
        adaptation = Adaptation(seeds, self._earlier_draws(), fit, n_adapting // n_rounds, n_rounds)
        return replace(self, stage=ADAPT, adaptation=adaptation)

    @property
    def is_adapting(self) -> bool:
        """Also while it climbs between two rounds."""
        return self.adaptation is not None and not self.adaptation.is_finished

    def after_round(self, n_evals: int) -> Self:
        """Spend some of the measuring on a very poor fit, or on looking across a face."""
        adaptation, climb = self.adaptation, self.climb
        assert adaptation is not None and climb is not None
        if adaptation.is_finished or not adaptation.pool.has_mass:
            return self
        n_pass = self.pass_end - self.pass_start
        n_rounds_left = adaptation.n_rounds - adaptation.n_rounds_done
        n_spare = self.pass_end - n_evals - n_rounds_left * adaptation.round_size
        n_spare -= max(int(LEAST_MEASURING_SHARE * n_pass), LEAST_SAMPLING_EVALS)
        is_very_poor = adaptation.efficiency <= VERY_POOR_EFFICIENCY
        if is_very_poor and n_rounds_left == 1 and n_spare >= adaptation.round_size:
            return replace(self, adaptation=replace(adaptation, n_rounds=adaptation.n_rounds + 1))

        n_climbing = int(RECLIMB_SHARE * n_pass)
        if adaptation.beta < WARM_BETA or n_spare < n_climbing:
            return self
        is_due = is_very_poor and adaptation.n_rounds_done % RECLIMB_PERIOD == 0
        if is_due and len(sites := adaptation.promising_sites()):
            climb = climb.resumed(sites)
            return replace(self, stage=CLIMB, stage_end=n_evals + n_climbing, climb=climb)
        if adaptation.n_rounds_done % 2 == 1:
            probes = wrapped_sites(adaptation.pool, adaptation.fit, self.warp)
            if 0 < len(probes) <= n_climbing:
                return replace(self, stage=PROBE, probes=probes)
        return self

    def after_probing(self, log_likelihoods: Floats) -> Self:
        assert self.probes is not None and self.climb is not None
        found = high_sites(self.probes, log_likelihoods, self.climb.all_modes(), self.warp)
        climb = replace(self.climb, modes=self.climb.modes.joined(found))
        state = replace(self, stage=ADAPT, climb=climb, probes=None)
        return state.adapting_again() if len(found) else state

    def adapting_again(self) -> Self:
        assert self.adaptation is not None and self.climb is not None
        adaptation = self.adaptation.with_seeds(Seeds(self.climb.all_modes(), self.warp))
        return replace(self, stage=ADAPT, adaptation=adaptation)

    def mirroring(self) -> Self:
        assert self.adaptation is not None
        fit, pool = self.adaptation.fit, self.adaptation.pool
        search = SymmetrySearch.start(fit, pool) if pool.has_mass else None
        return replace(self, stage=MIRROR, symmetry=search)

    def patching(self, n_evals: int) -> Self:
        assert self.adaptation is not None
        n_dim, n_patching = len(self.warp), int(PATCH_SHARE * (self.pass_end - n_evals))
        pool, modes = self.adaptation.pool, self.adaptation.seeds.to_draw_from(1)
        if modes is None or not pool.has_mass or not can_patch(n_dim, n_patching):
            return replace(self, stage=PATCH)
        hubs = self.adaptation.fit.mixture.hubs(MAX_PATCHES).rewarped(Warp(np.zeros(n_dim, bool)))
        patchwork = Patchwork.start(hubs.joined(modes), n_patching, pool.log_z)
        return replace(self, stage=PATCH, patchwork=patchwork)

    def measuring(self, seed: int) -> Self:
        assert self.adaptation is not None
        adaptation, proposal = self.adaptation, self.adaptation.final_proposal()
        stand_in: Patchwork | Surrogate | None = self.patchwork
        if self.symmetry is not None and len(self.symmetry.group) > 1:
            proposal = replace(proposal, group=self.symmetry.group)
        elif stand_in is None:
            stand_in = Surrogate.fitted(adaptation.pool, self.warp, adaptation.wide_fit, proposal)
        measurement = Measurement.start(proposal, seed, stand_in)
        return replace(self, stage=MEASURE, measurement=measurement, patchwork=None)

    def measuring_step(self, n_evals: int) -> int:
        """The next draws of each sequence."""
        size = min((self.pass_end - self.pass_start) // (2 * MEASURING_STEPS), MAX_STEP)
        size = max(size, self.batch_size, 256)
        return min(-(-size // N_SEQUENCES), (self.pass_end - n_evals) // N_SEQUENCES)

    def _earlier_draws(self) -> Pool:
        if self.adaptation is None:
            return Pool.empty(len(self.warp))
        if self.measurement is None or not self.measurement.steps:
            return self.adaptation.pool
        draws, rows = self.measurement.draws, slice(MAX_ADAPT_EVALS)
        points = Points(draws.scores[:, rows])
        return self.adaptation.pool.added(
            points, draws.log_likelihoods[rows], draws.log_proposals[rows], 1.0
        )
