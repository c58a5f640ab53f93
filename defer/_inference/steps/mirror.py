"""Finds the copies of a mode that come from relabelling or mirroring parameters.

A model with k exchangeable components has k! copies of every mode, and a search finds only some of
them. So the usual symmetries are tried, and the proposal is averaged over those that hold and that
the fit lacks. That is a valid proposal even if one of them held by chance.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import evenly_picked
from ..._files.stored import Stored
from ..lasting import Report
from ..proposals.fitted import Fitted
from ..proposals.space import Points, Warp
from ..proposals.symmetry import MAX_COPIES, Symmetries, generated, images, usual_symmetries
from ..search.modes import Modes, log_masses
from .fit import Fitting, recent_pool
from .protocol import Context, Request, Turn

STAGE = "adapt"
# The candidates grow as D³, and each costs an evaluation.
MAX_MIRRORED_DIM = 32
N_TRIAL_DRAWS, N_WITNESSES = 256, 16
SAME_LOG_LIKELIHOOD = 1e-3
# A symmetry leads somewhere bare if even the fit's tails are this many e-folds lower there.
LOG_BARE_RATIO = 7
# One that leads to where the fit has less than this share is worth at most so many copies.
LEAST_OVERLAP, MAX_OPTIONAL_COPIES = 0.6, 24


@dataclass(frozen=True, eq=False)
class Mirrored(Stored):
    n_fits: int
    fingerprint: int
    unused: Symmetries  # that seem to hold, but that the fit had no need of


def has_work(context: Context) -> bool:
    fitting, note = context.recall(Fitting), context.recall(Mirrored)
    if fitting is None or context.n_dim > MAX_MIRRORED_DIM:
        return False
    return note is None or note.n_fits < fitting.n_fits


def has_found_none(context: Context) -> bool:
    fitted, note = context.recall(Fitted), context.recall(Mirrored)
    return fitted is not None and fitted.group is None and note is not None and not len(note.unused)


def has_unused_symmetry(context: Context) -> bool:
    """And a fit that has changed since, and may have dropped a copy."""
    fitted, note = context.recall(Fitted), context.recall(Mirrored)
    if fitted is None or note is None:
        return False
    return len(note.unused) > 0 and note.fingerprint != fitted.fingerprint


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, fitting, note = (
        context.recall(Fitted),
        context.recall(Fitting),
        context.recall(Mirrored),
    )
    assert fitted is not None and fitting is not None
    pool = recent_pool(context, since="mirror")  # the images of older draws may be in the ledger
    candidates = usual_symmetries(context.n_dim) if note is None else note.unused
    unused = list(candidates)
    if pool.has_mass:
        rows = context.rng.permutation(evenly_picked(pool.log_weights(), N_TRIAL_DRAWS))
        draws, values = pool.scores[:, rows], pool.log_likelihoods[rows]
        if note is None:
            candidates = candidates[:n_allowed]
            found = yield Request(images(draws[:, :1], candidates))
            candidates, n_allowed = candidates[agree(found, values[0])], n_allowed - len(found)
        is_idle = ~moves_a_mode(context, candidates)
        unused = list(candidates[is_idle])
        for symmetry in candidates[~is_idle]:
            moved = Points(images(draws, symmetry[None]))
            log_ratios = fitted.log_tails(moved) - fitted.log_tails(Points(draws))
            is_bare = log_ratios.min() < -LOG_BARE_RATIO
            known = np.arange(context.n_dim)[None] if fitted.group is None else fitted.group
            is_wanted = is_bare or overlap(fitted, Points(draws), moved) < LEAST_OVERLAP
            group = generated(known, symmetry) if is_wanted and n_allowed >= N_WITNESSES else known
            if len(group) == len(known) or (len(group) > MAX_OPTIONAL_COPIES and not is_bare):
                unused.append(symmetry)
                continue
            # On steps and plateaus, one equal value says little.
            witnesses = np.unique([log_ratios.argmin(), *range(1, N_WITNESSES)])
            n_allowed -= N_WITNESSES
            if not agree((yield Request(moved.scores[:, witnesses])), values[witnesses]).all():
                continue
            if len(group) > MAX_COPIES:
                context.keep(replace(context.recall(Report) or Report(), has_too_many_copies=True))
                break
            context.keep(fitted := replace(fitted, group=group))
    rest = np.array(unused, np.int64).reshape(-1, context.n_dim)
    context.keep(Mirrored(fitting.n_fits, fitted.fingerprint, rest))


def moves_a_mode(context: Context, symmetries: Symmetries) -> NDArray[np.bool_]:
    """The others only turn each mode about its own top, as among a hierarchical model's groups."""
    modes = context.recall(Modes)
    assert modes is not None
    heaviest = modes.sites.take(np.argsort(-log_masses(modes.sites))[:N_WITNESSES])
    tops = Points.from_warped(heaviest.centres.T, warp := Warp(context.is_unbounded)).scores
    moved, _ = Points(images(tops, symmetries)).warped(warp)
    squares = heaviest.square_distances(moved.T).reshape(len(heaviest), -1, len(heaviest))
    return np.asarray((squares.diagonal(axis1=0, axis2=2) > 1).any(axis=1))


def agree(first: Floats, second: Floats) -> NDArray[np.bool_]:
    return np.asarray(abs(first - second) < SAME_LOG_LIKELIHOOD)


def overlap(fitted: Fitted, draws: Points, moved: Points) -> float:
    """The share of the fit's mass that the symmetry leaves in place."""
    log_ratios = fitted.log_density(moved) - fitted.log_density(draws)
    return float(np.exp(np.fmin(log_ratios, 0)).mean())
