"""One density for a whole crowd of modes: each axis, given those before it, is a mixture.

A small network gives each mixture's shares, centres and widths. So K logistics an axis can hold
K ** D modes, and what is learnt of one mode serves all that are like it. The mixtures' quantiles
make it an invertible map, as a flow is. Points are columns.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit, log_ndtr, ndtri_exp

from ..._basics.typing import Floats
from ..._core.logistics import log_odds, quantiles
from ..._files.stored import Stored
from .mixture import Mixture, standard_normal
from .space import PRIOR_SCALE, Warp

N_LOGISTICS, N_HIDDEN_LAYERS = 5, 2
# In log units, the range of a width, and the most that a share may lie below the largest.
LOG_WIDTHS, LOG_LEAST_SHARE = (-12, 4), -30
BLUR = 0.15
# Points that are mapped together, so that the units' values stay in the cache.
CHUNK = 512


@dataclass(frozen=True, eq=False)
class Network(Stored):
    """A layer's inputs are a one, the standardised axes, and the units of the layer before."""

    origin: Floats
    spreads: Floats
    hidden: tuple[Floats, ...]
    output: Floats  # (D, 3, K, inputs): log shares, centres and log widths
    degrees: NDArray[np.int64]  # by unit of any layer, ascending: how many axes it sees
    blur: float = 0.0  # widens every logistic, and evens out their shares

    @classmethod
    def like_prior(cls, n_dim: int, rng: np.random.Generator) -> Self:
        """For coordinates in which every axis is open."""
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
        return cls(np.zeros(n_dim), np.full(n_dim, PRIOR_SCALE), tuple(hidden), output, degrees)

    def blurred(self) -> Self:
        """Wider around every mode. A wider normal behind it would stretch only the outermost."""
        return replace(self, blur=BLUR)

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

    def straighten(self, coordinates: Floats) -> tuple[Floats, Floats]:
        """The new coordinates, and the log of the old volume in a unit of the new."""
        axes = self.standardised(coordinates)
        odds, log_densities = np.empty((2, *axes.shape))
        for start in range(0, axes.shape[1], CHUNK):
            chunk = slice(start, start + CHUNK)
            inputs = known = np.pad(axes[:, chunk], ((1, 0), (0, 0)), constant_values=1)
            for layer in self.hidden:
                inputs = np.vstack([known, squashed(layer @ inputs)])
            outputs = self.output.reshape(-1, len(inputs)) @ inputs
            for axis, own in enumerate(outputs.reshape(*self.output.shape[:3], -1)):
                found = log_odds(axes[axis, chunk], *self._logistics(own))
                odds[axis, chunk], log_densities[axis, chunk] = found
        latent = np.copysign(ndtri_exp(log_expit(-abs(odds))), odds)
        log_normals = -0.5 * (np.square(latent) + math.log(2 * math.pi))
        return latent, (log_normals - log_densities).sum(axis=0) + np.log(self.spreads).sum()

    def restore(self, latent: Floats) -> Floats:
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


def part_of(network: Network) -> Mixture:
    return standard_normal(Warp(np.ones(len(network.origin), bool), network))


def input_ranks(n_dim: int, degrees: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """By layer and input, how many axes must be known to work it out."""
    known = np.arange(n_dim + 1)
    return [known, *[np.append(known, degrees)] * N_HIDDEN_LAYERS]


def squashed(sums: Floats) -> Floats:
    return np.asarray(sums / np.sqrt(1 + sums * sums))
