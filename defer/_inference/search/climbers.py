"""Quasi-Newton climbs on central differences, many at a time.

Each climber has a frame: D directions, about conjugate, each so long that the second difference
along it is the climber's *unit*. The unit is small for a smooth function, and grows to stand clear
of any jitter or rounding. An iteration measures slope and curvature along the frame, updates the
frame by BFGS in factored form (Powell 1987), and searches along Newton's step. Whenever iterations
have cost as much as a whole Hessian, one is measured.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._files.stored import Stored
from ..run.requests import Asking
from .evaluator import Evaluator
from .transform import SearchTransform, narrowed

LEAST_UNIT = 0.01  # a stencil of a tenth of a standard deviation
ROUNDING_UNIT = 1e-11  # of the height: five digits are left to a second difference
# Along the first direction, and uneven, so as not to fall in step with a ripple. The fourth divided
# difference of these and the centre is all jitter.
JITTER_POINTS = np.array([-0.1, -0.0437, 0.0312, 0.0871])
JITTER_WEIGHTS = np.linalg.svd(np.vander(np.append(JITTER_POINTS, 0), 4))[0][:4, -1]
MAX_STENCIL = 0.5  # of the prior's width
RESCALING = 1e-2, 8  # of a direction, in one iteration
N_LINE_POINTS, MAX_LINE_POINTS, LINE_RANGE = 8, 32, 12
LEAST_GAIN = 0.02
MAX_FAILURES = 4
HUGE = 1e100  # in units; its square is a float


@dataclass(frozen=True, eq=False)
class Climbers(Stored):
    z: Floats  # (m, D)
    values: Floats  # log likelihoods
    frames: Floats  # (m, D + 1, D): directions as columns; last, the rise along each, in units
    units: Floats
    jitters: Floats  # the standard deviation of the values' noise
    last_steps: Floats  # along the first direction; 0 if it tells nothing of the curvature
    reaches: Floats  # the multiple of Newton's step that is expected to be best
    n_iterations: NDArray[np.int64]
    n_since_hessian: NDArray[np.int64]
    n_failures: NDArray[np.int64]  # iterations in a row that gained next to nothing
    is_done: NDArray[np.bool_]

    @classmethod
    def at(
        cls, transform: SearchTransform, z: Floats, values: Floats, scales: Floats | None = None
    ) -> Self:
        """`scales` guess at the posterior's shape there."""
        m, n_dim = z.shape
        widths = transform.prior_widths(z)
        frames = np.zeros((m, n_dim + 1, n_dim))
        prior = widths[:, :, None] * np.eye(n_dim)
        guess = 0.03 * prior if scales is None else scales + 1e-11 * prior  # clear of rounding
        frames[:, :n_dim] = narrowed(guess, widths) * LEAST_UNIT**0.5
        zeros, counts = np.zeros(m), np.zeros(m, np.int64)
        floats = zeros + LEAST_UNIT, zeros, zeros, zeros + 1
        return cls(z, values, frames, *floats, counts, counts, counts, np.zeros(m, bool))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def scales(self) -> Floats:
        """Of the normal that has the curvature found."""
        return np.asarray(self.frames[:, :-1] / np.sqrt(self.units)[:, None, None])

    def take(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return type(self)(*[each[rows] for each in vars(self).values()])

    def joined(self, other: Self) -> Self:
        if not len(other):
            return self
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))


def n_pairs(n_dim: int) -> int:
    return n_dim * (n_dim - 1) // 2


@cache
def pairs_of(n_dim: int) -> tuple[NDArray[np.intp], ...]:
    return np.triu_indices(n_dim, 1)


def iteration_cost(n_dim: int) -> int:
    """Without a Hessian."""
    return 2 * n_dim + len(JITTER_POINTS) + N_LINE_POINTS


def wants_hessian(climbers: Climbers, evaluator: Evaluator) -> NDArray[np.bool_]:
    """A climb that seems to be over wants one too: only that shows a ridge or a saddle."""
    n_corners, n_plain = n_pairs(evaluator.n_dim), iteration_cost(evaluator.n_dim)
    is_due = (climbers.n_since_hessian + 1) * n_plain > n_corners
    is_due |= (climbers.n_failures > 0) & (climbers.n_since_hessian > 1)
    return is_due & (n_corners + n_plain <= evaluator.n_allowed)


def iteration(
    climbers: Climbers, evaluator: Evaluator, floor: float, least_gain: float = LEAST_GAIN
) -> Asking[Climbers]:
    """Move each climber uphill. To those that are not on it, the value `floor` is a wall."""
    transform, (m, n_dim) = evaluator.transform, climbers.z.shape
    heights = climbers.values + transform.log_prior(climbers.z)
    floors = np.where(climbers.values == floor, np.nan, floor)
    has_hessian = wants_hessian(climbers, evaluator)

    widths = transform.prior_widths(climbers.z)
    frames = narrowed(climbers.frames, MAX_STENCIL * widths) * evaluator.about_one(m, 1, 1)
    rises, corners = yield from _stencil(climbers, frames, has_hessian, floors, evaluator)
    jitters, units = _noise(climbers, rises[:, 2 * n_dim :])
    rises, corners = _in_units(rises, units), _in_units(corners, units[has_hessian])
    slopes, bends, is_walled = _differences(rises[:, :n_dim], rises[:, n_dim : 2 * n_dim])
    old_slopes = frames[:, -1] * np.minimum(climbers.units / units, HUGE)[:, None]
    frames[:, -1] = slopes

    is_at_wall = is_walled.any(axis=1)
    # Over a step shorter than the stencil, the change of slope is mostly error.
    is_usable = ~has_hessian & ~is_at_wall & (np.abs(climbers.last_steps) > 1)
    frames, curvatures = _conjugated(frames, bends, old_slopes, climbers.last_steps * is_usable)
    if has_hessian.any():
        own = has_hessian
        hessians = _hessians(rises[own, :n_dim], corners, bends[own], is_walled[own])
        curvatures[own], turns = np.linalg.eigh(hessians)
        frames[own] = frames[own] @ turns
    factors = np.clip(np.maximum(np.abs(curvatures), 1e-9) ** -0.5, *RESCALING)
    # Floats must still tell the ends of a direction apart.
    lengths = np.abs(frames[:, :-1] / widths[:, :, None]).max(axis=1)
    factors = np.maximum(factors, 1e-14 / np.maximum(lengths, 1e-30))
    frames = narrowed(frames * factors[:, None], widths * units[:, None] ** 0.5)
    has_grown = np.abs(frames[:, :-1] / widths[:, :, None]).max(axis=1).clip(max=1) > 3 * lengths
    is_settled = ~(has_grown | (factors < 0.3)).any(axis=1)

    # A saddle has no slope to follow, and the centres of a partition's cells land on saddles.
    least = np.where(has_hessian[:, None] & (curvatures < -0.1), 1.0, 0)
    newton = np.copysign(np.maximum(np.abs(frames[:, -1]), least), frames[:, -1])
    promises = 0.5 * units * np.square(newton).sum(axis=1)
    newton = _kept_inside(transform, climbers.z, frames[:, :-1], newton)
    moved, multiples = yield from _line_search(climbers, frames, newton, floors, evaluator)

    gains = moved.values + transform.log_prior(moved.z) - heights
    tolerances = least_gain + 2 * jitters + 1e-3 * ROUNDING_UNIT * np.abs(heights)
    has_failed = gains < tolerances
    n_failures = np.where(has_failed, climbers.n_failures + 1, 0)
    n_since_hessian = np.where(has_hessian, 0, climbers.n_since_hessian + 1)
    is_informed = (n_since_hessian <= 1) & (climbers.n_iterations > 0)
    is_informed |= n_pairs(n_dim) + iteration_cost(n_dim) > evaluator.n_allowed
    is_done = has_failed & is_settled & is_informed & ~is_at_wall & (promises < tolerances)
    is_done |= (n_failures >= MAX_FAILURES * np.where(is_settled & ~is_at_wall, 1, 2)) & is_informed
    is_done |= climbers.n_iterations > 200 + 20 * n_dim
    # At a wall, only another frame may show the way along it.
    is_stuck = has_failed & is_at_wall
    newton[is_stuck], multiples[is_stuck] = evaluator.rng.normal(size=(is_stuck.sum(), n_dim)), 0
    frames, signed_lengths = _turned_to(frames, newton)
    return replace(
        moved,
        frames=frames,
        units=units,
        jitters=jitters,
        last_steps=multiples * signed_lengths,
        n_iterations=climbers.n_iterations + 1,
        n_since_hessian=n_since_hessian,
        n_failures=n_failures,
        is_done=is_done,
    )


def _stencil(
    climbers: Climbers,
    frames: Floats,
    has_hessian: NDArray[np.bool_],
    floors: Floats,
    evaluator: Evaluator,
) -> Asking[tuple[Floats, Floats]]:
    """The rises ahead, behind and at the jitter's points; and at the corners, for some."""
    transform, n_dim, directions = evaluator.transform, evaluator.n_dim, frames[:, :-1].mT
    steps = [directions, -directions, JITTER_POINTS[:, None] * directions[:, :1]]
    points, _ = transform.moved(climbers.z, np.concatenate(steps, axis=1))
    m, n = points.shape[:2]
    points, owners = points.reshape(-1, n_dim), np.repeat(np.arange(m), n)
    if has_hessian.any():
        (first, second), own = pairs_of(n_dim), directions[has_hessian]
        corners, _ = transform.moved(climbers.z[has_hessian], own[:, first] + own[:, second])
        points = np.concatenate([points, corners.reshape(-1, n_dim)])
        owners = np.append(owners, np.repeat(np.flatnonzero(has_hessian), len(first)))
    values = yield from evaluator.values(points)
    rises = np.where(values == floors[owners], -np.inf, values - climbers.values[owners])
    rises += transform.log_prior(points) - transform.log_prior(climbers.z)[owners]
    return rises[: m * n].reshape(m, n), rises[m * n :].reshape(has_hessian.sum(), n_pairs(n_dim))


def _noise(climbers: Climbers, rises: Floats) -> tuple[Floats, Floats]:
    """The jitters and the units, given the rises at the jitter's points."""
    seen = np.abs(
        np.where(np.isfinite(rises).all(axis=1, keepdims=True), rises, 0) @ JITTER_WEIGHTS
    )
    # One reading may be a cliff, or small by chance. And the jitter may fall as the height rises.
    old = np.where(1000 * seen < climbers.jitters, 100 * seen, climbers.jitters)
    jitters = np.minimum(np.hypot(0.8 * old, 0.6 * seen), np.maximum(climbers.units, 0.1))
    # The errors of a Hessian's entries add up in its eigenvalues.
    units = np.maximum(10 * np.sqrt(climbers.z.shape[1] + 4) * jitters, LEAST_UNIT)
    return jitters, np.maximum(units, ROUNDING_UNIT * np.abs(climbers.values))


def _in_units(rises: Floats, units: Floats) -> Floats:
    limits = HUGE * np.minimum(units, HUGE)[:, None]
    return np.where(rises == -np.inf, rises, np.clip(rises, -limits, limits) / units[:, None])


def _differences(ahead: Floats, behind: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Slopes, downward curvatures, and which directions meet a wall. No slope leads into one."""
    low, high = np.minimum(ahead, behind), np.maximum(ahead, behind)
    is_walled = (low == -np.inf) | (low < -1e3 - 100 * np.abs(high))
    away = np.where(ahead > behind, 1, -1) * np.maximum(high, 0)
    bends = np.where(high == -np.inf, 25, 1.0)
    ahead, behind = np.where(is_walled, 0, ahead), np.where(is_walled, 0, behind)
    slopes = np.where(is_walled, away, (ahead - behind) / 2)
    return slopes, np.where(is_walled, bends, -ahead - behind), is_walled


def _hessians(
    ahead: Floats, corners: Floats, bends: Floats, is_walled: NDArray[np.bool_]
) -> Floats:
    m, n_dim = bends.shape
    first, second = pairs_of(n_dim)
    is_blind = is_walled[:, first] | is_walled[:, second] | (corners == -np.inf)
    ahead = np.where(is_walled, 0, ahead)
    mixed = ahead[:, first] + ahead[:, second] - np.where(is_blind, 0, corners)
    # Far more than the two curvatures allow is a cliff.
    is_blind |= np.abs(mixed) > 1e3 + 10 * (np.abs(bends[:, first]) + np.abs(bends[:, second]))
    hessians = np.zeros((m, n_dim, n_dim))
    hessians[:, first, second] = np.where(is_blind, 0, mixed)
    return np.asarray(hessians + hessians.mT + bends[:, :, None] * np.eye(n_dim))


def _conjugated(
    frames: Floats, bends: Floats, old_slopes: Floats, last_steps: Floats
) -> tuple[Floats, Floats]:
    """Make the other directions conjugate to the first, along which the last step went."""
    changes = old_slopes - frames[:, -1]
    is_concave = (changes[:, 0] * last_steps > 0) & (bends[:, 0] > 0)
    shears = changes / np.where(is_concave, changes[:, 0], np.inf)[:, None]
    shears[:, 0] = 0
    # No more than the curvatures measured here allow: the step may have come from far away.
    own = np.maximum(np.abs(bends[:, :1]), 1e-9)
    limits = np.sqrt(0.98 * np.abs(bends) / own)
    shears = np.clip(shears, -limits, limits)
    curvatures = np.copysign(np.abs(bends) - shears**2 * own, bends)
    return frames - frames[:, :, :1] * shears[:, None], curvatures


def _kept_inside(
    transform: SearchTransform, z: Floats, directions: Floats, newton: Floats
) -> Floats:
    """Steps that would leave the cube, as they are with just enough weight on the prior to stay in.

    This is an interior point method. A climber that ran up against a face would jam there.
    """
    rows = np.flatnonzero(transform.room(z, newton[:, None] @ directions.mT)[:, 0] < 1)
    if not len(rows):
        return newton
    z, directions, newton = z[rows], directions[rows], newton.copy()
    widths = transform.prior_widths(z)
    left, sizes, right = np.linalg.svd(directions / widths[:, :, None])
    slopes = (right @ newton[rows, :, None]).mT
    inwards = transform.prior_gradients(z) * transform.has_faces * widths
    pulls, sizes = inwards[:, None] @ left * sizes[:, None], sizes[:, None]
    enough = 4 * np.linalg.norm(slopes / np.maximum(sizes, 1e-50), axis=2, keepdims=True)
    least = np.minimum(0.1 / sizes[:, :, :1] ** 2, enough)
    weights = least * (enough / least) ** np.linspace(0, 1, 32)[:, None]
    damping = 1 / (1 + weights * sizes**2)
    uphill, centring = slopes * damping, pulls * weights * damping
    # The pull of the prior may cost half of the gain, and no more.
    gains, costs = (uphill * slopes).sum(axis=2), -(centring * slopes).sum(axis=2)
    steps = (uphill + centring * (gains / np.maximum(2 * costs, gains))[:, :, None]) @ right
    is_short = transform.room(z, steps @ directions.mT) >= 1
    is_short[:, -1] = True
    newton[rows] = steps[np.arange(len(rows)), is_short.argmax(axis=1)]
    return newton


def _turned_to(frames: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """Reflect each frame so that its first direction lies along the step; and the step's length."""
    normals = np.where(np.abs(steps) < 1 / HUGE, 0, steps)  # their squares would underflow
    lengths = -np.copysign(np.linalg.norm(normals, axis=1), normals[:, 0])
    normals[:, 0] -= lengths
    normals /= np.maximum(np.linalg.norm(normals, axis=1), 1e-300)[:, None]
    return frames - 2 * (frames @ normals[:, :, None]) * normals[:, None], lengths


def _line_search(
    climbers: Climbers, frames: Floats, newton: Floats, floors: Floats, evaluator: Evaluator
) -> Asking[tuple[Climbers, Floats]]:
    """The climbers at the best points tried, and the multiples of `newton` that led there."""
    transform, m, rows = evaluator.transform, len(climbers), np.arange(len(climbers))
    n_idle = min(
        -m * N_LINE_POINTS % max(evaluator.batch_size, 1), evaluator.n_left - m * N_LINE_POINTS
    )
    n = min(N_LINE_POINTS + max(n_idle, 0) // m, MAX_LINE_POINTS)
    steps = (frames[:, :-1] @ newton[:, :, None])[:, :, 0]
    # No step needs to be longer than the prior is wide, or is of use if it is lost in rounding.
    longest = 2 / np.maximum(np.abs(steps).max(axis=1), 1e-200)
    ladder = LINE_RANGE ** np.linspace(-1, 1, n - 1) * evaluator.rng.uniform(0.7, 1.4, (m, 1))
    ladder *= np.minimum(climbers.reaches, longest / LINE_RANGE)[:, None]
    whole = np.minimum(longest, 1) * evaluator.about_one(m) ** 0.01
    multiples = np.column_stack([whole, ladder])
    is_still = ~np.any(steps, axis=1)
    steps[is_still] = frames[is_still, :-1, 0]
    points, is_bent = transform.moved(climbers.z, multiples[:, :, None] * steps[:, None])
    values = yield from evaluator.values(points)
    gains = np.where(values == floors[:, None], -np.inf, values - climbers.values[:, None])
    gains += transform.log_prior(points) - transform.log_prior(climbers.z)[:, None]
    # From far down, rounding hides the differences between gains.
    best = np.where(gains > 0, values + transform.log_prior(points), -np.inf).argmax(axis=1)
    has_risen, taken = gains[rows, best] > 0, multiples[rows, best]
    moved = replace(
        climbers,
        z=np.where(has_risen[:, None], points[rows, best], climbers.z),
        values=np.where(has_risen, values[rows, best], climbers.values),
        reaches=np.where(has_risen, np.sqrt(taken), np.maximum(ladder[:, 0] / 4, 1e-9)),
    )
    return moved, taken * (has_risen & ~is_bent[rows, best] & ~is_still)
