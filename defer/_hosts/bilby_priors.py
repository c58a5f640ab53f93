"""bilby's priors as a transform of the unit cube, and the share of it that constraints allow."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bilby.core.prior import ConditionalPriorDict, JointPrior, MultivariateGaussianDist
from scipy.stats import qmc

from .._basics.typing import Floats

# The allowed share is measured on this many Sobol sequences, which double in length until its
# relative error is small enough. (error, first length, last length), by whether the priors take
# many points at once: one at a time, a point costs tens of microseconds.
N_SEQUENCES = 8
EFFORT = {True: (3e-4, 2**12, 2**18), False: (2e-3, 2**9, 2**14)}
# Points that must come out the same together as one by one.
N_TRIALS = 8


class Priors:
    """A `PriorDict`, with the names that are sampled and the values that are fixed."""

    def __init__(self, priors: Any, keys: Sequence[str], fixed: Mapping[str, Any]) -> None:
        self._priors, self._keys, self._fixed = priors, list(keys), fixed
        joint = [key for key in keys if isinstance(priors[key], JointPrior)]
        self._has_joint = bool(joint)
        for key in joint:
            names = priors[key].dist.names
            if missing := [name for name in names if name not in joint]:
                raise ValueError(
                    f"the joint prior of {key!r} is over {names}, but {missing} are not sampled "
                    "from it"
                )

    def transform(self, cube: Floats) -> Floats:
        """From the unit cube to the parameters: one point `(D,)`, or many as `(D, n)`."""
        if self._has_joint:
            values = self._rescale_by_name(cube)
        else:
            values = self._priors.rescale(self._keys, cube)
        shape = cube.shape[1:]
        return np.array([np.reshape(value, shape) for value in values], np.float64)

    def allows(self, parameters: Floats) -> Any:
        """Whether the constraints are met: at one point `(D,)`, or at many as `(D, n)`."""
        sample = dict(zip(self._keys, parameters, strict=True))
        for key, value in self._fixed.items():
            sample[key] = value if parameters.ndim == 1 else np.full(parameters.shape[1], value)
        return self._priors.evaluate_constraints(sample)

    def log_allowed_share(self) -> tuple[float, float]:
        """Log of the share of the prior that meets the constraints, and its standard error."""
        # A fixed seed, so that a job gives the same evidence however often it was restarted.
        rng, n_dim = np.random.default_rng(0), len(self._keys)
        at_once = self._takes_many(rng.random((N_TRIALS, n_dim)))
        goal, first_length, last_length = EFFORT[at_once]
        sequences = [qmc.Sobol(n_dim, rng=child) for child in rng.spawn(N_SEQUENCES)]
        counts, length = np.zeros(N_SEQUENCES), 0
        while length < last_length:
            n_new = max(length, first_length)
            for k, sequence in enumerate(sequences):
                cube = sequence.random(n_new)
                parts = [cube.T] if at_once else cube
                counts[k] += sum(np.count_nonzero(self.allows(self.transform(u))) for u in parts)
            length += n_new
            error = counts.std(ddof=1) / math.sqrt(N_SEQUENCES)
            if error < goal * counts.mean():
                break
        if not counts.any():
            raise ValueError(
                f"none of {N_SEQUENCES * length:,} draws from the prior meets its constraints on "
                f"{list(self._priors.constraint_keys)}"
            )
        # The sequences can agree by chance, but no count is surer than one point.
        return math.log(counts.mean() / length), float(max(error, 1 / N_SEQUENCES) / counts.mean())

    def _takes_many(self, cube: Floats) -> bool:
        singly = np.array([self.transform(row) for row in cube]).T
        allowed = [bool(self.allows(column)) for column in singly.T]
        with contextlib.suppress(TypeError, ValueError, IndexError):
            together = self.transform(cube.T)
            return np.allclose(together, singly, atol=0) and np.array_equal(
                np.asarray(self.allows(together), bool), allowed
            )
        return False

    def _rescale_by_name(self, cube: Floats) -> list[Any]:
        """`PriorDict.rescale` gives a joint prior's values in an order that is not its keys'."""
        priors, unit = self._priors, dict(zip(self._keys, cube, strict=True))
        is_conditional = isinstance(priors, ConditionalPriorDict)
        order = [key for key in priors.sorted_keys if key in unit] if is_conditional else self._keys
        values = dict(self._fixed)
        for key in order:
            prior = priors[key]
            if not isinstance(prior, JointPrior):
                needed = getattr(prior, "required_variables", ()) if is_conditional else ()
                values[key] = prior.rescale(unit[key], **{name: values[name] for name in needed})
            elif key not in values:
                names = prior.dist.names
                rows = rescale_jointly(prior.dist, np.column_stack([unit[name] for name in names]))
                values.update(zip(names, rows[0] if cube.ndim == 1 else rows.T, strict=True))
        return [values[key] for key in self._keys]


def rescale_jointly(dist: Any, cube: Floats) -> Floats:
    """From `(n, k)` to `(n, k)`, in the order of `dist.names`."""
    if not (isinstance(dist, MultivariateGaussianDist) and dist.nmodes > 1):
        return np.reshape(dist.rescale(cube), cube.shape)
    # bilby would pick a component at random. Here each gets its share of the first axis.
    edges = np.append(0.0, dist.cumweights)
    modes = np.searchsorted(edges[1:-1], cube[:, 0], side="right")
    values = np.empty_like(cube)
    for mode in np.unique(modes):
        rows = cube[modes == mode]
        rows[:, 0] = (rows[:, 0] - edges[mode]) / (edges[mode + 1] - edges[mode])
        rows[:, 0] = rows[:, 0].clip(2.0**-53, 1 - 2.0**-53)
        values[modes == mode] = dist.rescale(rows, mode=mode)
    return values
