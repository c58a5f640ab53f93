"""What makes a run the run that it is. It is all data, so a result needs no code of the user's."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .._basics.box import Names
from .._basics.typing import Floats
from .._files.stored import Stored
from .._partition.criteria import Criteria
from .._running.checkpoint import OTHER_HINTS, differences
from .priors.base import Earlier
from .priors.prior import Prior

# A prior is recognised by its parameters at these values of z.
LANDMARK_Z = (-3.0, -1.0, 0.2, 1.5, 3.0)
MOST_WARM_DRAWS = 5000
N_WITNESSES = 96, 16  # of those, that may be evaluated again: the lowest, and some others


@dataclass(frozen=True, eq=False)
class PriorFacts:
    """The attributes of a `Prior` that outlast it."""

    names: Names
    free_names: Names
    is_box: bool
    support: Floats
    landmarks: Floats
    furthest_scores: Floats
    is_unbounded: NDArray[np.bool_]
    is_periodic: NDArray[np.bool_]
    periodic_columns: NDArray[np.bool_]
    discrete_columns: NDArray[np.bool_]
    vector_columns: NDArray[np.bool_]  # those of entries that the user gave as vectors
    edges: Floats | None = None
    derived_columns: NDArray[np.bool_] | None = None
    earlier: tuple[Earlier, ...] = ()
    ordered_columns: NDArray[np.bool_] | None = None
    flat_places: Floats | None = None
    has_flat: bool = False

    @classmethod
    def of(cls, prior: Prior) -> Self:
        # Shifted from axis to axis, so that a swap of two axes shows.
        z = np.array([np.roll(LANDMARK_Z, axis) for axis in range(prior.n_dim)])
        with np.errstate(all="ignore"):
            landmarks = prior.parameters(z)
        in_vector = np.zeros(len(prior.support), bool)
        for columns in (prior.layout or {}).values():
            in_vector[columns] = isinstance(columns, slice)
        own: dict[str, Any] = {"landmarks": landmarks, "vector_columns": in_vector}
        shared = {name: getattr(prior, name) for name in cls.__annotations__ if name not in own}
        return cls(**own | shared)

    @property
    def n_dim(self) -> int:
        return len(self.is_unbounded)

    def has_same_flags(self, other: "PriorFacts") -> bool:
        """These, such as `periodic`, may change on a resume: no evaluation depends on them."""
        flags = "is_periodic", "periodic_columns", "discrete_columns", "vector_columns"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in flags)

    def has_same_values(self, other: "PriorFacts") -> bool:
        """But for the rounding of another machine, or another version of a quantile function."""
        ours, theirs = (np.concatenate([each.landmarks, each.support.T]) for each in (self, other))
        if ours.shape != theirs.shape:
            return False
        ours = np.where(np.isnan(theirs), np.nan, ours)  # not known of the other
        with np.errstate(all="ignore"):
            # By the distance from the prior's middle, since a narrow prior may lie far from zero.
            distances = abs(ours - self.landmarks.mean(axis=0))
            tolerance = 1e-7 * np.nan_to_num(distances, posinf=0)
            return np.allclose(ours, theirs, 1e-15, tolerance, equal_nan=True)


@dataclass(frozen=True, eq=False)
class WarmStart(Stored):
    """Weighted draws of an earlier posterior."""

    z: Floats  # (D, n)
    log_weights: Floats
    values: Floats  # its log likelihoods, or NaN
    is_searched: bool = False  # it came from a reliable run of some length, under the same prior


@dataclass(frozen=True, eq=False)
class Settings:
    prior: PriorFacts
    seed: tuple[int, ...]
    criteria: Criteria
    batch_size: int  # 0 if none was given
    hints: Floats  # (k, D), in the unit cube
    has_blobs: bool
    warm: WarmStart | None = None

    def differences(self, saved: "Settings") -> list[str]:
        """The reasons why a run with the saved settings is another run, whatever its seed."""
        faults = differences(self._plain(), saved._plain())
        if not self.prior.has_same_values(saved.prior):
            is_placed = self.prior.flat_places is not None  # by its hints
            faults.append("it has another prior" + ", or other hints" * is_placed)
        elif self.hints.shape != saved.hints.shape or (abs(self.hints - saved.hints) > 1e-9).any():
            faults.append(OTHER_HINTS)
        return faults

    def _plain(self) -> dict[str, object]:
        return {
            "n_dim": self.prior.n_dim,
            "names": self.prior.names,
            "criteria": self.criteria,
            "batch_size": self.batch_size or None,
            "blobs": self.has_blobs,
        }
