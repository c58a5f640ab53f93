"""Trains a flow q on the values of a density p.

The loss is the spread of log p - log q. It vanishes at every point once the fit is right, so it
needs about as many points as parameters, and they may come from anywhere. Alone, it would let q
move its mass to where there are no points. So a likelihood term anchors q, in proportion to the
spread that is left.

The steps are natural gradients, with each matrix's Fisher information taken as a Kronecker product
(Martens and Grosse 2015). They follow thin ridges, where plain gradients crawl.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._core.flow import KNOTS, pull_back_maps
from .flow import INTEGRATION, Block, Flow, Reals, Trace

BATCH_SIZE = 256
# The anchor holds as if the spread were this much more, so that it never lets go.
LEAST_ANCHOR = 0.2
# The first steps' length in the Fisher metric. It falls to zero over a training.
STEP_LENGTH, MOMENTUM = 0.08, 0.8
N_WARMING_STEPS, REFRESH_PERIOD = 10, 25
# Added to the information, so that what the points hardly determine hardly moves.
DAMPING, SPLINE_DAMPING = 0.03, 0.01
# Residuals count up to these multiples of their spread. Too little density is the worse fault.
RESIDUAL_BOUNDS = -1, 3
# A point further out than this pulls no harder than one that is here.
FAR_LATENT = 4
# Where p is so much lower than q, it can never be matched. Once q is this rare there it does no
# harm, and pushing on would cut into the mass inside the wall.
WALL, RARE_LATENT = 1e7, 2.5
# A steeper spline would cut a tail off at the last point seen, and hide what lies beyond.
LOG_SLOPE_BOUNDS = -4, 2


class Lesson(NamedTuple):
    """Points to learn from."""

    coordinates: Floats  # (D, n)
    values: Floats  # log p, less any constant; may be -inf
    weights: Floats  # in the spread
    masses: Floats  # in the anchor, on the scale of the weights


class Matrix:
    """A trained matrix. An entry may differ from zero if its row's rank is at least its column's.

    Cholesky factors in the order of the ranks whiten it without disturbing that pattern.
    """

    def __init__(self, entries: Reals, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> None:
        self.entries, self.velocity = entries, np.zeros_like(entries)
        self.mask = (rows[:, None] >= columns).astype(np.float32)
        self.orders = np.argsort(-rows, kind="stable"), np.argsort(columns, kind="stable")
        self.moments: list[Reals] = []

    def refresh(self, scores: Reals, inputs: Reals) -> None:
        moments = [each @ each.T / each.shape[1] for each in (scores, inputs)]
        if all(np.isfinite(each).all() for each in moments) or not self.moments:
            olds = self.moments or moments
            self.moments = [0.7 * old + 0.3 * new for old, new in zip(olds, moments, strict=True)]
            self.left = whitener(self.moments[0], self.orders[0], 1e-2, 3 * DAMPING)
            self.right = whitener(self.moments[1], self.orders[1], 1e-4, DAMPING)

    def whitened(self, gradient: Reals) -> Reals:
        return self.left @ gradient @ self.right.T * self.mask

    def move(self, whitened_step: Reals) -> None:
        self.velocity *= MOMENTUM
        self.velocity += self.left.T @ whitened_step @ self.right
        self.entries += self.velocity


def whitener(moments: Reals, order: NDArray[np.intp], relative: float, absolute: float) -> Reals:
    """The inverse Cholesky factor, in the given order, of moments with a raised diagonal."""
    from scipy.linalg.lapack import dtrtri

    result = np.empty(moments.shape, np.float32)
    if len(order):
        ordered = moments.take(order, 0).take(order, 1).astype(float)
        np.fill_diagonal(ordered, ordered.diagonal() * (1 + relative) + absolute)
        result[order[:, None], order] = dtrtri(np.linalg.cholesky(ordered), lower=1)[0]
    return result


def inverse_of(matrix: Reals) -> Reals:
    """NumPy's checks cost more than the inverse itself."""
    from scipy.linalg.lapack import sgetrf, sgetri

    return np.asarray(sgetri(*sgetrf(matrix)[:2])[0])


def _spline_whitener() -> Floats:
    """For the log slopes of a spline that is near the identity. The middle one stays fixed."""
    grid, ends = np.linspace(-6, 6, 241), np.eye(len(KNOTS))
    hats = np.array([np.interp(grid, KNOTS, end) for end in ends])
    areas = np.cumsum(hats, axis=1) * (grid[1] - grid[0])
    scores = hats - grid * (areas - areas[:, len(grid) // 2, None])
    normal, steps = np.exp(-(grid**2) / 2), np.diff(ends, axis=0)
    information = scores * (normal / normal.sum()) @ scores.T + SPLINE_DAMPING * steps.T @ steps
    free = ends[KNOTS != 0]
    return np.linalg.solve(np.linalg.cholesky(free @ information @ free.T), free)


SPLINE_WHITENER = _spline_whitener()


class Learner:
    """Trains a single-precision copy of a block. One with no units keeps its splines straight."""

    def __init__(self, block: Block) -> None:
        self.block = block = block.astype(np.float32)
        ranks = np.arange(len(block.linear) + 1)
        self.matrices = (
            Matrix(block.linear, 0 * ranks[1:], 0 * ranks),
            Matrix(block.hidden, block.degrees, ranks),
            Matrix(block.output, np.tile(ranks[:-1], 2), np.append(ranks, block.degrees)),
        )
        self.spline_whitener = SPLINE_WHITENER * (not block.is_stiff)
        self.spline_velocity = np.zeros_like(block.log_slopes)

    def pull_back(
        self, points: Reals, trace: Trace, scores: Reals, pulls: Reals, trust: Reals | None
    ) -> tuple[Reals, list[Reals]]:
        """From the gradient of log q at the block's images, `scores`, to that at its points.

        Also returns the gradients of `pulls @ log q` for the three matrices and the log slopes.
        Given each point's trust, it refreshes the information.
        """
        block, n_dim, slopes = self.block, len(points), np.exp(self.block.log_slopes)
        at_outputs, by_slope, by_height = pull_back_maps(trace.maps, slopes, scores, pulls)
        at_features = block.output.T @ at_outputs
        at_units = at_features[1 + n_dim :] * trace.unit_slopes
        at_directions = block.hidden[:, 1:].T @ at_units
        at_directions += at_features[1 : 1 + n_dim] - at_outputs[:n_dim]
        pairs = (
            (at_directions, np.concatenate([trace.features[:1], points])),
            (at_units, trace.features[: 1 + n_dim]),
            (at_outputs, trace.features),
        )
        gradients = [(outputs * pulls) @ inputs.T for outputs, inputs in pairs]
        gradients[0][:, 1:] += pulls.sum() * inverse_of(block.linear[:, 1:].T)
        gradients.append((by_slope + by_height @ INTEGRATION.T) * slopes)
        if trust is not None:
            for matrix, (outputs, inputs) in zip(self.matrices, pairs, strict=True):
                matrix.refresh(outputs * trust, inputs * np.sqrt(trust))
        return block.linear[:, 1:].T @ at_directions, gradients

    def whitened(self, gradients: list[Reals]) -> list[Reals]:
        steps = [each.whitened(g) for each, g in zip(self.matrices, gradients, strict=False)]
        return [*steps, gradients[-1] @ self.spline_whitener.T]

    def move(self, steps: list[Reals], rate: float) -> None:
        for matrix, step in zip(self.matrices, steps, strict=False):
            matrix.move(rate * step)
        self.spline_velocity *= MOMENTUM
        self.spline_velocity += rate * steps[-1] @ self.spline_whitener
        log_slopes, (least, most) = self.block.log_slopes, LOG_SLOPE_BOUNDS
        np.minimum(np.maximum(log_slopes + self.spline_velocity, least), most, out=log_slopes)


def trained(
    flow: Flow, lesson: Lesson, n_steps: int, anchoring: float, rng: np.random.Generator
) -> Flow:
    """It may come back worse, or not finite: judge it on other points."""
    points = np.ascontiguousarray(flow.whitened(lesson.coordinates).T, np.float32)
    values, chances = lesson.values - lesson.values.max(), lesson.weights + lesson.masses
    anchors = anchoring * lesson.masses / np.maximum(chances, 1e-300)
    edges, n_rows = np.cumsum(chances), n_steps * BATCH_SIZE
    rows = np.searchsorted(edges, (np.arange(n_rows) + rng.random()) * (edges[-1] / (n_rows + 1)))
    learners = [Learner(block) for block in flow.blocks]
    for step, batch in enumerate(rng.permutation(rows).reshape(n_steps, -1)):
        is_refreshing = step < 3 or step % REFRESH_PERIOD == 0
        length = STEP_LENGTH * min((step + 1) / N_WARMING_STEPS, 1) * (1 - step / n_steps)
        take_step(learners, points[batch].T, values[batch], anchors[batch], length, is_refreshing)
    return replace(flow, blocks=tuple(each.block.astype(np.float64) for each in learners))


def take_step(
    learners: list[Learner],
    points: Reals,
    values: Floats,
    anchors: Floats,
    length: float,
    is_refreshing: bool,
) -> None:
    inputs, traces = [points], []
    for learner in learners:
        traces.append(learner.block.trace(inputs[-1]))
        inputs.append(traces[-1].images)
    squares = np.square(latent := inputs.pop())
    residuals = values + (0.5 * squares.sum(axis=0) - sum(trace.log_slopes for trace in traces))
    pulls, spread = pulls_of(residuals, anchors, furthest := squares.max(axis=0))
    trust = np.minimum(FAR_LATENT**2 / furthest, 1)
    pulls32, scores, steps = (pulls * trust).astype(np.float32), -latent, []
    for learner, own, trace in reversed(list(zip(learners, inputs, traces, strict=True))):
        scores, gradients = learner.pull_back(
            own, trace, scores, pulls32, trust if is_refreshing else None
        )
        steps.append(learner.whitened(gradients))
    norm = math.sqrt(sum(np.vdot(each, each) for own_steps in steps for each in own_steps))
    if 0 < norm < math.inf:
        for learner, own_steps in zip(reversed(learners), steps, strict=True):
            learner.move(own_steps, length * math.sqrt(min(spread, 2)) / norm)


def pulls_of(residuals: Floats, anchors: Floats, furthest: Reals) -> tuple[Floats, float]:
    """How much each point wants log q to rise, and the spread of the residuals."""
    finite = np.sort(residuals[np.abs(residuals) < WALL])
    if not len(finite):
        return np.zeros(len(residuals)), 0.0
    low, middle, high = (float(finite[len(finite) * quarter // 4]) for quarter in (1, 2, 3))
    scale = max((high - low) / 1.35, 1)  # a normal's quartiles are 1.35 apart
    pulls = np.fmin(np.fmax((residuals - middle) / scale, RESIDUAL_BOUNDS[0]), RESIDUAL_BOUNDS[1])
    if len(finite) < len(residuals):
        is_walled = ~(residuals > middle - WALL)
        pulls[is_walled] *= np.exp(np.fmin(RARE_LATENT**2 - furthest[is_walled], 0) / 2)
    pulls -= pulls.sum() / len(pulls)
    size = math.sqrt(pulls @ pulls / len(pulls))
    return (pulls + (size + LEAST_ANCHOR) * anchors) / len(pulls), float(size * scale)
