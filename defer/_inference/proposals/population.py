"""Particles that follow q^(1 - beta) p^beta, where q is a fit or the prior.

Particle i lives on island i mod N_SEQUENCES, and is resampled within it. So each island's mean
weight is an estimate of its own. The islands share only the sizes and the shapes of their moves.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, log_sum
from ..._families.base import triangular
from ..._files.stored import Stored
from ..ledger import N_SEQUENCES
from .fitted import Fitted
from .latent_moves import LatentMoves

# The kinds of move: by the difference of two particles, along one axis or a few; within the
# population's normal; within the fit, in its own coordinates; and to a fresh draw of the fit.
ONE_AXIS, FEW_AXES, NORMAL, LATENT, HOP = range(N_KINDS := 5)
N_FEW_AXES = 3
BEST_ACCEPTANCE, LEAST_KIND_SHARE = 0.28, 0.04
# An island is resampled once its effective size is below this share.
LEAST_EVENNESS = 0.7


class Trials(NamedTuple):
    scores: Floats  # (D, m), for the first m particles
    kinds: NDArray[np.int64]
    log_returns: Floats  # how much likelier the way back is, for the kinds that need no fit


class Found(NamedTuple):
    """Points, with their rows in the ledger and their values."""

    scores: Floats
    rows: NDArray[np.int64]
    values: Floats


@dataclass(frozen=True, eq=False)
class Population(Stored):
    start: Fitted | None
    beta: float
    scores: Floats  # (D, n)
    rows: NDArray[np.int64]  # of the ledger
    log_starts: Floats  # log q, relative to the prior
    log_ratios: Floats  # log p / q
    log_weights: Floats
    strides: Floats  # by kind of move
    travels: Floats  # by kind, the mean square of its late moves' lengths

    @classmethod
    def at(cls, start: Fitted | None, found: Found) -> Self:
        """The points must be draws of q."""
        log_starts, log_ratios = compared(None if start is None else LatentMoves(start), found)
        strides = np.array([1, 0.3, 0.5, 0.5, 1])
        columns = found.scores, found.rows, log_starts, log_ratios, np.zeros(len(found.rows))
        return cls(start, 0.0, *columns, strides, np.ones(N_KINDS))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _moves(self) -> LatentMoves | None:
        return None if self.start is None else LatentMoves(self.start)

    @property
    def log_evidences(self) -> Floats:
        """By island."""
        log_weights = self.log_weights.reshape(-1, N_SEQUENCES)
        return np.asarray(logsumexp(log_weights, axis=0) - math.log(len(log_weights)))

    @property
    def n_independent(self) -> float:
        """As many independent draws would make the islands' means agree as well as they do."""
        is_alive = self.log_evidences > -math.inf
        if is_alive.sum() < 2:
            return 0.0
        traits = np.vstack([self.scores, self.log_ratios])
        traits = traits.reshape(len(traits), -1, N_SEQUENCES)[..., is_alive]
        traits = traits[np.ptp(traits, axis=(1, 2)) > 0]
        shares = traits.mean(axis=1).var(axis=1, ddof=1) / traits.var(axis=(1, 2))
        return float(is_alive.sum() * len(shares) / (shares.sum() + 1e-300))

    def beta_after(self, length: float) -> float:
        """Where the log weights will have spread by about so much more."""
        is_alive = self.log_weights + self.log_ratios > -math.inf
        if not is_alive.any():
            return 1.0
        log_ratios = self.log_ratios[is_alive] - self.log_ratios[is_alive].max()
        least = len(log_ratios) * math.exp(-(length**2))
        low, high = math.log(1e-300), math.log(1 - self.beta)
        if effective_size(math.exp(high) * log_ratios) >= least:
            return 1.0
        for _ in range(16):
            is_even = effective_size(math.exp(middle := (low + high) / 2) * log_ratios) >= least
            low, high = (middle, high) if is_even else (low, middle)
        return min(self.beta + math.exp(high), 1.0)

    def raised_to(self, beta: float, rng: np.random.Generator) -> Self:
        """At beta = 1, the weights within each island are made equal."""
        if beta <= self.beta:
            return self
        log_weights = self.log_weights + (beta - self.beta) * self.log_ratios
        picks = np.arange(len(self))
        for island in range(N_SEQUENCES):
            own, members = log_weights[island::N_SEQUENCES], picks[island::N_SEQUENCES]
            size = effective_size(own)
            if size > 0 and (beta == 1 or size < LEAST_EVENNESS * len(own)):
                edges = np.cumsum(np.exp(own - own.max()))
                places = (rng.permutation(len(own)) + rng.random()) * (edges[-1] / len(own))
                members[:] = members[np.searchsorted(edges[:-1], places, side="right")]
                own[:] = log_sum(own) - math.log(len(own))
        return replace(
            self,
            beta=beta,
            scores=self.scores[:, picks],
            rows=self.rows[picks],
            log_starts=self.log_starts[picks],
            log_ratios=self.log_ratios[picks],
            log_weights=log_weights,
        )

    def trials(self, n: int, rng: np.random.Generator) -> Trials:
        """Each kind of move is tried as often as it has lately carried particles far."""
        n_dim, travels = len(self.scores), self.travels[: LATENT if self._moves is None else None]
        shares = (travels + 1e-300) / (travels + 1e-300).sum() + LEAST_KIND_SHARE
        kinds = rng.choice(len(shares), n, p=shares / shares.sum())
        # Strides vary, since no one length suits both the neck of a funnel and its mouth.
        strides = self.strides[kinds] * np.exp(0.8 * rng.standard_normal(n))
        is_moved = rng.random((n_dim, n)) < (kinds == FEW_AXES) * (N_FEW_AXES - 1) / n_dim
        is_moved[rng.integers(n_dim, size=n), np.arange(n)] = True
        first, second = self.scores[:, rng.integers(len(self), size=(2, n))].swapaxes(0, 1)
        # Copies of one particle have no difference.
        blur = 1e-6 * self.scores.std(axis=1, keepdims=True) * rng.standard_normal((n_dim, n))
        scores = self.scores[:, :n] + is_moved * strides * (first - second + blur)
        log_returns = np.zeros(n)
        for half in range(2):  # a normal that was fitted to a particle would hold it fast
            own = np.flatnonzero((kinds == NORMAL) & (np.arange(n) % 2 == half))
            scores[:, own], log_returns[own] = within_normal(
                self.scores[:, own], self.scores[:, 1 - half :: 2], strides[own].clip(max=1), rng
            )
        if self._moves is not None:
            own = np.flatnonzero(kinds == LATENT)
            scores[:, own] = self._moves.moved(self.scores[:, own], strides[own].clip(max=1), rng)
            scores[:, kinds == HOP] = self._moves.draw(int((kinds == HOP).sum()), rng)
        return Trials(scores, kinds, log_returns)

    def after(self, trials: Trials, found: Found, rng: np.random.Generator) -> Self:
        """The rule of Metropolis and Hastings, for the trials and their values."""
        kinds, n = trials.kinds, len(trials.kinds)
        log_starts, log_ratios = compared(self._moves, found)
        squares = np.square(found.scores).sum(axis=0) - np.square(self.scores[:, :n]).sum(axis=0)
        gains = np.where(kinds < LATENT, log_starts - self.log_starts[:n] - squares / 2, 0)
        gains += trials.log_returns + self.beta * (log_ratios - self.log_ratios[:n])
        moving = np.flatnonzero(gains > -rng.exponential(size=n))

        steps = (found.scores[:, moving] - self.scores[:, moving]).T / self.scores.std(axis=1)
        n_tried = np.maximum(np.bincount(kinds, minlength=N_KINDS), 1)
        travels = np.bincount(kinds[moving], np.nan_to_num(steps**2).sum(axis=1), N_KINDS) / n_tried
        excess = np.bincount(kinds[moving], minlength=N_KINDS) / n_tried - BEST_ACCEPTANCE
        state = {}
        for name, new in zip(
            ("scores", "rows", "log_starts", "log_ratios"),
            (found.scores, found.rows, log_starts, log_ratios),
            strict=True,
        ):
            state[name] = getattr(self, name).copy()
            state[name][..., moving] = new[..., moving]
        return replace(
            self,
            strides=np.minimum(self.strides * np.exp(1.5 * excess), 2),
            travels=0.7 * self.travels + 0.3 * travels,
            **state,
        )


def within_normal(
    scores: Floats, others: Floats, strides: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Crank-Nicolson steps in the others' normal, and how much less dense it is at their ends."""
    mean = others.mean(axis=1, keepdims=True)
    scale = triangular((others - mean)[None] / math.sqrt(others.shape[1]))[0]
    before = np.linalg.solve(scale, scores - mean)
    after = np.sqrt(1 - strides**2) * before + strides * rng.standard_normal(scores.shape)
    return mean + scale @ after, (np.square(after) - np.square(before)).sum(axis=0) / 2


def drawn(start: Fitted | None, n_dim: int, n: int, rng: np.random.Generator) -> Floats:
    return rng.standard_normal((n_dim, n)) if start is None else LatentMoves(start).draw(n, rng)


def compared(moves: LatentMoves | None, found: Found) -> tuple[Floats, Floats]:
    """Gives log q, and log p / q."""
    log_starts = np.zeros(len(found.rows)) if moves is None else moves.log_density(found.scores)
    log_ratios = found.values - log_starts
    return log_starts, np.where(np.isfinite(log_ratios), log_ratios, -np.inf)
