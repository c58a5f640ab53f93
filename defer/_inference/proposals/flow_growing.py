"""A round in the life of a fit's flows: how they are drawn from, started, trained and deepened."""

import math
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._families.base import triangular
from ..._families.flow import Flow
from ..._learning.flow_starts import N_DRIVERS, rescaling, whitenings
from ..._learning.flow_training import trained
from ..ledger import Rows
from .fitted import FAINT_BACKGROUND, Fitted
from .flow_lessons import Portion, Sharing
from .mixture import TOUCHING_GAP, Mixture, standard_normal
from .proposal import Proposal, proposal_of
from .space import Points, Warp
from .symmetry import Symmetries, images
from .warping import opened

# Further or lighter modes keep their normals.
MAX_FLOWS, LEAST_SHARE = 32, 0.005
# Islands are near if they touch when their covariances are this many times as large.
FLANK_WIDENING = 9
# The first few axes of a flow drive the rest, and have a spoke each. The rest share some.
N_OWN_SPOKES, N_SHARED_SPOKES = 4, 8
# In more dimensions, a draw that is far out along every axis has no mass, and upsets the training.
MAX_ROUND_DIM = 32
# There only the drivers are widened, all together, and by this factor.
DRIVERS_STRETCH = 1.7
# In fewer dimensions, the units can learn all that a rescaling would give.
LEAST_RESCALED_DIM = 12
# A flow that is on its way to the mass must be free to move beyond its points.
LOOSE_ANCHORING, ANCHORING = 0.1, 0.4
# A flow is replaced by its further training unless that scores this much worse.
TOLERATED_LOSS = 0.05
# Enough to tell the starts apart. Only the winner is trained further.
HEAT_STEPS = 250
# Parts have draws and training by this power of their masses, as each has a whole shape to learn.
ATTENTION_POWER = 0.3
EFFORT_POWER = 0.3  # of their number, by which they have more training between them


class Plan(NamedTuple):
    n_steps: int
    is_stiff: bool = False
    is_moving: bool = False
    is_hierarchical: bool = False
    races: bool = False
    deepens: bool = False


class Entry(NamedTuple):
    score: float
    warp: Warp


def split(fit: Fitted, peaks: Points) -> Fitted:
    """With a part for each heavy island of normals. The first fit stays on as a safeguard."""
    parts = [part for part in fit.parts if part.warp.bend is not None]
    plain = [part for part in fit.parts if part.warp.bend is None]
    safeguards = fit.safeguards if parts else fit.safeguards + fit.parts
    for part in (without_flanks(without_copies(part, fit.group), peaks) for part in plain):
        masses = np.bincount(islands := part.islands(), part.weights)
        heaviest = np.argsort(-masses, kind="stable")[: max(MAX_FLOWS - len(parts), 0)]
        heaviest = heaviest[masses[heaviest] > LEAST_SHARE]
        parts += [part.take(islands == island) for island in heaviest]
        if (is_left := ~np.isin(islands, heaviest)).any():
            parts.append(part.take(is_left))
    fit = replace(fit, parts=tuple(parts), safeguards=safeguards)
    return fit if needs_group(fit) else replace(fit, group=None)


def without_copies(part: Mixture, group: Symmetries | None) -> Mixture:
    """With each component moved to its copy that lies nearest to the heavier ones."""
    if group is None or part.warp.does_move:
        return part
    if (part.warp.is_open[group % part.n_dim] != part.warp.is_open).any():
        return part  # its copies are no normals in these coordinates
    kept = part.take(np.argsort(-part.weights, kind="stable")[:1])
    for component in np.argsort(-part.weights, kind="stable")[1:]:
        mean, scale = part.means[component], part.scales[component]
        means = images(mean[:, None], group).T
        scales = triangular(np.concatenate([scale, -scale])[group])
        _, log_densities = kept.log_densities(Points.from_warped(means.T, part.warp))
        best = [np.nan_to_num(log_densities, nan=-np.inf).argmax()]
        kept = kept.joined(Mixture(part.warp, part.weights[[component]], means[best], scales[best]))
    return kept


def without_flanks(part: Mixture, peaks: Points) -> Mixture:
    """Less the islands with no peak that lie near a heavier one. Its flow will cover them."""
    islands, regions = part.islands(), part.widened(FLANK_WIDENING).islands()
    masses = np.bincount(islands, part.weights)[islands]
    is_heaviest = masses >= (masses * (regions[:, None] == regions)).max(axis=1)
    kept = part.take(is_heaviest | np.isin(islands, islands[part.nearest(peaks)]))
    return replace(kept, weights=kept.weights * (part.weights.sum() / kept.weights.sum()))


def needs_group(fit: Fitted) -> bool:
    """Not if it only turns each mode about its own centre, as a poor fit may have suggested."""
    for part in fit.parts if fit.group is not None else ():
        assert fit.group is not None
        hub = part.hubs(1)
        copies = images(Points.from_warped(hub.means.T, hub.warp).scores, fit.group)
        gaps = hub.whitening[0] @ (Points(copies).warped(hub.warp)[0] - hub.means.T)
        is_moved = not np.square(gaps).sum(axis=0).max() < TOUCHING_GAP**2 + 2 * hub.n_dim
        if is_moved and part.weights.sum() > LEAST_SHARE:
            return True
    return False


def n_heavy_parts(fit: Fitted) -> int:
    return max(sum(float(part.weights.sum()) > LEAST_SHARE for part in fit.parts), 1)


def attention(masses: Floats) -> Floats:
    claims = masses**ATTENTION_POWER * np.minimum(masses / LEAST_SHARE, 1) ** 0.2
    return np.asarray(claims / claims.sum())


def exploring(fit: Fitted, is_travelling: bool, rng: np.random.Generator) -> Proposal:
    """Wider than the fit, so that its tails get values, and generous to its light parts.

    Its first mixtures are the fit's own parts.
    """
    n_dim = fit.parts[0].n_dim
    shares = attention(np.array([part.weights.sum() for part in fit.parts]))
    pairs = [(part.flattened(1), share) for part, share in zip(fit.parts, shares, strict=True)]
    has_round_tails = not is_travelling and n_dim <= MAX_ROUND_DIM
    has_driven_tails = not is_travelling and not has_round_tails
    terms = [(part, (0.2 if has_driven_tails else 0.4) * share, 0.0) for part, share in pairs]
    for part, share in pairs:
        if has_round_tails:
            terms.append((part.widened(1 + 2 / math.sqrt(n_dim)), 0.3 * share, 0.2))
        if has_driven_tails:
            stretches = np.where(np.arange(n_dim) < N_DRIVERS, DRIVERS_STRETCH, 1)
            terms.append((replace(part, scales=part.scales * stretches), 0.5 * share, 0.0))
        if part.warp.bend is not None:
            terms.append((spokes(part.warp, rng), (0.1 if is_travelling else 0.3) * share, 0.0))
    if has_round_tails:
        safeguards = fit.usable_safeguards
        terms += [(each.flattened(1), 0.1 / len(safeguards), 0.3) for each in safeguards]
    return fit.averaged(proposal_of(fit.prior_weight + 1e-3, *terms))


def spokes(warp: Warp, rng: np.random.Generator) -> Mixture:
    """Standard normals, each stretched along a few axes. Round ones would not reach the tails."""
    n_dim, n_own = len(warp), min(len(warp), N_OWN_SPOKES)
    owners = np.append(np.arange(n_own), n_own + rng.permutation(n_dim - n_own) % N_SHARED_SPOKES)
    numbers = np.arange(owners.max() + 1)
    is_stretched = owners == numbers[:, None]
    lengths = 1 + 2 * is_stretched / np.sqrt(is_stretched.sum(axis=1, keepdims=True))
    weights, means = 1 / (np.minimum(numbers, n_own) + 2), np.zeros((len(numbers), n_dim))
    return Mixture(warp, weights / weights.sum(), means, lengths[:, :, None] * np.eye(n_dim))


def improved(fit: Fitted, rows: Rows, plan: Plan, rng: np.random.Generator) -> Fitted:
    """The rows must have mass."""
    sharing, parts = Sharing(fit, rows), []
    *own_masses, background = sharing.masses()
    masses, background = np.maximum(own_masses, 1e-6), max(background, FAINT_BACKGROUND)
    efforts = attention(masses) * n_heavy_parts(fit) ** EFFORT_POWER
    for number, (part, mass, effort) in enumerate(zip(fit.parts, masses, efforts, strict=True)):
        portion, better = sharing.portion(number, rng), part
        if mass > LEAST_SHARE / 10 and portion.can_teach and not part.islands().any():
            own_plan = plan._replace(n_steps=max(int(plan.n_steps * effort), 50))
            if warp := best_warp(part.warp, portion, own_plan, rng):
                better = standard_normal(warp)
        share = mass / (masses.sum() + background)
        parts.append(replace(better, weights=better.weights * (share / better.weights.sum())))
    return replace(fit, parts=tuple(parts), prior_weight=background / (masses.sum() + background))


def best_warp(warp: Warp, portion: Portion, plan: Plan, rng: np.random.Generator) -> Warp | None:
    """Of the old flow, that flow trained further, and any fresh starts. None if all fail."""
    flow, n_units = warp.bend, 0 if plan.is_stiff else 24 + 2 * len(warp)
    anchoring = LOOSE_ANCHORING if plan.is_stiff or plan.is_moving else ANCHORING

    def entry(own: Warp, n_steps: int, deepens: bool = False) -> Entry:
        assert isinstance(own.bend, Flow)
        start = own.bend.deepened(n_units, rng) if deepens else own.bend
        try:
            better = replace(own, bend=trained(start, portion.lesson(own), n_steps, anchoring, rng))
            return Entry(portion.score(better), better)
        except np.linalg.LinAlgError:
            return Entry(-math.inf, own)

    entries, is_new = [], not isinstance(flow, Flow) or flow.blocks[-1].is_stiff != plan.is_stiff
    if not is_new:
        entries.append(entry(warp, plan.n_steps, plan.deepens))
        if not plan.is_stiff:  # a stiff one is meant to leave the points behind
            entries.append(Entry(portion.score(warp) - TOLERATED_LOSS, warp))
    if plan.races or is_new:
        fresh = replace(warp, bend=None)
        if not plan.is_stiff:
            fresh = opened(fresh, portion.points, portion.masses)
        starts = whitenings(portion.points.warped(fresh)[0], portion.masses)
        if len(warp) >= LEAST_RESCALED_DIM:
            starts.insert(0, rescaling(starts[0], rng))
        # A rescaling is slow off the mark, and would lose a heat where it is best in the end.
        starts = starts[:1] if plan.is_stiff or plan.is_hierarchical else starts
        n_heat = HEAT_STEPS if plan.n_steps > 1.5 * HEAT_STEPS and starts[1:] else plan.n_steps
        n_heat = max(n_heat, HEAT_STEPS * (plan.is_stiff and not is_new))  # to catch up
        heat = [entry(replace(fresh, bend=start), n_heat, deepens=True) for start in starts]
        entries.append(winner := max(heat, key=attrgetter("score")))
        if n_heat < plan.n_steps and winner.score > -math.inf:
            entries.append(entry(winner.warp, plan.n_steps - n_heat // 2))
    best = max(entries, key=attrgetter("score"))
    return best.warp if best.score > -math.inf else None
