"""A Posterior in the forms that ArviZ and GetDist take."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._basics.axes import display_names
from ..._basics.extras import import_extra
from ..._basics.typing import Count, RngLike

if TYPE_CHECKING:
    from .posterior import Posterior


def to_arviz(posterior: "Posterior", n: Count | None, rng: RngLike) -> Any:
    """One chain of equal-weight draws: an `InferenceData`, or from ArviZ 1.0 a `DataTree`."""
    arviz = import_extra("arviz", "arviz")
    names = display_names(posterior.names, posterior.n_dim)
    if taken := {"chain", "draw"}.intersection(names):
        raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for itself; rename that parameter")
    draws = posterior.sample(n, rng=rng)
    variables = {name: draws[None, :, axis] for axis, name in enumerate(names)}
    # Each version takes the other's call without a word, and makes nonsense of it.
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=variables)
    else:
        data = arviz.from_dict({"posterior": variables})
    data["posterior"].attrs.update(
        inference_library="defer",
        log_z=posterior.log_z,
        log_z_err=posterior.log_z_err,
        n_eff=posterior.n_eff,
        n_evals=posterior.n_evals,
        reliable=int(posterior.reliable),  # netCDF has no booleans
    )
    return data


def to_getdist(posterior: "Posterior") -> Any:
    """The weighted draws as `getdist.MCSamples`, with the prior's edges as its ranges."""
    getdist = import_extra("getdist", "getdist")
    if posterior.log_z == -math.inf:
        raise ValueError(posterior.message)
    names: list[str] = []
    for name in display_names(posterior.names, posterior.n_dim):
        # GetDist refuses these characters, or has Matplotlib read them as mathematics.
        tag = re.sub(r"[\s*?$]", "_", name) or "_"
        while tag in names:
            tag += "_"
        names.append(tag)
    with np.errstate(under="ignore"):
        weights = np.exp(posterior.log_weights)
    rows = weights > 0
    log_prior = posterior.log_prior
    return getdist.MCSamples(
        samples=posterior.points[rows],
        weights=weights[rows],
        # Minus the log posterior, which is unknown when the prior is a transform.
        loglikes=None if log_prior is None else -(posterior.log_likelihood + log_prior)[rows],
        names=names,
        ranges=dict(zip(names, posterior._support.tolist(), strict=True)),
        sampler="uncorrelated",
        ignore_rows=0,
    )
