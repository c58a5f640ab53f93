"""Quasi-Newton climbs on central differences, many at a time.

Each climber has a frame: D directions, about conjugate, each so long that the second difference
along it is the climber's *unit*. The unit is small for a smooth function, and grows to stand clear
of any jitter or rounding. An iteration measures slope and curvature along the frame, updates the
frame by BFGS in factored form (Powell 1987), and searches along Newton's step. Whenever iterations
have cost as much as a whole Hessian, one is measured.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.climbing import JITTER_POINTS, LEAST_UNIT, Iteration
from ..._core.cube import narrowed
from ..._files.stored import Stored
from ..run.requests import Asking
from .evaluator import Evaluator
from .transform import SearchTransform

N_LINE_POINTS, MAX_LINE_POINTS = 8, 32
LEAST_GAIN = 0.02
REVIEW_PERIOD = 4  # iterations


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

    @property
    def is_under_review(self) -> NDArray[np.bool_]:
        """Now and then, it is worth some evaluations to see whether a climb can be cut short."""
        return np.asarray(self.n_iterations % REVIEW_PERIOD == 0)

    def take(self, rows: slice | NDArray[np.bool_] | NDArray[np.intp]) -> Self:
        return type(self)(*[each[rows] for each in vars(self).values()])

    def joined(self, other: Self) -> Self:
        if not len(other):
            return self
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, pairs))


def n_pairs(n_dim: int) -> int:
    return n_dim * (n_dim - 1) // 2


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
    transform, rng, (m, n_dim) = evaluator.transform, evaluator.rng, (z := climbers.z).shape
    has_hessian = wants_hessian(climbers, evaluator)
    prior = transform.log_prior(z), transform.prior_widths(z)
    work = Iteration(vars(climbers).values(), *prior, has_hessian, floor)
    sides, corners = work.stencil(evaluator.about_one(m))
    points = transform.moved(z, sides)[0].reshape(-1, n_dim)
    if corners.size:
        points = np.vstack([points, transform.moved(z[has_hessian], corners)[0].reshape(-1, n_dim)])
    work.aim((yield from evaluator.values(points)), transform.log_prior(points))
    _keep_inside(transform, z, work.fields[2][:, :-1], work.newton)

    # Workers that would be idle try more points.
    n_least = m * N_LINE_POINTS
    n_idle = min(-n_least % max(evaluator.batch_size, 1), evaluator.n_left - n_least)
    n = min(N_LINE_POINTS + max(n_idle, 0) // m, MAX_LINE_POINTS)
    steps = work.line(n, rng.uniform(0.7, 1.4, (m,)), np.power(evaluator.about_one(m), 0.01))
    points, is_bent = transform.moved(z, steps)
    heights = (yield from evaluator.values(points)), transform.log_prior(points)
    can_afford_hessian = n_pairs(n_dim) + iteration_cost(n_dim) <= evaluator.n_allowed
    work.move(points, is_bent, *heights, least_gain, can_afford_hessian, rng)
    return Climbers(*work.fields)


def _keep_inside(transform: SearchTransform, z: Floats, directions: Floats, newton: Floats) -> None:
    """Give the prior just enough weight in each step that would otherwise leave the cube.

    This is an interior point method. A climber that ran up against a face would jam there.
    """
    rows = np.flatnonzero(transform.room(z, newton[:, None] @ directions.mT)[:, 0] < 1)
    if not len(rows):
        return
    z, directions = z[rows], directions[rows]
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
