"""Trains a flow for each mode when normals fit badly, with one round of draws a turn.

Capacity grows with the data. Stiff flows first travel to the mass, which in many dimensions may lie
far from the peak. Then supple ones race from several starts, and gain blocks while they fit badly.
The run's fit is replaced only by one that is better on held-out draws.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import log_sum
from ..._families.flow import Flow
from ..._files.stored import Stored
from ..goal import LEAST_DRAWS, Standing
from ..lasting import Report
from ..ledger import N_SEQUENCES, Kind, Rows
from ..proposals.fitted import Fitted
from ..proposals.flow_growing import Plan, exploring, improved, n_heavy_parts, split
from ..proposals.flow_judging import is_better, judged, recent_rows
from ..proposals.journey import Journey, Way, from_prior, is_beyond
from ..proposals.seeds import Seeds
from ..proposals.sobol import SobolSequences, shifted_sobol
from ..proposals.space import Points, Warp
from ..proposals.winding import unwound
from ..search.modes import Modes, log_masses
from . import anneal, measure, seams
from .fit import LOST, MAX_ANNEALED_DIM, Fitting, is_lost, recent_pool
from .protocol import Context, Request, Turn

STAGE = "adapt"
# Efficiencies: of a fit to bend, and two to end with.
POOR, GOOD, FINE = 0.4, 0.7, 0.9
# Draws a dimension in a round: while travelling, and at first afterwards, from few dimensions to
# many. Rounds then grow.
TRAVEL_ROUND, FIRST_ROUND, GROWTH, MAX_ROUND = 40, (40, 100), 1.15, 12_000
FURTHER_ROUND = 0.11  # of a round's size, for each flow after the first
# The rounds that are learnt from together. Large flows have up to twice as many.
TRAVEL_MEMORY, MEMORY, DRAWS_PER_WEIGHT = 2, 6, 2
# The least rises in level for which training goes on, and for which poor flows are not given up.
LEAST_RISE, HOPEFUL_RISE = 0.02, 0.3
# This fixes the own time of an evaluation.
DRAWS_PER_STEP, LEAST_STEPS = 12, 250
# More would fit a round's noise, and the flow would travel more slowly.
MOST_TRAVEL_STEPS = 70
TRAVEL_RACES, RACING_ROUNDS, DEEPENING_ROUNDS = (3, 7, 15, 25, 40), (0, 2), (4, 9, 16)
# A second way is taken if one turn may have so many rounds. It needs a few turns' worth.
ROUNDS_TO_AFFORD = 8
# Rounds without gain, after which poor flows are left as they are.
PATIENCE = 6
LOG_SURPLUS = 2  # of mass, beyond Laplace's approximation, that must lie far from the modes
# The error of flows over their last round's shortfall, as measured on bananas, chains and
# hierarchical models: after brief training, and after long.
DOUBT_PER_SHORTFALL, LASTING_DOUBT = 0.4, 0.2


@dataclass(frozen=True, eq=False)
class Bending(Stored):
    way: Way  # perhaps still worse than the run's fit. Its record begins anew after a journey.
    fingerprint: int  # of the run's fit, as this step left it
    journey: Journey | None = None  # while it lasts
    has_left_peaks: bool = False
    has_taken_second_way: bool = False

    @property
    def is_travelling(self) -> bool:
        return self.journey is not None


def has_begun(context: Context) -> bool:
    return context.recall(Bending) is not None


def is_far_from_peaks(context: Context) -> bool:
    """Whether the mass lies so far from them that climbs from its draws only lead away."""
    if (note := context.recall(Bending)) is not None:
        return note.has_left_peaks or (note.is_travelling and context.n_dim > MAX_ANNEALED_DIM)
    fitted = context.recall(Fitted)
    return fitted is not None and is_astray(fitted)


def is_astray(fitted: Fitted) -> bool:
    return fitted.parts[0].n_dim > MAX_ANNEALED_DIM and fitted.efficiency < LOST / 10


def should_take_over(context: Context, n_fitting: float) -> bool:
    return is_lost(context, n_fitting) and has_work(context)


def is_failing(context: Context) -> bool:
    """Whether many rounds have left the weights so poor that annealing would do better."""
    note = context.recall(Bending)
    if note is None or note.is_travelling or len(note.way.efficiencies) < 2 * PATIENCE:
        return False
    is_poor = np.median(note.way.efficiencies[-PATIENCE:]) < anneal.POOR_EFFICIENCY
    return bool(is_poor) and not is_rising(note.way.levels, PATIENCE, HOPEFUL_RISE)


def is_poor(context: Context) -> bool:
    fitted = context.recall(Fitted)
    return fitted is not None and fitted.efficiency < POOR


def mass_in_doubt(context: Context, log_z: float, n_eff: float) -> float:
    """Flows lack far tails that no sequence meets: about the error of independent draws.

    Those whose last round fell short of `log_z` are likely to lack more, above all if they were
    trained briefly or were still gaining.
    """
    fitted, note = context.recall(Fitted), context.recall(Bending)
    if fitted is None or not fitted.is_bent:
        return 0.0
    doubt = math.sqrt(max(1 - fitted.efficiency, 0) / max(n_eff, LEAST_DRAWS))
    if note is None or note.fingerprint != fitted.fingerprint or not len(levels := note.way.levels):
        return doubt
    shortfall = float(np.clip(log_z - levels[-1], 0, 1))
    rate = DOUBT_PER_SHORTFALL * (shortfall > 2 * LEAST_RISE)
    if len(levels) > PATIENCE:
        rate = min(float(levels[-PATIENCE:].max() - levels[:-PATIENCE].max()), rate)
    lasting = min(LASTING_DOUBT * shortfall, (context.ledger.spent_by("bend") + 1) ** -0.5)
    return max(rate * shortfall, lasting, doubt)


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
        return note.is_travelling or len(note.way.levels) < PATIENCE
    if (
        has_gaps
        and fitted.efficiency < GOOD
        and not measure.is_below(context, anneal.POOR_EFFICIENCY)
    ):
        return True
    if is_rising(note.way.levels, 2, 2 * LEAST_RISE) and len(note.way.levels) > 4:
        return True  # it is still finding mass, however even its weights seem
    efficiency = note.way.efficiencies[-2:].min(initial=fitted.efficiency)
    patience = PATIENCE if efficiency < POOR or is_owed else PATIENCE // 2
    return efficiency < (FINE if is_owed else GOOD) and is_rising(
        note.way.levels, patience, LEAST_RISE
    )


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, rng = context.recall(Fitted), context.rng
    assert fitted is not None
    note = resumed(context, fitted)
    size = min(max(round_size(note), context.batch_size), n_allowed)
    proposal = exploring(model := note.way.model, note.is_travelling, rng)
    if does_measure := size >= N_SEQUENCES and should_measure(context, note):
        sobol = SobolSequences(N_SEQUENCES, context.n_dim + 1, int(rng.integers(2**62)))
        points = proposal.draw(sobol.read(size // N_SEQUENCES), rng)
    else:
        points = proposal.draw(shifted_sobol(size, context.n_dim + 1, rng), rng)
    log_proposals = proposal.blended(log_parts := proposal.log_parts(points))
    kind, series = (Kind.MEASURE, context.ledger.n_rows) if does_measure else (Kind.LEARN, 0)
    values = yield Request(points.scores, kind, log_proposals, series)

    level, efficiency = judged(model, log_parts, values, log_proposals)
    plan, way = plan_of(note, size, efficiency), note.way.judged(level, efficiency)
    journey = note.journey and note.journey.after(values)
    note = replace(note, way=way, journey=journey, fingerprint=fitted.fingerprint)
    context.keep(note)  # a round that fails to train must still count
    rows = recent_rows(context.ledger, n_remembered(note, size))
    beta = journey.beta if journey else 1
    if rows.values.max(initial=-math.inf) > -math.inf:
        model = improved(model, rows._replace(values=beta * rows.values), plan, rng)
        # One heavy draw sinks a round's efficiency, and its gap has now been trained on.
        model = replace(model, efficiency=float(way.efficiencies[-2:].max()))
        if (journey is None or journey.is_led_by(level)) and is_better(model, fitted, rows):
            adopt(context, fitted := model, level)
        note = replace(note, way=replace(way, model=model), fingerprint=fitted.fingerprint)
    context.keep(steered(context, note, can_afford_more=n_allowed >= ROUNDS_TO_AFFORD * size))


def should_measure(context: Context, note: Bending) -> bool:
    """A fair round adds draws. Its tails would blur a long series, so it counts only on request."""
    latest = note.way.efficiencies[-2:]
    is_fair = not note.is_travelling and len(latest) == 2 and latest.min() > POOR
    return context.wants_draws and bool(is_fair)


def adopt(context: Context, model: Fitted, level: float) -> None:
    if (old := context.recall(Fitted)) and old.group is not None and model.group is None:
        context.keep(replace(context.recall(Report) or Report(), has_too_many_copies=False))
    context.keep(model)
    if (fitting := context.recall(Fitting)) and level > fitting.log_z:
        context.keep(replace(fitting, log_z=level))  # new modes are weighed against it


def steered(context: Context, note: Bending, can_afford_more: bool) -> Bending:
    """In few dimensions there is one way, as the fit of normals has come in from the prior."""
    way, journey, modes = note.way, note.journey, context.recall(Modes)
    if journey is None or journey.beta < 1 or modes is None:
        return note
    if (is_far := context.n_dim > MAX_ANNEALED_DIM) and not note.has_taken_second_way:
        peaks = Points.from_warped(modes.sites.centres.T, Warp(context.is_unbounded))
        is_stuck = way.is_erratic and way.has_arrived(is_far)
        note = replace(note, has_left_peaks=is_stuck or is_beyond(way.model, peaks))
        if is_stuck or (note.has_left_peaks and can_afford_more):
            note = replace(note, has_taken_second_way=True, journey=Journey(0.0, other=way))
            return replace(note, way=from_prior(way.model))
    if not way.has_arrived(is_far):
        return note
    if journey.other is not None and journey.should_go_back(way):
        return replace(note, way=journey.other, journey=Journey(other=way))
    return replace(note, way=Way(journey.end(way)), journey=None)


def resumed(context: Context, fitted: Fitted) -> Bending:
    """The note, brought up to date with whatever other steps have done to the run's fit."""
    note, modes = context.recall(Bending), context.recall(Modes)
    if note is not None and note.fingerprint == fitted.fingerprint:
        return note
    assert modes is not None
    seeds = Seeds(modes.sites, Warp(context.is_unbounded)).turned(fitted.parts[0].warp.turns)
    normals = seeds.to_start_from(1)
    assert normals is not None
    peaks, journey = Points.from_warped(normals.means.T, normals.warp), None
    if note is not None and fitted.is_bent:
        if note.journey is not None and note.journey.other is not None:
            note = replace(note, journey=Journey())  # the run's fit is from the leading way
        return replace(note, way=replace(note.way, model=split(fitted, peaks)))
    if is_astray(fitted):
        # Fitting to so few effective draws can only have spoilt the modes' own normals.
        fitted = replace(fitted, parts=(normals,), prior_weight=0.0)
    elif not fitted.is_bent and (pool := recent_pool(context)).has_mass:
        rows = Rows(pool.scores, pool.log_ratios, -pool.log_shares)
        fitted = unwound(fitted, rows, seams.may_wrap(context), context.rng)
    # Under a twist, it was the pieces of a ridge that had made the fit so poor.
    if not fitted.is_bent and fitted.efficiency < LOST and not fitted.parts[0].warp.twists:
        if context.n_dim > MAX_ANNEALED_DIM or is_mass_far_from_modes(context, fitted, modes):
            journey = Journey()
        else:  # a flow grows along a ridge from its top sooner than it sharpens a blur around it
            safeguards = fitted.safeguards + fitted.parts
            fitted = replace(fitted, parts=(normals,), prior_weight=0.0, safeguards=safeguards)
    return Bending(Way(split(fitted, peaks)), 0, journey)


def is_mass_far_from_modes(context: Context, fitted: Fitted, modes: Modes) -> bool:
    """Whether fitting met much more of it than Laplace's approximation gives them."""
    fitting, n_copies = context.recall(Fitting), 1 if fitted.group is None else len(fitted.group)
    expected = log_sum(log_masses(modes.sites)) + math.log(n_copies)
    return fitting is None or fitting.log_z > expected + LOG_SURPLUS


def round_size(note: Bending) -> int:
    """A tail is followed a little further each round, so rounds stay small while they gain."""
    gains = np.diff(np.maximum.accumulate(note.way.levels))
    growth = GROWTH ** min(int(np.sum(~(gains > LEAST_RISE))), 30)
    n_dim = note.way.model.parts[0].n_dim
    size = growth * (n_dim + 10) * np.clip(3 * n_dim, *FIRST_ROUND)
    size = TRAVEL_ROUND * max(n_dim, 12) if note.is_travelling else size
    return int(min(size * (1 + FURTHER_ROUND * (n_heavy_parts(note.way.model) - 1)), MAX_ROUND))


def flows_of(model: Fitted) -> list[Flow]:
    return [part.warp.bend for part in model.parts if isinstance(part.warp.bend, Flow)]


def n_weights(note: Bending) -> int:
    return max((flow.n_weights for flow in flows_of(note.way.model)), default=0)


def n_remembered(note: Bending, size: int) -> int:
    """With fewer draws than it has weights, a flow learns their noise."""
    if note.journey is not None:
        return size * min(note.journey.n_rounds, TRAVEL_MEMORY)
    return int(np.clip(DRAWS_PER_WEIGHT * n_weights(note), MEMORY * size, 2 * MEMORY * size))


def plan_of(note: Bending, size: int, efficiency: float) -> Plan:
    flows = flows_of(note.way.model)
    depth = max((sum(not block.is_stiff for block in flow.blocks) for flow in flows), default=1)
    # Deep flows of many dimensions have dearer steps.
    n_dim = note.way.model.parts[0].n_dim
    cost = max(0.4 * max(depth, 1) * (1 + (n_dim / 50) ** 2), 1)
    n_steps, n_rounds = int(min(size, MAX_ROUND) / (DRAWS_PER_STEP * cost)), len(note.way.levels)
    if note.is_travelling:
        return Plan(min(n_steps, MOST_TRAVEL_STEPS), is_stiff=True, races=n_rounds in TRAVEL_RACES)
    races = n_rounds in RACING_ROUNDS and efficiency < POOR
    has_draws = (DRAWS_PER_WEIGHT + 1) * n_weights(note) < 2 * MEMORY * size
    deepens = n_rounds in DEEPENING_ROUNDS and efficiency < GOOD and has_draws
    is_moving = n_dim > MAX_ANNEALED_DIM and efficiency < anneal.POOR_EFFICIENCY
    n_steps = max(n_steps, min(LEAST_STEPS, size // 4))
    plan = Plan(n_steps, is_moving=is_moving, races=races, deepens=deepens)
    return plan._replace(is_hierarchical=note.has_left_peaks)


def is_rising(levels: Floats, n: int, least: float) -> bool:
    """Whether the last `n` levels rose above the `n` before, or it is too early to tell."""
    return len(levels) <= 2 * n or levels[-n:].max() > levels[-2 * n : -n].max() + least
