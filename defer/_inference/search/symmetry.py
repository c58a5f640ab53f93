"""Finds the signed permutations of the axes that leave the likelihood as it is.

A model with k exchangeable components has k! images of every mode, and a search finds only some of
them. Candidates are the usual symmetries, and those that take one mode to another as high.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np

from ..._basics.typing import Flags, Indices
from ..._files.stored import Stored
from ..fit.folding import MAX_SYMMETRIES, Folding, Symmetries, extended, images
from ..run.requests import Asking
from .evaluator import Evaluator
from .modes import LEAST_DIP, ModeIndex
from .widths import Optimum

N_MATCHED, SAME_PLACE = 4, 0.15  # modes that are compared; standard deviations
# Points at which a candidate must hold. On steps, values often agree by chance, so there are more.
N_WITNESSES, N_ON_STEPS, SAME_VALUE = 8, 24, 1e-3
# Within so many standard deviations, an image is of the same mode.
SAME_MODE = 4


@dataclass(frozen=True, eq=False)
class Symmetry(Stored):
    folding: Folding
    failed: Symmetries
    surplus: Symmetries  # these hold too, but would make the group too large
    n_tested: int = 0  # with this many modes equally high
    has_swaps: bool = False  # they have been tested
    value: float = -np.inf  # of the highest mode at which the group holds
    tested_value: float = -np.inf  # and of the last at which candidates were tried

    @classmethod
    def none(cls, n_dim: int) -> "Symmetry":
        return cls(Folding.none(n_dim), *np.empty((2, 0, n_dim), np.int64))


def tested(
    state: Symmetry, known: ModeIndex, jitter: float, evaluator: Evaluator, n_allowed: int
) -> Asking[Symmetry]:
    """With the untried candidates that move the heaviest mode, if they can all be afforded."""
    modes, n_dim = equally_high(known), evaluator.n_dim
    if len(state.folding) > 1 and known.log_likelihoods[modes[0]] > state.value + LEAST_DIP:
        state = yield from confirmed(state, known.top(modes[0]), jitter, evaluator)
    # Swaps of several axes grow as D³, so they may have to wait.
    has_swaps = state.has_swaps or n_allowed > n_dim**3 / 8
    n_modes = min(len(modes), N_MATCHED)
    has_more_candidates = n_modes > state.n_tested or has_swaps != state.has_swaps
    # A candidate that left a lower mode in place was not tried, and may move this one.
    is_higher = known.log_likelihoods[modes[0]] > state.tested_value + LEAST_DIP
    if not (has_more_candidates or is_higher) or n_allowed < n_dim:
        return state
    deduced = [symmetry for symmetry, is_matched in matchings(known, modes) if is_matched.all()]
    usual = [*mirrors(n_dim), *swaps(n_dim, n_dim // 2 if has_swaps else 1)]
    tried = {row.tobytes() for row in (*state.folding.group, *state.failed, *state.surplus)}
    candidates = np.unique(np.array([*usual, *deduced], np.int64), axis=0)
    candidates = candidates[[row.tobytes() not in tried for row in candidates]]
    top, own = known.top(modes[0]), ModeIndex(known.laplace.take(modes[:1]), known.transform)
    moved = images(top.z[:, None], candidates).T
    candidates = candidates[own.square_distances(moved)[0] > SAME_MODE**2]
    if len(candidates) + 2 * N_WITNESSES > n_allowed:
        return state
    state = replace(state, tested_value=top.value, n_tested=n_modes, has_swaps=has_swaps)
    if not len(candidates):
        return state

    steps = evaluator.rng.standard_normal((1, N_WITNESSES, n_dim)) @ top.scales.T
    witnesses = known.transform.moved(
        top.z[None], steps * np.linspace(0.2, 1, N_WITNESSES)[:, None]
    )[0][0]
    # What holds only near the mode, as where some parameters are switched off, is no symmetry.
    witnesses[1::3] = evaluator.rng.standard_normal(witnesses[1::3].shape)
    values = yield from evaluator.values(witnesses)
    found = yield from evaluator.values(images(witnesses[:1].T, candidates).T)
    holds = abs(found - values[:1]) < (same := SAME_VALUE + 5 * jitter)
    state = replace(state, failed=np.vstack([state.failed, candidates[~holds]]))
    has_steps = (np.diff(np.sort(values[values > -np.inf])) == 0).any()
    if has_steps and holds.any():
        more = evaluator.rng.standard_normal((max(min(N_ON_STEPS, evaluator.n_left), 0), n_dim))
        witnesses = np.vstack([witnesses, more])
        values = np.append(values, (yield from evaluator.values(more)))
    group, surplus = state.folding.group, list(state.surplus)
    # Those that move the fewest axes come first, so that they generate the rest.
    for row in sorted(candidates[holds], key=lambda row: int(np.sum(row != np.arange(n_dim)))):
        if (group == row).all(axis=1).any():
            continue
        if evaluator.n_left < len(witnesses):  # a later test takes up the rest
            state = replace(state, n_tested=0)
            break
        found = yield from evaluator.values(images(witnesses[1:].T, row[None]).T)
        if np.isclose(found, values[1:], 1e-6, same).all():
            larger = extended(group, row)
            if len(larger) > MAX_SYMMETRIES:
                surplus.append(row)
            else:
                group = larger
    if len(group) > len(state.folding):
        widths = np.linalg.norm(top.scales, axis=1) / known.transform.slopes(top.z)
        state = replace(state, folding=Folding(group, top.z, widths.clip(1e-6, 1)), value=top.value)
    return replace(state, surplus=np.array(surplus, np.int64).reshape(-1, n_dim))


def confirmed(
    state: Symmetry, top: Optimum, jitter: float, evaluator: Evaluator
) -> Asking[Symmetry]:
    """What held lower down, as on a penalty for forbidden points, may not hold at a new mode."""
    if evaluator.n_left < N_WITNESSES:
        return state
    some = evaluator.rng.permutation(state.folding.group[1:])[:N_WITNESSES]
    values = yield from evaluator.values(images(top.z[:, None], some).T)
    holds = np.isclose(values, top.value, 1e-6, LEAST_DIP + 5 * jitter).all()
    return replace(state, value=top.value) if holds else Symmetry.none(evaluator.n_dim)


def equally_high(known: ModeIndex) -> Indices:
    """The heaviest mode, then the others with the same likelihood."""
    order = np.argsort(-known.laplace.log_masses, kind="stable")
    return order[abs(known.log_likelihoods[order] - known.log_likelihoods[order[:1]]) < LEAST_DIP]


def matchings(known: ModeIndex, modes: Indices) -> Iterator[tuple[Symmetries, Flags]]:
    """Signed permutations that take most of one mode's axes to another's; and which axes."""
    if len(modes) < 2:
        return
    from scipy.optimize import linear_sum_assignment

    centres, n_dim = known.laplace.centres[modes], known.laplace.centres.shape[1]
    reaches = SAME_PLACE * np.linalg.norm(known.laplace.scales[modes[:N_MATCHED]], axis=2)
    for first, second in permutations(range(len(reaches)), 2):
        gaps = abs(centres[second][:, None] - [[centres[first]], [-centres[first]]])
        gaps = np.fmin(gaps / np.minimum.outer(reaches[second], reaches[first]), 1)
        # Of two matches that are as good, the one that leaves an axis alone is the likelier.
        gaps[0] -= 0.5 * np.eye(n_dim) * (gaps[0] < 1)
        axes, order = linear_sum_assignment(gaps.min(axis=0))
        is_matched = gaps.min(axis=0)[axes, order] < 1
        symmetry = (order + n_dim * gaps.argmin(axis=0)[axes, order]).astype(np.int64)
        if is_matched.mean() > 0.5 and (symmetry != axes)[is_matched].any():
            yield symmetry, is_matched


def mirrors(n_dim: int) -> list[Indices]:
    """Of one axis, or of all."""
    axes = np.arange(n_dim)
    return [*(axes + n_dim * np.eye(n_dim, dtype=int)), axes + n_dim]


def swaps(n_dim: int, largest: int) -> Iterator[Indices]:
    """Of neighbouring components of a model, with up to `largest` parameters each.

    A component's parameters stand together, as in (a1, b1, a2, b2), or evenly apart, as in
    (a1, a2, b1, b2).
    """
    axes = np.arange(n_dim)
    for first, size, spacing in product(axes, range(1, largest + 1), range(1, largest + 1)):
        one = first + spacing * np.arange(size)
        other = one + (size if spacing == 1 else 1)
        if other[-1] < n_dim:
            row = axes.copy()
            row[one], row[other] = other, one
            yield row
