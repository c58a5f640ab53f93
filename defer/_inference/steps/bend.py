"""Trains a flow for each mode when normals fit badly, with one round of draws a turn.

Capacity grows with the data. Stiff flows first travel to the mass, which in many dimensions may lie
far from the peak. Then supple ones race from several starts, and gain blocks while they fit badly.
The run's fit is replaced only by one that is better on held-out draws.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..goal import LEAST_DRAWS, Standing
from ..lasting import Report
from ..ledger import Batch, Kind, Rows
from ..proposals.fitted import Fitted
from ..proposals.flow import Flow
from ..proposals.flow_growing import Plan, exploring, improved, n_heavy_parts, split
from ..proposals.flow_lessons import is_held_out, log_affinity
from ..proposals.seeds import Seeds
from ..proposals.sobol import shifted_sobol
from ..proposals.space import Points, Warp
from ..proposals.winding import unwound
from ..search.modes import Modes, log_masses
from ..weights import effective_size, log_sum
from . import anneal, measure, seams
from .fit import LOST, MAX_ANNEALED_DIM, Fitting, is_lost, recent_pool
from .protocol import Context, Request, Turn

STAGE = "adapt"
# Efficiencies: of a fit to bend, and two to end with.
POOR, GOOD, FINE = 0.4, 0.7, 0.9
# Draws a dimension in a round: while travelling, and at first afterwards, from few dimensions to
# many. Rounds then grow.
TRAVEL_ROUND, FIRST_ROUND, GROWTH, MAX_ROUND = 40, (40, 100), 1.15, 12_000
# The rounds that are learnt from together.
TRAVEL_MEMORY, MEMORY = 2, 6
# The least rises in level for which travelling, and then training, go on.
LEAST_TRAVEL, LEAST_RISE = 0.3, 0.02
# This fixes the own time of an evaluation.
DRAWS_PER_STEP, LEAST_STEPS = 12, 250
TRAVEL_RACES, RACING_ROUNDS, DEEPENING_ROUNDS = (3, 7), (0, 2), (4, 9, 16)
# Rounds without gain, after which poor flows are left as they are.
PATIENCE = 6
LOG_SURPLUS = 2
# The error of briefly trained flows, over their last round's shortfall: 0.4 as a root mean square
# on bananas and Rosenbrock's chain.
DOUBT_PER_SHORTFALL = 0.4


@dataclass(frozen=True, eq=False)
class Bending(Stored):
    model: Fitted  # in training, and perhaps still worse than the run's fit
    fingerprint: int  # of the run's fit, as this step left it
    is_travelling: bool
    # On each round's fresh draws, since travelling began or ended. A level is a log affinity.
    levels: Floats
    efficiencies: Floats


def has_begun(context: Context) -> bool:
    return context.recall(Bending) is not None


def should_take_over(context: Context, n_fitting: float) -> bool:
    return is_lost(context, n_fitting) and has_work(context)


def is_failing(context: Context) -> bool:
    """Whether many rounds have left the weights so poor that annealing would do better."""
    note = context.recall(Bending)
    if note is None or note.is_travelling or len(note.efficiencies) < 2 * PATIENCE:
        return False
    is_poor = np.median(note.efficiencies[-PATIENCE:]) < anneal.POOR_EFFICIENCY
    return bool(is_poor) and not is_rising(note.levels, PATIENCE, LEAST_TRAVEL)


def mass_in_doubt(context: Context, log_z: float, n_eff: float) -> float:
    """Flows lack far tails that no sequence meets: about the error of independent draws.

    Briefly trained ones whose last round fell short of `log_z` are likely to lack more.
    """
    fitted, note = context.recall(Fitted), context.recall(Bending)
    if fitted is None or note is None or not fitted.is_bent:
        return 0.0
    doubt = math.sqrt(max(1 - fitted.efficiency, 0) / max(n_eff, LEAST_DRAWS))
    if note.fingerprint != fitted.fingerprint or not 0 < len(note.levels) <= PATIENCE:
        return doubt
    shortfall = min(log_z - float(note.levels[-1]), 1)
    return max(DOUBT_PER_SHORTFALL * shortfall * (shortfall > 2 * LEAST_RISE), doubt)


def has_work(context: Context, is_owed: bool = False) -> bool:
    """While evaluations are owed to this step, it asks more of its flows."""
    fitted, note = context.recall(Fitted), context.recall(Bending)
    if fitted is None:
        return False
    is_unsound = (standing := context.recall(Standing)) is not None and not standing.is_sound
    has_gaps = is_unsound and measure.n_drawn(context) >= LEAST_DRAWS
    if note is None or note.fingerprint != fitted.fingerprint:
        return fitted.efficiency < (GOOD if has_gaps else POOR)
    if note.is_travelling or not fitted.is_bent:
        return note.is_travelling or len(note.levels) < PATIENCE
    if has_gaps and anneal.POOR_EFFICIENCY <= fitted.efficiency < GOOD:
        return True
    if is_rising(note.levels, 2, 2 * LEAST_RISE) and len(note.levels) > 4:
        return True  # it is still finding mass, however even its weights seem
    efficiency = note.efficiencies[-2:].min(initial=fitted.efficiency)
    patience = PATIENCE if efficiency < POOR or is_owed else PATIENCE // 2
    return efficiency < (FINE if is_owed else GOOD) and is_rising(note.levels, patience, LEAST_RISE)


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, rng = context.recall(Fitted), context.rng
    assert fitted is not None
    note = resumed(context, fitted)
    size = min(max(round_size(note), context.batch_size), n_allowed)
    proposal = exploring(note.model, note.is_travelling, rng)
    points = proposal.draw(shifted_sobol(size, context.n_dim + 1, rng), rng)
    log_proposals = proposal.blended(log_parts := proposal.log_parts(points))
    values = yield Request(points.scores, Kind.LEARN, log_proposals)

    level, efficiency = judged(note.model, log_parts, values, log_proposals)
    levels, efficiencies = np.append(note.levels, level), np.append(note.efficiencies, efficiency)
    plan = plan_of(note, size, efficiency)
    note = replace(note, levels=levels, efficiencies=efficiencies, fingerprint=fitted.fingerprint)
    if note.is_travelling and has_arrived(levels, context.n_dim):
        note = replace(note, is_travelling=False, levels=levels[:0], efficiencies=levels[:0])
    context.keep(note)  # a round that fails to train must still count
    memory = min(len(levels), TRAVEL_MEMORY) if plan.is_stiff else MEMORY
    rows = recent_rows(context, memory * size)
    if rows.values.max(initial=-math.inf) > -math.inf:
        # One heavy draw sinks a round's efficiency, and its gap has now been trained on.
        model = replace(
            improved(note.model, rows, plan, rng), efficiency=float(efficiencies[-2:].max())
        )
        if is_better(model, fitted, rows):
            if model.group is None and fitted.group is not None:
                context.keep(replace(context.recall(Report) or Report(), has_too_many_copies=False))
            context.keep(fitted := model)
            if (fitting := context.recall(Fitting)) and level > fitting.log_z:
                context.keep(replace(fitting, log_z=level))  # new modes are weighed against it
        context.keep(replace(note, model=model, fingerprint=fitted.fingerprint))


def resumed(context: Context, fitted: Fitted) -> Bending:
    """The note, brought up to date with whatever other steps have done to the run's fit."""
    note, modes = context.recall(Bending), context.recall(Modes)
    if note is not None and note.fingerprint == fitted.fingerprint:
        return note
    assert modes is not None
    seeds = Seeds(modes.sites, Warp(context.is_unbounded)).turned(fitted.parts[0].warp.turns)
    normals = seeds.to_start_from(1)
    assert normals is not None
    peaks, is_travelling = Points.from_warped(normals.means.T, normals.warp), False
    if note is not None and fitted.is_bent:
        return replace(note, model=split(fitted, peaks))
    is_far = context.n_dim > MAX_ANNEALED_DIM
    if is_far and fitted.efficiency < LOST / 10:
        # Fitting to so few effective draws can only have spoilt the modes' own normals.
        fitted = replace(fitted, parts=(normals,), prior_weight=0.0)
    if not fitted.is_bent and (pool := recent_pool(context)).has_mass:
        rows = Rows(pool.scores, pool.log_ratios, -pool.log_shares)
        fitted = unwound(fitted, rows, seams.may_wrap(context), context.rng)
    # Under a twist, it was the pieces of a ridge that had made the fit so poor.
    if not fitted.is_bent and fitted.efficiency < LOST and not fitted.parts[0].warp.twists:
        is_travelling = is_far or is_mass_far_from_modes(context, fitted, modes)
        if not is_travelling:
            # A flow grows along a ridge from its top sooner than it sharpens a blur around it.
            safeguards = fitted.safeguards + fitted.parts
            fitted = replace(fitted, parts=(normals,), prior_weight=0.0, safeguards=safeguards)
    return Bending(split(fitted, peaks), 0, is_travelling, np.empty(0), np.empty(0))


def is_mass_far_from_modes(context: Context, fitted: Fitted, modes: Modes) -> bool:
    """Whether fitting met much more of it than Laplace's approximation gives them."""
    fitting, n_copies = context.recall(Fitting), 1 if fitted.group is None else len(fitted.group)
    expected = log_sum(log_masses(modes.sites)) + math.log(n_copies)
    return fitting is None or fitting.log_z > expected + LOG_SURPLUS


def round_size(note: Bending) -> int:
    """A tail is followed a little further each round, so rounds stay small while they gain."""
    gains = np.diff(np.maximum.accumulate(note.levels))
    growth = GROWTH ** min(int(np.sum(~(gains > LEAST_RISE))), 30)
    n_dim = note.model.parts[0].n_dim
    size = growth * (n_dim + 10) * np.clip(3 * n_dim, *FIRST_ROUND)
    size = TRAVEL_ROUND * max(n_dim, 12) if note.is_travelling else size
    return int(min(size * math.sqrt(n_heavy_parts(note.model)), MAX_ROUND))


def plan_of(note: Bending, size: int, efficiency: float) -> Plan:
    flows = [part.warp.bend for part in note.model.parts if isinstance(part.warp.bend, Flow)]
    depth = max((sum(not block.is_stiff for block in flow.blocks) for flow in flows), default=1)
    # Deep flows of many dimensions have dearer steps.
    n_dim = note.model.parts[0].n_dim
    cost = max(0.4 * max(depth, 1) * (1 + (n_dim / 50) ** 2), 1)
    n_steps, n_rounds = int(min(size, MAX_ROUND) / (DRAWS_PER_STEP * cost)), len(note.levels)
    if note.is_travelling:
        return Plan(n_steps, is_stiff=True, races=n_rounds in TRAVEL_RACES)
    races, deepens = (
        n_rounds in RACING_ROUNDS and efficiency < POOR,
        n_rounds in DEEPENING_ROUNDS and efficiency < GOOD,
    )
    is_moving = n_dim > MAX_ANNEALED_DIM and efficiency < anneal.POOR_EFFICIENCY
    n_steps = max(n_steps, min(LEAST_STEPS, size // 4))
    return Plan(n_steps, is_moving=is_moving, races=races, deepens=deepens)


def has_arrived(levels: Floats, n_dim: int) -> bool:
    """A fit that was annealed has little way to go, unless it proves otherwise at once."""
    is_far = n_dim > MAX_ANNEALED_DIM or levels[-1] > levels[0] + 1
    return not is_rising(levels, 1 + is_far, LEAST_TRAVEL)


def is_rising(levels: Floats, n: int, least: float) -> bool:
    """Whether the last `n` levels rose above the `n` before, or it is too early to tell."""
    return len(levels) <= 2 * n or levels[-n:].max() > levels[-2 * n : -n].max() + least


def judged(
    model: Fitted, log_parts: Floats, values: Floats, log_proposals: Floats
) -> tuple[float, float]:
    """On fresh draws: its affinity, and its efficiency with a few of those draws for safety."""
    shares = [model.prior_weight, *(part.weights.sum() for part in model.parts)]
    own = log_parts[[0, *range(1, 2 * len(model.parts), 2)]] + np.log(shares)[:, None]
    log_weights, log_densities = values - log_proposals, np.logaddexp.reduce(own)
    if (log_total := log_sum(log_weights)) == -math.inf:
        return -math.inf, 0.0
    log_safe = np.logaddexp(log_densities + math.log(0.8), log_proposals + math.log(0.2))
    log_square = log_sum(
        (log_weights - log_total + values - log_total - log_safe)[values > -np.inf]
    )
    efficiency = math.exp(min(-log_square - math.log(len(values)), 0))
    level = log_affinity(log_weights, log_densities - values) - 2 * math.log(len(values))
    return level, min(efficiency, 4 * effective_size(log_weights) / len(values))


def is_better(model: Fitted, fitted: Fitted, rows: Rows) -> bool:
    """Flows that are further trained need only be as good, within the noise."""
    held = np.flatnonzero(is_held_out(rows.scores))[-MAX_ROUND // 4 :]
    points, values = Points(rows.scores[:, held]), rows.values[held]
    new, old = (
        log_affinity(values - rows.log_proposals[held], each.log_density(points) - values)
        for each in (model, fitted)
    )
    return new > old - 0.02 * fitted.is_bent


def is_drawn_from_fit(batch: Batch) -> bool:
    return batch.log_proposals is not None and batch.step in ("fit", "bend", "measure")


def recent_rows(context: Context, n: int) -> Rows:
    """Of a batch that is far worse than the latest, only the few draws that are not."""
    ledger, fair = context.ledger, list[np.typing.NDArray[np.bool_]]()
    least = np.quantile(ledger.batches[-1].log_weights, 0.5, method="lower") - 3
    scores, values, log_proposals = ledger.latest(n, is_drawn_from_fit)
    for batch in reversed(ledger.batches):
        if is_drawn_from_fit(batch) and sum(map(len, fair)) < len(values):
            is_fair = batch.log_weights >= least
            fair.append(is_fair | (is_fair.mean() > 0.1))
    # A flow may throw a draw so far that its density is lost to rounding.
    is_sane = (np.abs(scores) < 1e4).all(axis=0) & (np.abs(log_proposals) < 1e8)
    kept = np.flatnonzero(np.concatenate(fair[::-1]) & is_sane)[-n:]
    return Rows(scores[:, kept], values[kept] - ledger.peak, log_proposals[kept])
