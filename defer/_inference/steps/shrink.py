"""Shrinks a network from the prior onto a crowd of modes, with one round of draws a turn.

The rounds follow likelihood ** beta, so they need no list of the modes. Those that the search has
found are kept out of the training, and so show how many the network has lost.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import capped, effective_size, log_sum, normalised
from ..._families.autoregressive import Autoregressive
from ..._files.stored import Stored
from ..._learning.autoregressive_training import trained
from ..ledger import Batch, Kind
from ..proposals.fitted import FAINT_BACKGROUND, Fitted
from ..proposals.growing import max_components
from ..proposals.mixture import part_of
from ..proposals.proposal import proposal_of
from ..proposals.seeds import Seeds
from ..proposals.sobol import shifted_sobol
from ..proposals.space import PRIOR_SCALE, Points, Warp
from ..search.modes import Modes, log_masses
from . import axes, measure
from .fit import LOST, log_mean
from .protocol import Context, Request, Turn

STAGE = "adapt"
# A crowd has this many modes at least, and this share of its mass in those that a fit leaves out.
LEAST_CROWD, CROWDED_SHARE = 40, 0.05
# So many modes that normals fit badly are too many for a flow each. A mode is thin if it is this
# narrow in some direction, in units of its margins.
MANY_MODES, THIN = 8, 0.02
# A step of training costs D³, and has no more draws to pay for it.
MAX_SHRUNK_DIM = 32
LEAST_EVALS, LEAST_ROUND, MAX_ROUND, USUAL_ROUNDS = 20_000, 800, 12_000, 100
COOLING_SHARE = 0.45  # of the rounds, in which beta rises to 1
MAX_REMEMBERED = 240_000
# How often a draw is trained on. In more dimensions than these, less often, to keep own time.
N_PASSES, CHEAP_DIM = 10, 16
# No round's weights are ruled by fewer than this share of its draws.
SPREAD_SHARE = 0.03
# Efficiencies: to reach within this share of the rounds, or give up; and to end with.
USEFUL, TRIAL_SHARE, FINE = 0.01, 0.7, 0.8


@dataclass(frozen=True, eq=False)
class Shrinking(Stored):
    network: Autoregressive
    beta: float = 0.0
    n_cooling: int = 0  # evaluations that are left to bring beta to 1
    efficiency: float = 0.0
    has_failed: bool = False
    shortfall: float = 0.0  # in log Z, that is likely from modes which it has lost


def is_crowded(context: Context) -> bool:
    """Whether the modes are more than a fit can hold. Its even weights would then mislead."""
    fitted, modes = context.recall(Fitted), context.recall(Modes)
    if fitted is None or modes is None or not may_come_from_prior(context, fitted):
        return False
    shares = np.sort(normalised(log_masses(modes.sites)))[::-1]
    return bool(shares[max(max_components(context.n_dim), LEAST_CROWD) :].sum() > CROWDED_SHARE)


def can_begin(context: Context, n_allowed: float) -> bool:
    is_affordable = n_allowed >= LEAST_EVALS and context.n_dim <= MAX_SHRUNK_DIM
    is_untried = context.recall(Shrinking) is None
    return is_affordable and is_untried and (is_crowded(context) or has_many_ill_fitted(context))


def has_many_ill_fitted(context: Context) -> bool:
    """Climbs along a thin ridge end at many places too, and flows follow that far better."""
    fitted, modes = context.recall(Fitted), context.recall(Modes)
    if fitted is None or modes is None or not may_come_from_prior(context, fitted):
        return False
    masses, scales = log_masses(modes.sites), modes.sites.scales
    if fitted.efficiency >= LOST or effective_size(masses) < MANY_MODES:
        return False
    widths = np.linalg.svd(scales / np.linalg.norm(scales, axis=2, keepdims=True))[1]
    return bool(normalised(masses) @ (widths[:, -1] < THIN) < 0.5)


def may_come_from_prior(context: Context, fitted: Fitted) -> bool:
    """Along a rough axis, that way would lose the narrow peaks which the search has found."""
    return fitted.group is None and not fitted.is_network and not axes.has_rough_axis(context)


def has_taken_over(context: Context) -> bool:
    return (note := context.recall(Shrinking)) is not None and not note.has_failed


def shortfall(context: Context) -> float | None:
    """None unless the run's fit is a network."""
    note, fitted = context.recall(Shrinking), context.recall(Fitted)
    return None if note is None or fitted is None or not fitted.is_network else note.shortfall


def has_measured(context: Context) -> bool:
    return shortfall(context) is not None and measure.n_drawn(context) > 0


def has_work(context: Context) -> bool:
    return (note := context.recall(Shrinking)) is not None and note.efficiency < FINE


def turn(context: Context, n_allowed: int) -> Turn:
    """It is allowed what is left for all of its rounds."""
    ledger, rng = context.ledger, context.rng
    n_all = n_allowed + ledger.spent_by("shrink")
    note = context.recall(Shrinking) or Shrinking(
        Autoregressive.broad(context.n_dim, PRIOR_SCALE, rng), n_cooling=int(COOLING_SHARE * n_all)
    )
    size = max(min(n_all // USUAL_ROUNDS, MAX_ROUND), LEAST_ROUND, context.batch_size)
    size = n_allowed if n_allowed < 2 * size else size
    sharp, blurred = part_of(note.network), part_of(note.network.blurred())
    proposal = proposal_of(0.01, (sharp, 0.5, 0.0), (blurred, 0.5, 0.0))
    points = proposal.draw(shifted_sobol(size, context.n_dim + 1, rng), rng)
    values = yield Request(points.scores, Kind.LEARN, log_proposals := proposal.log_density(points))

    n_rounds = max(min(note.n_cooling, n_allowed) / size, 1)
    beta = next_beta(note.beta, values, log_proposals, n_rounds, context.n_dim)
    log_weights = ledger.batches[-1].log_weights
    efficiency = (note.efficiency + effective_size(log_weights) / size) / 2 * (note.beta == 1)
    note = replace(note, beta=beta, n_cooling=note.n_cooling - size, efficiency=efficiency)
    context.keep(note)  # a round that fails to train must still count
    context.keep(note := replace(note, network=taught(context, note, size)))
    if shortfall(context) is None and efficiency < USEFUL:
        context.keep(replace(note, has_failed=n_allowed - size < (1 - TRIAL_SHARE) * n_all))
    elif log_weights.max() > -math.inf:
        adopt(context, note, log_mean(log_weights))


def next_beta(
    beta: float, values: Floats, log_proposals: Floats, n_rounds: float, n_dim: int
) -> float:
    """The first of so many equally hard steps to 1, if the values' spread falls as a normal's."""
    has_mass = values > -math.inf
    if beta == 1 or n_rounds == 1 or not has_mass.any():
        return 1.0 if n_rounds == 1 else beta
    values = values[has_mass] - values.max()
    masses = capped(beta * values - log_proposals[has_mass], SPREAD_SHARE * len(has_mass))
    # Their lower half may reach down to any depth.
    upper = np.quantile(values, [0.5, 0.84], weights=masses, method="inverted_cdf")
    length = max(float(np.ptp(upper)) * (1 - beta) / math.sqrt(n_dim / 2), 1e-9)
    return min(beta + (1 - beta) * math.expm1(math.log1p(length) / n_rounds) / length, 1.0)


def is_from_network(batch: Batch) -> bool:
    return batch.step == "shrink"


def taught(context: Context, note: Shrinking, size: int) -> Autoregressive:
    ledger = context.ledger
    n = min(max(ledger.spent_by("shrink") * 2 // 3, 10 * size), MAX_REMEMBERED)
    scores, values, log_proposals = ledger.latest(n, is_from_network)
    if not (has_mass := values > -math.inf).any():
        return note.network
    values = np.where(has_mass, note.beta * (values - values.max()), -math.inf)
    coordinates, log_prior = Points(scores).warped(Warp(np.ones(context.n_dim, bool)))
    n_seen = int(N_PASSES * min(CHEAP_DIM / context.n_dim, 1) ** 2 * min(size, MAX_ROUND))
    batch_size = 512 if n_seen > 30_000 else 256
    shape = max(n_seen // batch_size, 20), batch_size
    densities = values + log_prior, log_proposals + log_prior
    return trained(note.network, coordinates, *densities, shape, context.rng)


def adopt(context: Context, note: Shrinking, log_z: float) -> None:
    """The known modes that the network has lost join it as normals."""
    modes = context.recall(Modes)
    assert modes is not None
    seeds, part = Seeds(modes.sites, Warp(context.is_unbounded)), part_of(note.network)
    lost = seeds.missed_by(lambda points: part.log_densities(points)[0], 1, log_z)
    total, known = 1 + lost.weights.sum() + FAINT_BACKGROUND, seeds.to_start_from(1)
    assert known is not None
    parts = tuple(replace(each, weights=each.weights / total) for each in (part, lost) if len(each))
    context.keep(Fitted(parts, FAINT_BACKGROUND / total, None, note.efficiency, (known,)))
    # It has lost the same share of the other modes, which no normal makes up for.
    log_known = log_sum(log_masses(modes.sites))
    lost_share = min(lost.weights.sum() * math.exp(min(log_z - log_known, 700)), 0.99)
    context.keep(replace(note, shortfall=max(-math.log((1 - lost_share) * total), 0)))
