"""Learns a normalising flow for each mode, for ridges, funnels and hierarchical models.

A flow is affine while it travels to the mass, which in many dimensions may lie far from any peak:
it then extrapolates well. Afterwards nonlinear ones race from several starts, and gain blocks.
"""

import math
from dataclasses import replace

import numpy as np

from ...._basics.typing import Floats
from ...._basics.weights import capped
from ...._families.flow import Flow
from ...._learning.flow_starts import rescaling, whitenings
from ...._learning.flow_training import TrainingSet, trained
from ...run.ledger import Rows
from ..cube import CubeTransform
from ..parts import Fit, Part, by_mode, keeps_its_normals, prior_part
from ..training import (
    SPREAD_SHARE,
    Appetite,
    Progress,
    is_held_out,
    least_draws,
    level_of,
    regression_weights,
)
from ..unwrapping import unwrapped

STRIDE = 2.0
# A flow with this misfit is travelling while it rises by so much a batch; any, if three times that.
LOST, LEAST_RISE = 1.2, 0.1
LOOSE_MISFIT = 0.15  # above it, a flow is held to its draws only loosely
FAIR = 0.7  # the efficiency below which it may gain a block
# This fixes the own time of an evaluation. A race's first steps tell the starts apart.
DRAWS_PER_STEP, HEAT_STEPS, POOR_FIT_STEPS = 12, 250, 600
RACING_AGES, DEEPENING_AGES = (2, 7, 15, 31), (4, 9, 16)


def start(fit: Fit, rng: np.random.Generator) -> Fit:
    return by_mode(fit, Flow)


def is_travelling(part: Part, progress: Progress) -> bool:
    is_flow, rise = isinstance(part.family, Flow), progress.rise
    if isinstance(part.family, Flow) and not part.family.blocks[-1].is_affine:
        return False
    return rise > LEAST_RISE if progress.misfit > LOST else is_flow and rise > 3 * LEAST_RISE


def appetite(fit: Fit, progress: Progress) -> Appetite:
    heaviest = max(fit, key=lambda part: part.weight)
    n_dim, more = heaviest.family.n_dim, 1 + (len(fit) - 1) / 9
    if is_travelling(heaviest, progress):
        return Appetite(int(40 * max(n_dim, 12) * more), 2, 0.12)
    n = (n_dim + 10) * min(max(3 * n_dim, 20), 100) * more
    # With fewer draws than it has weights, a flow learns their noise.
    n_weights = heaviest.family.n_weights if isinstance(heaviest.family, Flow) else 0
    return Appetite(int(n), int(np.clip(2 * n_weights / n, 6, 12)))


def update(given: Part, draws: Rows, progress: Progress, rng: np.random.Generator) -> Part:
    """The best, on held-out draws, of the flow, that flow trained further, and any fresh starts."""
    part = given
    flow, n_dim, is_affine = part.family, len(draws.z), is_travelling(part, progress)
    if keeps_its_normals(part):
        return part
    trainer = Trainer(draws, is_affine, progress, rng)
    is_due = part.age & (part.age - 1) == 0
    if is_due and (new := trainer.unwrapped(part.transform)) is not part.transform:
        part = replace(part, transform=new, family=(flow := prior_part(n_dim).family))
    is_new = not isinstance(flow, Flow) or flow.blocks[-1].is_affine != is_affine
    n_blocks = sum(not each.is_affine for each in flow.blocks) if isinstance(flow, Flow) else 0
    cost = max(0.4 * max(n_blocks, 1) * (1 + (n_dim / 50) ** 2), 1)
    n_steps = max(min(progress.n_new, 12_000) / DRAWS_PER_STEP / cost, 50)
    # More steps would fit a travelling flow to a batch's noise, and it would move more slowly.
    n_least = min(progress.n_new / 4, 250)
    if progress.misfit > LOOSE_MISFIT:  # a poor fit gains more from steps than from new draws
        n_least = max(n_least, min(progress.n_new, POOR_FIT_STEPS) / cost)
    n_steps = int(min(n_steps, 70) if is_affine else max(n_steps, n_least))

    entries = []
    if isinstance(flow, Flow):
        deepens = part.age in DEEPENING_AGES and not is_affine and progress.efficiency < FAIR
        deepens &= 1.5 * flow.n_weights < len(draws.values)
        entries.append(trainer.entry(part, n_steps, deepens or is_new))
        if not is_affine:  # an affine one is meant to leave the draws behind
            entries.append((trainer.level(part) - 0.05, part))
    # A flow that is stuck may have begun with its axes in a poor order.
    is_stuck = progress.rise < LEAST_RISE / 2 and progress.misfit > LOOSE_MISFIT
    is_racing = part.age in RACING_AGES[: None if is_affine or is_stuck else 1]
    is_racing &= progress.efficiency < 0.4
    if is_new or is_racing:
        entries += trainer.race(part, n_steps if is_new else max(n_steps, HEAT_STEPS))
    level, best = max(entries, key=lambda entry: entry[0])
    return replace(best, age=1 if is_new else part.age + 1) if level > -math.inf else given


class Trainer:
    def __init__(
        self, draws: Rows, is_affine: bool, progress: Progress, rng: np.random.Generator
    ) -> None:
        is_held, self._n_dim = is_held_out(draws.z), len(draws.z)
        self._kept, self._held = draws.take(~is_held), draws.take(is_held)
        self._is_affine, self._rng = is_affine, rng
        # A flow that has yet to reach all of the mass must be free to move beyond its draws.
        self._anchoring = 0.1 if is_affine or progress.misfit > LOOSE_MISFIT else 0.4
        log_weights, n_least = self._kept.log_weights, least_draws(self._n_dim)
        n_near = int(np.sum(log_weights > log_weights.max(initial=-math.inf) - n_least))
        self._size = max(min(SPREAD_SHARE * len(draws.values), n_near), n_least)
        # They fall between the proposal and the posterior, and are not ruled by a few draws.
        self._masses = capped(log_weights, self._size)

    def unwrapped(self, transform: CubeTransform) -> CubeTransform:
        return unwrapped(transform, self._kept.z, self._masses)

    def level(self, part: Part) -> float:
        return level_of(part.log_density(self._held.z), self._held)

    def entry(self, part: Part, n_steps: int, deepens: bool = False) -> tuple[float, Part]:
        flow = part.family
        assert isinstance(flow, Flow)
        if deepens:
            flow = flow.deepened(0 if self._is_affine else 24 + 2 * self._n_dim, self._rng)
        try:
            flow = trained(flow, self._training_set(part), n_steps, self._anchoring, self._rng)
        except np.linalg.LinAlgError:
            return -math.inf, part
        return self.level(part := replace(part, family=flow)), part

    def race(self, part: Part, n_steps: int) -> list[tuple[float, Part]]:
        transform = part.transform if self._is_affine else self._opened(part.transform)
        starts = whitenings(transform.forward(self._kept.z)[0], self._masses)
        if self._n_dim >= 12:  # in fewer, the units can learn all that a rescaling would give
            starts.insert(0, rescaling(starts[0], self._rng))
        starts = starts[:1] if self._is_affine else starts
        n_heat = HEAT_STEPS if n_steps > 1.5 * HEAT_STEPS and starts[1:] else n_steps
        heat = [self.entry(Part(transform, each, part.weight), n_heat, True) for each in starts]
        winner = max(heat, key=lambda entry: entry[0])
        if n_heat == n_steps or winner[0] == -math.inf:
            return [winner]
        return [winner, self.entry(winner[1], n_steps - n_heat // 2)]

    def _training_set(self, part: Part) -> TrainingSet:
        coordinates, log_prior = part.transform.forward(self._kept.z)
        weights = regression_weights(part, self._kept, self._masses, self._size)
        return TrainingSet(coordinates, self._kept.values + log_prior, weights, self._masses)

    def _opened(self, transform: CubeTransform) -> CubeTransform:
        """Open along the axes on which the mass leans on a face."""
        flat: Floats = replace(transform, is_open=transform.is_open & False).forward(self._kept.z)[
            0
        ]
        mean = flat @ self._masses
        leans = abs(mean) + 2.5 * np.sqrt(np.square(flat - mean[:, None]) @ self._masses) > 0.5
        return replace(transform, is_open=transform.is_open | leans)
