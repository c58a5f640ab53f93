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

from .._basics.typing import Floats
from .._core.flow import KNOTS
from .._core.training import Learner, Matrix, Trainer, whitener
from .._families.flow import Block, Flow

# Many points can bear a larger batch, whose gradient is less noisy. Steps are counted as the least.
# An odd multiple of 16 needs no padding.
LEAST_BATCH, MOST_BATCH, POINTS_PER_ROW = 240, 1008, 40
LEAST_STEPS = 50  # to which a larger batch may cut a training
# The first steps' length in the Fisher metric. It falls to zero over a training.
STEP_LENGTH = 0.08
# Splines learn more slowly, above all while the fit is poor. Else they do the scales' work, by a
# bump that leaves a second ridge where there are no points.
SPLINE_GAIN = 0.3
N_WARMING_STEPS, REFRESH_PERIOD = 10, 25
# Added to the information, so that what the points hardly determine hardly moves.
DAMPING, SPLINE_DAMPING = 0.03, 0.01

Singles = NDArray[np.float32]


class TrainingSet(NamedTuple):
    """Points to learn from."""

    coordinates: Floats  # (D, n)
    values: Floats | None  # log p, less any constant; may be -inf. None to fit by likelihood.
    weights: Floats  # in the spread
    masses: Floats  # in the anchor, on the scale of the weights


class Metric:
    """Of a matrix whose entry may differ from zero if its row's rank is at least its column's.

    Cholesky factors in the order of the ranks whiten it without disturbing that pattern.
    """

    def __init__(self, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> None:
        self.mask = rows[:, None] >= columns
        self.orders = np.argsort(-rows, kind="stable"), np.argsort(columns, kind="stable")
        self.moments: list[Singles] = []

    def refresh(self, matrix: Matrix, trust: Singles) -> None:
        """The scores must just have been pulled back, with the points' trust as weights."""
        factors = matrix.scores, matrix.inputs * np.sqrt(trust)
        moments = [each @ each.T / len(trust) for each in factors]
        if math.isfinite(sum(each.trace() for each in moments)) or not self.moments:
            olds = self.moments or moments
            self.moments = [0.7 * old + 0.3 * new for old, new in zip(olds, moments, strict=True)]
            matrix.set_whitening(
                whitener(self.moments[0], self.orders[0], 1e-2, 3 * DAMPING),
                whitener(self.moments[1], self.orders[1], 1e-4, DAMPING),
            )


def _spline_metric() -> Floats:
    """The inverse information of a straight spline's log slopes. The middle one stays fixed."""
    grid, ends = np.linspace(-6, 6, 241), np.eye(len(KNOTS))
    hats = np.array([np.interp(grid, KNOTS, end) for end in ends])
    areas = np.cumsum(hats, axis=1) * (grid[1] - grid[0])
    scores = hats - grid * (areas - areas[:, len(grid) // 2, None])
    normal, steps = np.exp(-(grid**2) / 2), np.diff(ends, axis=0)
    information = scores * (normal / normal.sum()) @ scores.T + SPLINE_DAMPING * steps.T @ steps
    free = ends[KNOTS != 0]
    return np.asarray(free.T @ np.linalg.solve(free @ information @ free.T, free))


SPLINE_METRIC = _spline_metric()


def metrics_of(block: Block) -> tuple[Metric, Metric, Metric]:
    ranks = np.arange(len(block.linear) + 1)
    if block.n_drivers is not None:
        rows = np.append(0 * ranks[1:], ranks[:-1].clip(max=block.n_drivers))
        return (
            Metric(0 * ranks[1:], 1 + 0 * ranks),
            Metric(block.degrees, ranks),
            Metric(rows, ranks),
        )
    return (
        Metric(0 * ranks[1:], 0 * ranks),
        Metric(block.degrees, ranks),
        Metric(np.tile(ranks[:-1], 2), np.append(ranks, block.degrees)),
    )


def learner_of(block: Block, metrics: tuple[Metric, Metric, Metric], n_points: int) -> Learner:
    """One with no units keeps its splines straight."""
    return Learner(
        (block.linear, block.hidden, block.output),
        [metric.mask for metric in metrics],
        block.reaches,
        block.log_slopes,
        SPLINE_METRIC * (not block.is_affine),
        n_points,
    )


def learnt(block: Block, learner: Learner) -> Block:
    linear, hidden, output = (each.entries.astype(float) for each in learner.matrices)
    return replace(
        block, linear=linear, hidden=hidden, output=output, log_slopes=learner.log_slopes
    )


def is_refreshing(step: int) -> bool:
    return step < 3 or step % REFRESH_PERIOD == 0


def length_at(step: int, n_steps: int, longest: float) -> float:
    return longest * min((step + 1) / N_WARMING_STEPS, 1) * (1 - step / n_steps)


def trained(
    flow: Flow, training: TrainingSet, n_steps: int, anchoring: float, rng: np.random.Generator
) -> Flow:
    """It may come back worse, or not finite: judge it on other points."""
    points = np.ascontiguousarray(flow.whitened(training.coordinates).T, np.float32)
    values = (
        np.zeros(len(points))
        if training.values is None
        else training.values - training.values.max()
    )
    chances = training.weights + training.masses
    anchors = anchoring * training.masses / np.maximum(chances, 1e-300)
    edges, n_rows = np.cumsum(chances), n_steps * LEAST_BATCH
    size = min(len(values) // POINTS_PER_ROW, n_rows // LEAST_STEPS, MOST_BATCH)
    n_steps = n_rows // (size := max(size - (size + 16) % 32, LEAST_BATCH))
    counts = np.diff((edges * (n_rows / edges[-1]) + rng.random()).astype(np.intp), prepend=0)
    rows = rng.permutation(np.arange(len(values)).repeat(counts))
    metrics = [metrics_of(block) for block in flow.blocks]
    learners = [learner_of(*pair, size) for pair in zip(flow.blocks, metrics, strict=True)]
    trainer = Trainer(learners)
    for step, batch in enumerate(np.resize(rows, (n_steps, size))):
        spread = trainer.look(points, values, anchors, batch)
        if is_refreshing(step):
            trainer.pull_back(trainer.trust)
            for learner, own in zip(learners, metrics, strict=True):
                for matrix, metric in zip(learner.matrices, own, strict=True):
                    metric.refresh(matrix, trainer.trust)
        length = length_at(step, n_steps, STEP_LENGTH)
        if training.values is None:
            spread, trainer.pulls[:] = 0.5, np.sqrt(trainer.trust) / size
        trainer.pull_back(trainer.pulls)
        trainer.move(length * math.sqrt(min(spread, 2)), SPLINE_GAIN / (1 + spread**2))
    return replace(flow, blocks=tuple(map(learnt, flow.blocks, learners)))
