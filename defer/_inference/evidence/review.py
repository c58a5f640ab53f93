"""After each run of measuring draws: the estimate's standing, and what the result should say."""

import math

import numpy as np

from ..fit.folding import images
from ..fit.parts import log_fit
from ..goal import Standing
from ..run.persistent import Report
from ..run.requests import Context
from ..search.searching import Search, least_search
from .diagnostics import assess
from .estimate import Estimate
from .regions import log_terms, modes_of
from .sampling import Stage

# A mode counts from this share of the mass or, in a crowd, of the heaviest mode's.
MANY_MODES, LEAST_COUNTED_SHARE, LEAST_COUNTED_RATIO = 3, 0.02, 0.1
# A search for many modes is short below so many evaluations a mode and a dimension, unless it has
# seen basins this much below their mean.
EVALS_PER_MODE, LEAST_BASIN_RATIO = 240, 0.2
MOST_UNSEEN = 0.05  # modes, of the like of those found
BLIND_BASIN = 0.3  # a search that vouches for no less cannot tell two modes from more
# Of the creep of log Z, this share may be still to come. More at once is a mode, not a creep.
TO_COME, MOST_CREEP = 0.06, 0.7
MOST_LOST = 0.04  # of the known modes' mass, by a fit that was never told of them


def reviewed(stage: Stage, search: Search, context: Context) -> tuple[Standing | None, bool]:
    """Also says whether there may be more modes. The standing is None while there is no mass."""
    if not (estimate := Estimate(context.ledger)).has_mass:
        return None, False
    if stage.is_global:  # it has lost the same share of the other modes, which nothing makes up
        known_share = math.exp(min(stage.modes.log_mass - estimate.log_z, 0))
        lost = stage.missed_share() * (1 - known_share) * (stage.modes.n_effective > 2 * MANY_MODES)
        is_still_finding = False
    else:
        lost, is_still_finding = (
            stage.unfitted_share,
            may_have_more_modes(estimate, stage, search, context),
        )
    # A fit that had to reach for its mass may have further to go, however even its draws are.
    edge = stage.may_end_short * max(estimate.n_eff**-0.5, min(stage.creep, MOST_CREEP) * TO_COME)
    unseen = stage.unseen_error(estimate.weights[-stage.n_drawn :].sum())
    fields = {
        "unseen_error": math.hypot(unseen, lost, edge),
        "gap_share": stage.gap_share(),
        "rough_log_z": stage.rough_log_z,
        "rough_error": stage.rough_error,
        "is_still_finding": is_still_finding or lost > MOST_LOST,
        "has_unfitted_mode": False,
        **stage.repeats._asdict(),
        "has_too_many_copies": misses_images(estimate, stage, search),
    }
    verdict = assess(estimate, Report(**fields))
    context.publish(stage.regions)
    context.report(estimate.log_z, verdict.log_z_err, **fields)
    numbers = estimate.n_draws, estimate.n_eff, verdict.least_n_eff, verdict.log_z_err
    return Standing(*numbers, verdict.has_gap), bool(fields["is_still_finding"])


def may_have_more_modes(estimate: Estimate, stage: Stage, search: Search, context: Context) -> bool:
    """The climbs alone cannot tell: those on one ridge all end at different places."""
    modes, regions, n_images = search.modes, stage.regions, len(search.symmetry.folding)
    is_brief = modes.n_spent < least_search(context.n_dim) * (1 if search.is_eager else 2)
    is_blind = search.smallest_basin > BLIND_BASIN and is_brief
    if is_blind and (search.is_eager or modes.has_late_record):
        return True
    if search.is_eager and search.is_still_finding:  # a smooth fit may join a rough axis's peaks
        return True
    if len(modes.laplace) + len(modes.minor) < 2:
        return False
    labels = modes_of(regions, draws := estimate.sample(2000))
    # Among many peaks of any height, a brief search seldom finds the highest.
    tops = search.transform.from_coordinates(modes.laplace.centres).T
    n_peaks = len(np.unique(labels[log_terms(regions, tops).argmax(axis=0)])) + len(modes.minor)
    if is_blind and n_peaks > MANY_MODES:
        return True
    if min(len(modes.laplace), len(regions.weights) // n_images) < 2:
        return False
    of_draws = labels[log_terms(regions, draws).argmax(axis=0)]
    shares = np.bincount(of_draws, minlength=len(labels)) / len(of_draws)
    is_counted = shares > min(LEAST_COUNTED_SHARE / n_images, LEAST_COUNTED_RATIO * shares.max())
    if is_blind and is_counted.sum() > n_images:
        return True
    if is_counted.sum() < MANY_MODES * n_images:
        return False
    n_effective = 1 / (shares @ shares) / n_images
    is_short = context.ledger.n_evals < EVALS_PER_MODE * n_effective * (context.n_dim + 1)
    basin_ratio = search.smallest_basin * n_effective
    is_finding = search.is_still_finding and basin_ratio > LEAST_BASIN_RATIO
    # If their basins were equal. Along a rough axis the scans see far more than climbs vouch for.
    n_unseen = n_effective * math.exp(-3 / basin_ratio) * (is_short or not search.is_eager)
    return bool(is_finding or n_unseen > MOST_UNSEEN)


def misses_images(estimate: Estimate, stage: Stage, search: Search) -> bool:
    """Whether the symmetries that are beyond the group lead to mass that the fit lacks."""
    if not len(surplus := search.symmetry.surplus):
        return False
    folding, draws = search.symmetry.folding, estimate.sample(64)
    own, moved = (log_fit(stage.fit, folding.folded(z)) for z in (draws, images(draws, surplus)))
    return bool(np.mean(moved < np.tile(own, len(surplus)) - 5) > 0.2)
