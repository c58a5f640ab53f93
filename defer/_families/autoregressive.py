"""One density for very many modes: each axis, given those before it, is a mixture.

A small network gives each mixture's shares, centres and widths. So K logistics an axis can hold
K ** D modes, and what is learnt of one mode serves all that are like it. The mixtures' quantiles
make it an invertible map, as a flow is. Points are columns.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from .._basics.typing import Flags, Floats
from .._core.logistics import N_LOGISTICS, log_odds, quantiles
from .._files.container import Record
from .._files.stored import Stored
from .base import Family, compact, finite_array, log_normal

N_HIDDEN_LAYERS = 2
# In log units, the range of a width, and the most that a share may lie below the largest.
LOG_WIDTHS, LOG_LEAST_SHARE = (-12, 4), -30
BLUR = 0.15
# Points that are mapped together, so that the units' values stay in the cache.
CHUNK = 512


@dataclass(frozen=True, eq=False)
class Autoregressive(Stored, Family):
    """A layer's inputs are a one, the standardised axes, and the units of the layer before."""

    kind = "autoregressive"

    origin: Floats
    spreads: Floats
    hidden: tuple[Floats, ...]
    output: Floats  # (D, 3, K, inputs): log shares, centres and log widths
    degrees: NDArray[np.int64]  # by unit of any layer, ascending: how many axes it sees
    blur: float = 0.0  # widens every logistic, and evens out their shares

    @classmethod
    def broad(cls, n_dim: int, scale: float, rng: np.random.Generator) -> Self:
        """Much like a normal about zero with this standard deviation."""
        n_units = 40 + 3 * n_dim
        degrees = np.ceil((n_dim - 1) * (np.arange(n_units) + 0.5) / n_units).astype(np.int64)
        hidden = []
        for ranks in input_ranks(n_dim, degrees)[:-1]:
            is_seen = degrees[:, None] >= ranks
            scales = is_seen / np.sqrt(is_seen.sum(axis=1, keepdims=True))
            hidden.append(scales * rng.standard_normal(is_seen.shape))
        # Each first unit begins as a step somewhere along the last axis that it sees.
        hidden[0] *= 0.7
        hidden[0][np.arange(n_units), degrees] = rng.choice([-1.5, 1.5], n_units)
        hidden[0][:, 0] = rng.standard_normal(n_units)
        output = np.zeros((n_dim, 3, N_LOGISTICS, 1 + n_dim + n_units))
        output[:, 1, :, 0], output[:, 2, :, 0] = np.linspace(-1, 1, N_LOGISTICS), math.log(0.4)
        return cls(np.zeros(n_dim), np.full(n_dim, scale), tuple(hidden), output, degrees)

    @property
    def n_dim(self) -> int:
        return len(self.origin)

    def log_densities(self, points: Floats) -> tuple[Floats, Floats]:
        """The wide form is blurred around every mode. Wider z would stretch only the outermost."""
        return self.log_density(points), replace(self, blur=BLUR).log_density(points)

    def draw_both(self, z: Floats, choices: Floats, is_wide: Flags, rng: Generator) -> Floats:
        points = np.empty(z.shape)
        for form, rows in (self, ~is_wide), (replace(self, blur=BLUR), is_wide):
            points[:, rows] = form.inverse(z[:, rows])
        return points

    def standardised(self, coordinates: Floats) -> Floats:
        return (coordinates - self.origin[:, None]) / self.spreads[:, None]

    def recentred(self, origin: Floats, spreads: Floats) -> Self:
        """The same density, whose axes are standardised by these."""
        shifts, ratios = (origin - self.origin) / self.spreads, spreads / self.spreads
        *hidden, output = layers = [each.copy() for each in (*self.hidden, self.output)]
        for layer in layers:
            layer[..., 0] += layer[..., 1 : 1 + len(origin)] @ shifts
            layer[..., 1 : 1 + len(origin)] *= ratios
        output[:, 1, :, 0] -= shifts[:, None]
        output[:, 1] /= ratios[:, None, None]
        output[:, 2, :, 0] -= np.log(ratios)[:, None]
        return replace(self, origin=origin, spreads=spreads, hidden=tuple(hidden), output=output)

    def forward(self, coordinates: Floats) -> tuple[Floats, Floats]:
        from scipy.special import log_expit, ndtri_exp

        odds, log_density = self._log_odds(coordinates)
        z = np.copysign(ndtri_exp(log_expit(-abs(odds))), odds)
        return z, log_normal(z) - log_density

    def log_density(self, points: Floats) -> Floats:
        return self._log_odds(points)[1]

    def _log_odds(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """Of each axis given those before it; and the log density."""
        axes = self.standardised(coordinates)
        odds, log_densities = np.empty((2, *axes.shape))
        for start in range(0, axes.shape[1], CHUNK):
            chunk = slice(start, start + CHUNK)
            inputs = known = np.pad(axes[:, chunk], ((1, 0), (0, 0)), constant_values=1)
            for layer in self.hidden:
                inputs = np.vstack([known, squashed(layer @ inputs)])
            outputs = self.output.reshape(-1, len(inputs)) @ inputs
            by_kind = outputs.reshape(self.n_dim, 3 * N_LOGISTICS, -1).transpose(1, 0, 2)
            logistics = self._logistics(by_kind.reshape(3, N_LOGISTICS, -1))
            found = log_odds(axes[:, chunk].ravel(), *logistics)
            odds[:, chunk], log_densities[:, chunk] = np.reshape(found, (2, self.n_dim, -1))
        return odds, log_densities.sum(axis=0) - np.log(self.spreads).sum()

    def inverse(self, latent: Floats) -> Floats:
        from scipy.special import log_ndtr

        odds = log_ndtr(latent) - log_ndtr(-latent)
        chunks = np.split(odds, range(4 * CHUNK, odds.shape[1], 4 * CHUNK), axis=1)
        axes = np.hstack([self._axes_at(chunk) for chunk in chunks])
        return self.origin[:, None] + self.spreads[:, None] * axes

    def _axes_at(self, odds: Floats) -> Floats:
        n_dim = len(odds)
        inputs = [np.zeros((each.shape[-1], odds.shape[1])) for each in (*self.hidden, self.output)]
        ends, known = np.searchsorted(self.degrees, np.arange(n_dim + 1)), np.ones(odds.shape[1])
        for axis in range(n_dim):
            for each in inputs:
                each[axis] = known
            new, n_seen = slice(ends[axis], ends[axis + 1]), 1 + n_dim + ends[axis + 1]
            for layer, own, above in zip(self.hidden, inputs[:-1], inputs[1:], strict=True):
                above[1 + n_dim :][new] = squashed(layer[new, :n_seen] @ own[:n_seen])
            outputs = self.output[axis, :, :, :n_seen] @ inputs[-1][:n_seen]
            known = quantiles(odds[axis], *self._logistics(outputs))
        return np.vstack([inputs[0][1:n_dim], known])

    def _logistics(self, outputs: Floats) -> tuple[Floats, Floats, Floats]:
        log_shares = np.maximum(outputs[0] - outputs[0].max(axis=0), LOG_LEAST_SHARE)
        shares = np.exp((1 - 2 * self.blur) * log_shares)
        widths = np.exp(outputs[2].clip(*LOG_WIDTHS) + self.blur)
        return shares / shares.sum(axis=0), outputs[1], widths

    def to_record(self) -> Record:
        arrays = {"origin": self.origin, "spreads": self.spreads, "output": compact(self.output)}
        arrays |= {f"hidden_{k}": compact(layer) for k, layer in enumerate(self.hidden)}
        return Record(self.kind, {}, arrays | {"degrees": self.degrees})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        n_dim = len(origin := finite_array(record, "origin", None))
        degrees = record.array("degrees", np.int64, None)
        *widths, last = map(len, input_ranks(n_dim, degrees))
        hidden = [
            finite_array(record, f"hidden_{k}", len(degrees), n) for k, n in enumerate(widths)
        ]
        output = finite_array(record, "output", n_dim, 3, N_LOGISTICS, last)
        return cls(origin, finite_array(record, "spreads", n_dim), tuple(hidden), output, degrees)


def input_ranks(n_dim: int, degrees: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """By layer and input, how many axes must be known to work it out."""
    known = np.arange(n_dim + 1)
    return [known, *[np.append(known, degrees)] * N_HIDDEN_LAYERS]


def squashed(sums: Floats) -> Floats:
    return np.asarray(sums / np.sqrt(1 + sums * sums))
