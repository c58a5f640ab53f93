"""Edges that move with earlier parameters: those of ordered values, and of shares that sum to 1.

A parameter with such an edge is fitted as its place between its two ends, so that no mass leaks
through. Walls are found from the draws, whatever kind of prior made them.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._basics.typing import Floats
from .choosing_axes import Domain

# An order is taken to hold if no draw breaks it, though this many come within so many spreads.
LEAST_NEAR, NEAR = 20, 0.2
ROUNDING = 1e-15


class Wall(NamedTuple):
    """The axis lies between `offset + sign * (the sum of the others)` and `far`."""

    axis: int
    others: tuple[int, ...]
    sign: float
    offset: float
    far: float

    @property
    def domain(self) -> Domain:
        return Domain(0.0, 1.0 if math.isfinite(self.far) else math.inf)

    def near_and_span(self, x: Floats) -> tuple[Floats, Floats]:
        near = self.offset + self.sign * x[list(self.others)].sum(axis=0)
        return near, self.far - near if math.isfinite(self.far) else np.sign(self.far + 0 * near)


def places(walls: Sequence[Wall], x: Floats) -> tuple[Floats, Floats | float]:
    """With each walled axis as its distance from the wall; and the log of the Jacobian."""
    moved, log_slopes = x.copy() if walls else x, np.zeros(x.shape[1])
    for wall in walls:
        near, span = wall.near_and_span(x)
        # Shares that sum to 1 may pass the wall by their rounding.
        slack = ROUNDING * abs(wall.offset)
        span = np.where(abs(span) > slack, span, np.copysign(slack, wall.far - wall.offset))
        gaps = np.where(abs(x[wall.axis] - near) < slack, 0, x[wall.axis] - near)
        moved[wall.axis] = gaps / span
        log_slopes -= np.log(abs(span))
    return moved, log_slopes


def values_at(walls: Sequence[Wall], x: Floats) -> Floats:
    """The inverse of `places`, which overwrites its argument."""
    for wall in walls:
        near, span = wall.near_and_span(x)
        x[wall.axis] = near + span * x[wall.axis]
    return x


def walls_of(domains: list[Domain], x: Floats, simplices: list[list[int]]) -> tuple[Wall, ...]:
    """`simplices` lists the groups of axes that are positive and sum to less than 1."""
    walls = {
        axis: Wall(axis, tuple(group[:k]), -1.0, 1.0, 0.0)
        for group in simplices
        for k, axis in enumerate(group)
        if k > 0
    }
    for axis in range(1, len(x)):
        before, own = domains[axis - 1 : axis + 1]
        if axis in walls or any(d.is_discrete or d.is_periodic for d in (before, own)):
            continue
        rises = x[axis] - x[axis - 1]
        is_rising = (rises >= 0).all() and own.low <= before.low and own.high >= before.high
        is_falling = (rises <= 0).all() and own.high >= before.high and own.low <= before.low
        if (is_rising or is_falling) and is_pressed(abs(rises)):
            walls[axis] = Wall(axis, (axis - 1,), 1.0, 0.0, own.high if is_rising else own.low)
    return tuple(sorted(walls.values()))


def is_pressed(gaps: Floats) -> bool:
    """Whether the draws come so thickly up to zero that some would have passed it by chance."""
    below, above = np.quantile(gaps, [0.16, 0.84])
    return bool((gaps < NEAR * (above - below) / 2).sum() >= LEAST_NEAR)
