"""The paper's method, slow and obvious: a list of exact cells, and no heaps or tree."""

import itertools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from defer._core.grid import finest_level

# A comparison this close may go either way.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Cell:
    """A box of the unit cube, whose side along an axis is 3 ** -level."""

    centre: tuple[Fraction, ...]
    levels: tuple[int, ...]
    finest: tuple[int, ...]  # the levels at the resolution of floats
    log_density: float

    @cached_property
    def middle(self):
        return np.array(self.centre, float)

    @cached_property
    def sides(self):
        return 3.0 ** -np.array(self.levels)

    @cached_property
    def depth(self):
        return sum(self.levels)

    @cached_property
    def long_axes(self):
        """The longest sides, among those that floats can still cut."""
        free = [axis for axis, level in enumerate(self.levels) if level < self.finest[axis]]
        coarsest = min((self.levels[axis] for axis in free), default=None)
        return [axis for axis in free if self.levels[axis] == coarsest]

    @cached_property
    def diameter(self):
        """An axis drops out once the others are cut finer than it can be."""
        coarsest, axes = self.levels[self.long_axes[0]], zip(self.levels, self.finest, strict=True)
        return math.hypot(*(3.0**-level for level, finest in axes if finest > coarsest))

    def shifted_centre(self, axis, side):
        centre = list(self.centre)
        centre[axis] += Fraction(side, 3 ** (self.levels[axis] + 1))
        return tuple(centre)


class Oracle:
    """Cells are numbered as they are evaluated, and a middle child keeps its parent's number."""

    def __init__(self, bounds, log_density):
        self.lower, self.upper = np.array(bounds, float).T
        finest = tuple(finest_level(low, high) for low, high in bounds)
        self.log_density = log_density
        centre = (Fraction(1, 2),) * len(bounds)
        self.cells = [Cell(centre, (0,) * len(bounds), finest, self.evaluate([centre])[0])]

    def to_user(self, unit_points):
        return self.lower + (self.upper - self.lower) * np.array(unit_points, float)

    def evaluate(self, unit_points):
        return self.log_density(self.to_user(unit_points))

    def child_centres(self, number):
        cell = self.cells[number]
        return [cell.shifted_centre(axis, side) for axis in cell.long_axes for side in (-1, 1)]

    def divide(self, number):
        middle = self.cells[number]
        axes = middle.long_axes
        values = dict(
            zip(axes, self.evaluate(self.child_centres(number)).reshape(-1, 2), strict=True)
        )
        children = {}
        for axis in sorted(axes, key=lambda axis: -max(values[axis])):
            levels = tuple(level + (i == axis) for i, level in enumerate(middle.levels))
            children[axis] = [
                Cell(middle.shifted_centre(axis, side), levels, middle.finest, value)
                for side, value in zip((-1, 1), values[axis], strict=True)
            ]
            middle = replace(middle, levels=levels)
        self.cells[number] = middle
        self.cells += [child for axis in axes for child in children[axis]]

    def log_masses(self):
        return np.array([cell.log_density - cell.depth * math.log(3) for cell in self.cells])

    def log_average_mass(self):
        return np.logaddexp.reduce(self.log_masses()) - math.log(len(self.cells) + 1)

    def log_z(self):
        return np.logaddexp.reduce(self.log_masses()) + np.log(self.upper - self.lower).sum()

    def divisible(self):
        return [number for number, cell in enumerate(self.cells) if cell.long_axes]

    def criterion_1(self, beta, slack, taken=()):
        """The cells that meet the paper's two inequalities for some rate of change K > 0.

        Cells of one depth differ in mass alone, so only the heaviest, and of equals the oldest, can
        qualify. It is tried against every other cell, with its own mass times 1 + `slack`.
        """
        numbers = [number for number in self.divisible() if number not in taken]
        if not numbers:
            return set()
        cells = [self.cells[number] for number in numbers]
        depths = np.array([cell.depth for cell in cells])
        values = np.array([cell.log_density for cell in cells])
        x = 3.0**-depths * np.array([cell.diameter for cell in cells]) / 2
        log_masses = self.log_masses()[numbers]
        unit = log_masses.max() if log_masses.max() > -np.inf else 0
        y = np.exp(log_masses - unit)
        least = beta * math.exp(min(self.log_average_mass() - unit, 600))

        chosen = set()
        for depth in set(depths):
            peers = np.flatnonzero(depths == depth)
            k = peers[np.argmax(values[peers])]
            mass, larger, smaller = y[k] * (1 + slack), depths < depth, depths > depth
            highest_rate = ((mass - y[larger]) / (x[larger] - x[k])).min(initial=np.inf)
            lowest_rate = ((y[smaller] - mass) / (x[k] - x[smaller])).max(initial=0)
            is_highest = highest_rate > 0 and highest_rate >= lowest_rate
            if is_highest and mass + highest_rate * x[k] >= least:
                chosen.add(numbers[k])
        return chosen

    def heaviest(self, n):
        """The `n` heaviest cells that have mass and can be divided, heaviest first."""
        log_masses = self.log_masses()
        with_mass = [number for number in self.divisible() if log_masses[number] > -np.inf]
        return sorted(with_mass, key=lambda number: -log_masses[number])[:n]

    def representers(self, criteria, rng):
        """The points of CR2 and CR3, made from the same uniform draws as the core's."""
        n_dim = len(self.lower)
        log_masses, log_least = (
            self.log_masses(),
            math.log(criteria.alpha) + self.log_average_mass(),
        )
        high = [
            self.cells[number]
            for number in self.heaviest(criteria.n_high or min(5, n_dim))
            if log_masses[number] >= log_least
        ]
        points = []
        if criteria.linear:
            for members in range(2 ** len(high)):
                centres = [cell.middle for i, cell in enumerate(high) if members >> i & 1]
                if len(centres) >= 2:
                    points += subspace_points(np.array(centres), criteria.n_linear, rng)
        if criteria.balls:
            n_ball = n_dim if criteria.n_ball is None else criteria.n_ball
            for cell, _ in itertools.product(high, range(n_ball)):
                radius = criteria.phi * cell.diameter / 2
                points.append(cell.middle + radius * unit_ball_point(n_dim, rng))
        return 1 - np.abs(1 - np.reshape(points, (-1, n_dim)) % 2)

    def touching(self, unit_points):
        """By point and cell, whether the point is in the cell or on its faces."""
        middles = np.array([cell.middle for cell in self.cells])
        sides = np.array([cell.sides for cell in self.cells])
        return (np.abs(unit_points[:, None] - middles) <= sides / 2 + 1e-13).all(axis=-1)


def subspace_points(centres, n_random, rng):
    nearest = np.argmin(np.cumsum((centres - 0.5) ** 2, axis=1)[:, -1])
    differences = np.delete(centres, nearest, axis=0) - centres[nearest]
    if np.linalg.matrix_rank(differences, rtol=1e-9) < len(differences):
        return []
    basis, triangle = np.linalg.qr(differences.T)
    basis *= np.sign(np.diag(triangle))
    coordinates = rng.uniform(-1, 1, (n_random, len(differences)))
    return [centres.mean(axis=0), *(centres[nearest] + coordinates @ basis.T)]


def unit_ball_point(n_dim, rng):
    normal = []
    while len(normal) < n_dim:
        pair = rng.uniform(-1, 1, 2)
        if pair @ pair < 1:
            normal.extend(pair * math.sqrt(-2 * math.log(pair @ pair) / (pair @ pair)))
    direction = np.array(normal[:n_dim])
    return direction / np.linalg.norm(direction) * rng.random() ** (1 / n_dim)


def scan(cells, bounds, points):
    """The log density at each point, by trying every cell. The box's upper faces belong to it."""
    below_top = (points[:, None] < cells.upper) | (
        (points[:, None] == cells.upper) & (cells.upper == bounds[:, 1])
    )
    inside = ((points[:, None] >= cells.lower) & below_top).all(axis=-1)
    assert (inside.sum(axis=1) <= 1).all()
    return np.where(inside, cells.log_density, -np.inf).max(axis=1)
