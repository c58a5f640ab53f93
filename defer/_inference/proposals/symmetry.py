"""Copies of a mode that come from relabelling or mirroring parameters.

A model with k exchangeable components has k! copies of every mode, and a search finds only some of
them. So the usual symmetries are tried wherever they would carry the posterior to a place that the
proposal leaves bare. The proposal is then averaged over those that hold. That is a valid proposal
even if one of them held by chance.

A symmetry is a row of D indices into the normal scores followed by their negatives.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..weights import evenly_picked
from .pool import Pool
from .space import Points

Symmetries = NDArray[np.int64]

N_TRIAL_DRAWS = 256
WITNESSES = slice(7, None, 16)
# A symmetry is tried if it takes a draw to where even the fit's tails are this many e-folds lower.
LOG_BARE_RATIO = 7
SAME_LOG_LIKELIHOOD = 1e-3
# Each copy costs a density of the proposal at every draw. Five components have this many.
MAX_COPIES = 120


@dataclass(frozen=True, eq=False)
class SymmetrySearch:
    log_tails: Callable[[Points], Floats]  # the density of the fit, with heavy tails
    scores: Floats  # of a few posterior draws
    log_likelihoods: Floats
    candidates: Symmetries  # not yet refuted
    group: Symmetries
    is_too_large: bool = False  # a symmetry held, but would have made too many copies

    @classmethod
    def start(
        cls, log_tails: Callable[[Points], Floats], pool: Pool, group: Symmetries | None
    ) -> Self:
        """The pool must have mass."""
        rows, n_dim = evenly_picked(pool.log_weights(), N_TRIAL_DRAWS), len(pool.scores)
        draws = pool.scores[:, rows], pool.log_likelihoods[rows]
        known = np.arange(n_dim)[None] if group is None else group
        return cls(log_tails, *draws, usual_symmetries(n_dim), known)

    @cached_property
    def trials(self) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The candidates that lead somewhere bare, and for each a draw that shows it."""
        moved = images(self.scores, self.candidates)
        log_ratios = self._log_fit(moved).reshape(-1, N_TRIAL_DRAWS) - self._log_fit(self.scores)
        tried = np.flatnonzero(log_ratios.min(axis=1) < -LOG_BARE_RATIO)
        return tried, log_ratios[tried].argmin(axis=1)

    def points(self) -> Points:
        tried, draws = self.trials
        moved = images(self.scores, self.candidates[tried])
        return Points(moved[:, np.arange(len(tried)) * N_TRIAL_DRAWS + draws])

    def sifted(self, log_likelihoods: Floats) -> tuple[Self, Symmetries | None]:
        """Take the values at `points()`. Only one symmetry goes on, as it may imply the others."""
        tried, draws = self.trials
        holds = np.abs(log_likelihoods - self.log_likelihoods[draws]) < SAME_LOG_LIKELIHOOD
        rest = np.delete(self.candidates, [*tried[~holds], *tried[holds][:1]], axis=0)
        return replace(self, candidates=rest), self.candidates[
            tried[holds][0]
        ] if holds.any() else None

    def witnesses(self, symmetry: Symmetries) -> Points:
        """On steps and plateaus, one equal value says little."""
        return Points(images(self.scores[:, WITNESSES], symmetry[None]))

    def confirmed(self, symmetry: Symmetries, log_likelihoods: Floats) -> Self:
        """Take the values at its `witnesses`."""
        if not (
            np.abs(log_likelihoods - self.log_likelihoods[WITNESSES]) < SAME_LOG_LIKELIHOOD
        ).all():
            return self
        group = generated(self.group, symmetry)
        if len(group) > MAX_COPIES:
            return replace(self, candidates=self.candidates[:0], is_too_large=True)
        return replace(self, group=group)

    def _log_fit(self, scores: Floats) -> Floats:
        """The highest, over the group's images, of the fit with its tails."""
        copies = (Points(images(scores, row[None])) for row in self.group)
        return np.asarray(reduce(np.maximum, map(self.log_tails, copies)))


def images(scores: Floats, symmetries: Symmetries) -> Floats:
    """All the points under the first symmetry, then all under the second, and so on."""
    return np.concatenate([scores, -scores])[symmetries.T].reshape(len(scores), -1)


def random_images(scores: Floats, group: Symmetries, rng: np.random.Generator) -> Floats:
    """Each point under one symmetry, with all used about equally often."""
    choices = (rng.permutation(scores.shape[1]) + rng.integers(len(group))) % len(group)
    return np.take_along_axis(np.concatenate([scores, -scores]), group[choices].T, axis=0)


def usual_symmetries(n_dim: int) -> Symmetries:
    """Mirroring one axis or all, and swapping neighbouring components of a model.

    A component's parameters stand together, as in (a1, b1, a2, b2), or evenly apart, as in
    (a1, a2, b1, b2).
    """
    axes = np.arange(n_dim)
    rows = [*(axes + n_dim * np.eye(n_dim, dtype=int)), axes + n_dim]
    for first, size, spacing in product(axes, range(1, n_dim // 2 + 1), range(1, n_dim // 2 + 1)):
        one = first + spacing * np.arange(size)
        other = one + (size if spacing == 1 else 1)
        if other[-1] < n_dim:
            rows.append(row := axes.copy())
            row[one], row[other] = other, one
    return np.unique(rows, axis=0).astype(np.int64)


def generated(group: Symmetries, newcomer: Symmetries) -> Symmetries:
    """The group that both generate, or more than MAX_COPIES members of it."""
    n_dim, members = len(newcomer), np.vstack([group, newcomer])
    while len(members) <= MAX_COPIES:
        with_negatives = np.hstack([members, (members + n_dim) % (2 * n_dim)])
        products = np.unique(with_negatives[:, members].reshape(-1, n_dim), axis=0)
        if len(products) == len(members):
            break
        members = products
    return members
