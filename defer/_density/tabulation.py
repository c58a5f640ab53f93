"""A smooth density of a few axes as cells, fine where it has mass and varies, and never empty."""

import math

import numpy as np

from .._basics.typing import Floats
from .._core.tree import Tree, tree_from_arrays
from .._families.base import log_normal
from .._partition.histogram import LEAF, framed, tree_of
from .model import Model

N_CELLS = {1: 3000, 2: 40_000, 3: 80_000}  # by dimension
N_DRAWS = 2**17  # to find the ridges that are too thin for a cell's own probes
MARGIN = 2.5  # beyond the furthest of them, in the coordinates' units of about one deviation
# Below 1, light cells are divided more than their mass alone would earn, which keeps tails smooth.
MASS_POWER = 0.4
SPLIT_SHARE, MOST_ROUNDS = 0.3, 200
LEAST_LOG_DENSITY = -1e6


@np.errstate(all="ignore")
def tabulated(model: Model, whole: Floats | None = None) -> Tree:
    """Over a box around its mass; with `whole`, `(D, 2)`, framed by empty cells out to that.

    Its axes must be continuous, with no wall and no period, so that a box in its coordinates is a
    box in the parameters.
    """
    cells = Cells(model)
    for _ in range(MOST_ROUNDS):
        if (n := len(cells.leaves)) >= N_CELLS[model.family.n_dim] or not cells.urgency.any():
            break
        cells.divide(math.ceil(SPLIT_SHARE * n))
    tree = cells.tree()
    if whole is None:
        return tree
    low, high, axes, values = tree.to_arrays()
    lower, upper = whole.T.copy()
    nodes = iter([(axes.tolist(), values.tolist())])
    return tree_of(lower, upper, framed(nodes, low, high, lower, upper))


class Cells:
    """A binary tree, grown in the model's coordinates. The arrays have a column for each leaf."""

    def __init__(self, model: Model) -> None:
        self._model, rng, n_dim = model, np.random.default_rng(0), model.family.n_dim
        self._draws = model.family.draw(rng.standard_normal((n_dim, N_DRAWS)), rng.random(N_DRAWS))
        self._owners = np.zeros(N_DRAWS, np.intp)  # by draw, its leaf's node
        reach = np.column_stack(
            [self._draws.min(axis=1) - MARGIN, self._draws.max(axis=1) + MARGIN]
        )
        ends, bounds = model.coordinates.inverse(reach), model.parameters.bounds
        is_at_edge = abs(ends - bounds) < 1e-4 * np.diff(ends)
        self._box = np.where(is_at_edge, bounds, ends)
        # Lower and upper corners, in the coordinates and then in the parameters.
        self._corners = np.array([*reach.T, *self._box.T])[:, :, None]
        self.leaves = np.zeros(1, np.intp)
        self._n_nodes, self._splits = 1, list[tuple[np.ndarray, ...]]()
        self._log_masses, self.urgency, self._axes = self._probed(self._corners, np.ones(1))

    def divide(self, n: int) -> None:
        chosen = np.argsort(-self.urgency, kind="stable")[: min(n, np.count_nonzero(self.urgency))]
        axes, parents, places = self._axes[chosen], self.leaves[chosen], np.arange(len(chosen))
        lower, upper = self._corners[:, :, chosen], self._corners[:, :, chosen]
        middles = lower[:2].mean(axis=0)
        middle, cuts = middles[axes, places], self._model.coordinates.inverse(middles)[axes, places]
        lower[1, axes, places] = upper[0, axes, places] = middle
        lower[3, axes, places] = upper[2, axes, places] = cuts
        children = self._n_nodes + np.arange(2 * len(chosen))
        self._splits.append((parents, axes, cuts, children))

        place_of = np.full(self._n_nodes, -1)
        place_of[parents] = places
        moving = np.flatnonzero(place_of[self._owners] >= 0)
        own = place_of[self._owners[moving]]
        own += len(chosen) * (self._draws[axes[own], moving] >= middle[own])
        self._owners[moving], self._n_nodes = children[own], self._n_nodes + len(children)

        corners = np.concatenate([lower, upper], axis=2)
        probed = self._probed(corners, np.bincount(own, minlength=len(children)) / N_DRAWS)
        old = self._corners, self.leaves, self._log_masses, self.urgency, self._axes
        self._corners, self.leaves, self._log_masses, self.urgency, self._axes = (
            np.concatenate([np.delete(before, chosen, axis=-1), new], axis=-1)
            for before, new in zip(old, (corners, children, *probed), strict=True)
        )

    def tree(self) -> Tree:
        sizes, places = np.ones(self._n_nodes, np.intp), np.zeros(self._n_nodes, np.intp)
        for parents, _, _, children in reversed(self._splits):
            sizes[parents] += sizes[children].reshape(2, -1).sum(axis=0)
        axes, values = np.full(self._n_nodes, LEAF, np.int8), np.empty(self._n_nodes)
        for parents, own_axes, cuts, children in self._splits:
            lower, upper = children.reshape(2, -1)
            places[lower] = places[parents] + 1
            places[upper] = places[lower] + sizes[lower]
            axes[places[parents]], values[places[parents]] = own_axes, cuts
        log_volumes = np.log(self._corners[3] - self._corners[2]).sum(axis=0)
        log_shares = self._log_masses - np.logaddexp.reduce(self._log_masses)
        values[places[self.leaves]] = self._model.log_z + (log_shares - log_volumes)
        lower, upper = self._box.T.copy()
        return tree_from_arrays(lower, upper, axes, values)

    def _levels(self, points: Floats) -> Floats:
        """The fit's log density. Beyond an edge's image, too few draws lie to show it falling."""
        log_density = self._model.family.log_density
        levels, held = log_density(points), points.clip(*self._model.coordinates.edge_images)
        if (is_beyond := (held != points).any(axis=0)).any():
            points, held = points[:, is_beyond], held[:, is_beyond]
            flat = log_density(held) + log_normal(points) - log_normal(held)
            levels[is_beyond] = np.fmax(levels[is_beyond], flat)
        return levels

    def _probed(self, corners: Floats, drawn_shares: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """Each cell's log mass, how much it needs dividing, and along which axis."""
        n_dim, n = corners.shape[1:]
        middles, sides = corners[:2].mean(axis=0), corners[1] - corners[0]
        # The mean over these probes is exact for a quadratic.
        steps = math.sqrt(n_dim / 12) * np.hstack(
            [np.eye(n_dim), -np.eye(n_dim), np.zeros((n_dim, 1))]
        )
        probes = (middles[:, None] + steps[:, :, None] * sides[:, None]).reshape(n_dim, -1)
        coordinates = self._model.coordinates
        levels = np.fmax(self._levels(probes), LEAST_LOG_DENSITY).reshape(-1, n)
        log_slopes = coordinates.forward(coordinates.inverse(probes))[1].reshape(-1, n)
        changes = np.zeros((n_dim, n))
        for each in levels, np.nan_to_num(levels + log_slopes, neginf=LEAST_LOG_DENSITY):
            above, below = each[:-1].reshape(2, n_dim, n) - each[-1]
            changes = np.maximum(changes, abs(above - below) + 2 * abs(above + below))
        # The probes' error in the cell's volume cancels, so that a flat density comes out flat.
        log_volumes = np.log(corners[3] - corners[2]).sum(axis=0)
        log_sides = np.nan_to_num(log_volumes - np.logaddexp.reduce(-log_slopes[:-1]))
        log_masses = np.logaddexp.reduce(levels[:-1]) + log_sides
        is_rough = changes.max(axis=0) > 3
        log_drawn = np.log(drawn_shares)
        log_masses = np.where(is_rough, np.minimum(log_masses, -math.log(N_DRAWS)), log_masses)
        log_masses = np.where(is_rough, np.maximum(log_masses, log_drawn), log_masses)
        cuts = coordinates.inverse(middles)
        changes *= (corners[2] < cuts) & (cuts < corners[3])
        weights = np.exp(MASS_POWER * np.maximum(log_masses, log_drawn - 1))
        return log_masses, weights * np.minimum(changes.max(axis=0), 3), changes.argmax(axis=0)
