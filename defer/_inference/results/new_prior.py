"""Another prior for a finished run: its density at the draws, and whether they can show it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.axes import display_names
from ..._basics.tables import format_share
from ..._basics.typing import Flags, Floats
from ..._density.fitting import shuffled_picks
from ..._families.base import log_normal
from ..priors.base import FURTHEST_Z
from ..priors.earlier import is_result
from ..priors.entries import is_distribution
from ..priors.prior import as_prior
from .contents import Findings
from .densities import n_cube_axes
from .earlier_results import doubts_of_prior
from .transform_density import separable_log_prior

N_PROBES, N_PROBES_AN_AXIS, N_TYPICAL = 2000, 200, 500
# Of the prior's mass beyond the old range, over its mass across the posterior. Below this, even a
# likelihood that was as high out there as at its peak would add nothing to speak of.
MOST_BEYOND = 1e-3
USE_A_FACTOR = "Pass the new log prior less the old as log_factor."


class NewPrior:
    @np.errstate(all="ignore")
    def __init__(self, found: Findings, given: Any) -> None:
        if callable(given) and not (is_distribution(given) or is_result(given)):
            raise TypeError(f"a prior transform has no density to reweight by. {USE_A_FACTOR}")
        old = separable_log_prior(found) if found.log_prior is None else found.log_prior
        if old is None:
            raise ValueError(
                "this result does not know the density of its prior, as after an average or under "
                f"a transform that mixes parameters. {USE_A_FACTOR}"
            )
        self._old, self.old_log_density = found, old
        self._prior = as_prior(given, None, None)
        self._names = display_names(found.names, len(found.support))
        self._columns = self._matched_columns()
        self._check_same_space()

    def _matched_columns(self) -> list[int]:
        """For each column of the new prior, the result's."""
        columns = np.flatnonzero(~self._old.flags("derived")).tolist()
        own, names = [self._names[column] for column in columns], self._prior.names
        is_by_name = names is not None and self._old.names is not None
        if len(own) != len(self._prior.support) or (is_by_name and set(own) != set(names or ())):
            raise ValueError(
                f"the new prior must be whole, with an entry for each of {own!r:.300}, but has "
                f"{names or len(self._prior.support)!r:.300}"
            )
        return [self._names.index(name) for name in names or ()] if is_by_name else columns

    def _check_same_space(self) -> None:
        """Densities have a ratio only if they are over the same values."""
        old, prior = self._old, self._prior
        for place, column in enumerate(self._columns):
            was, now = old.support[column].tolist(), prior.support[place].tolist()
            if (was[0] == was[1] or now[0] == now[1]) and was != now:
                raise ValueError(
                    f"{self._names[column]!r} must stay free, or fixed at the same value. To fix "
                    "it, use density.conditional; to free it, run again with this result as hints."
                )
            if old.discrete is not None and old.discrete[column] != prior.discrete_columns[place]:
                raise ValueError(
                    f"{self._names[column]!r} is discrete under only one of the priors"
                )
        if (n_dim := n_cube_axes(old)) not in (None, prior.n_dim):
            raise ValueError(f"the old prior has {n_dim} dimensions, and the new {prior.n_dim}")

    def log_density(self, points: Floats) -> Floats:
        own, (low, high) = points[:, self._columns], self._prior.support.T
        is_inside, logs = ((own >= low) & (own <= high)).all(axis=1), np.full(len(own), -math.inf)
        if is_inside.any():
            if (inside := self._prior.log_density(own[is_inside])) is None:
                raise TypeError("each distribution of the new prior needs a logpdf or a logpmf")
            logs[is_inside] = inside
        return np.where(logs < math.inf, logs, -math.inf)

    def applied_to(self, new: Findings) -> tuple[Findings, list[str]]:
        """The reweighted result with this prior's range and error, and any faults."""
        support, ordered = new.support.copy(), np.zeros(len(new.support), bool)
        support[self._columns] = self._prior.support.clip(*support[self._columns].T[:, :, None])
        is_next = np.diff(self._columns, prepend=-2) == 1
        ordered[self._columns] = is_next & np.asarray(self._prior.ordered_columns)
        own = replace(new, points=new.points[:, self._columns])
        doubts = doubts_of_prior(own, self._prior.earlier)
        new = replace(
            new,
            support=support,
            periodic=new.flags("periodic") & (support == new.support).all(axis=1),
            ordered=ordered | self._was_ordered(),
            log_z_err=math.hypot(new.log_z_err, doubts.error),
            transform=None,
            has_flat_prior=self._prior.has_flat,
        )
        return new, [*self._reach_faults(own), *doubts.faults]

    def _was_ordered(self) -> Flags:
        """An older file does not say, but then its vectors' draws show it."""
        if (old := self._old).ordered is not None:
            return old.ordered
        rises = (np.diff(old.points, axis=1) >= 0).all(axis=0)
        is_pair = old.flags("in_vector")[1:] & (old.support[1:] == old.support[:-1]).all(axis=1)
        return np.append(False, rises & is_pair)

    def _reach_faults(self, own: Findings) -> list[str]:
        z, weights = probes(self._prior.n_dim)
        values = self._prior.parameters(z)
        if (corrections := self._prior.log_correction(z, values)) is not None:
            weights = np.nan_to_num(weights * np.exp(corrections), posinf=1e300)
        points = np.full((len(values), len(self._names)), math.nan)
        points[:, self._columns] = values
        is_beyond = (points < self._old.support[:, 0]) | (points > self._old.support[:, 1])
        is_beyond[:, 1:] |= self._was_ordered()[1:] & (np.diff(points, axis=1) < 0)
        if not (mass := float(weights @ is_beyond.any(axis=1))):
            return []
        typical = own.points[shuffled_picks(own.log_weights, N_TYPICAL)]
        unit = self._prior.unit_points(typical, self._prior.names)
        if unit is not None and len(unit):
            across = np.ptp(np.quantile(unit, [0.16, 0.84], axis=0), axis=0).min()
            if mass < MOST_BEYOND * across:
                return []
        name = self._names[int((weights @ is_beyond).argmax())]
        return [
            f"the new prior reaches beyond the old, most of all in {name!r}: "
            f"{format_share(min(mass, 1))} of it lies where the run never looked, so log Z is "
            "only a lower bound. Run again under it, with this result as hints."
        ]


def probes(n_dim: int) -> tuple[Floats, Floats]:
    """Weighted draws of z. Half are plain, and the others lie far out along one axis."""
    rng, n = np.random.default_rng(0), N_PROBES + N_PROBES_AN_AXIS * n_dim
    z = rng.standard_normal((n_dim, 2 * n))
    z[np.arange(n) % n_dim, np.arange(n)] = np.linspace(-FURTHEST_Z, FURTHEST_Z, n)
    stretched = np.mean([np.exp(-log_normal(row[None])) for row in z], axis=0) / (2 * FURTHEST_Z)
    return z, 1 / (n * (1 + stretched))
