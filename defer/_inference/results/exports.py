"""Draws in the forms that ArviZ and GetDist take."""

import math
import re
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._basics.extras import import_extra
from ..._basics.typing import Floats
from ..._basics.warnings import warn

ARVIZ_OWN_NAMES = "chain", "draw"
REAL = "biuf"


def to_arviz(
    names: Sequence[str],
    in_vector: NDArray[np.bool_] | None,
    draws: Floats,
    blobs: Mapping[str, NDArray[Any]],
    attributes: Mapping[str, float],
) -> Any:
    """One chain of equal-weight draws: an `InferenceData`, or from ArviZ 1.0 a `DataTree`."""
    arviz = import_extra("arviz", "arviz")
    is_old = arviz.__version__.startswith("0.")
    if taken := set(ARVIZ_OWN_NAMES).intersection(names):
        raise ValueError(f"ArviZ keeps the name {taken.pop()!r} for itself; rename that parameter")
    # Any of these is a name that a variable cannot be given in place of its own.
    reserved = {*ARVIZ_OWN_NAMES, *names}
    variables = [(name, draws[:, axes]) for name, axes in vectors_of(names, in_vector).items()]
    for name, values in variables:
        reserved.update([name, *(f"{name}_dim_{axis}" for axis in range(values.ndim - 1))])
    for name, values in blobs.items():
        variables.append((unused(name, reserved), values))
        reserved.add(variables[-1][0])

    groups: dict[str, dict[str, NDArray[Any]]] = {"posterior": {}}
    for name, values in variables:
        tag = name
        if "/" in name and not is_old:
            reserved.add(tag := unused(name.replace("/", "_"), reserved))
            warn(f"ArviZ takes no '/' in a name, so {name!r} is {tag!r} there", UserWarning)
        # ArviZ's statistics fail on a posterior that holds anything but real numbers.
        group = groups.setdefault("posterior" if values.dtype.kind in REAL else "sample_stats", {})
        group[tag] = (values.astype(np.int8) if values.dtype == bool else values)[None]
    # Each version takes the other's call without a word, and makes nonsense of it.
    data = arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)
    data["posterior"].attrs.update(attributes, inference_library="defer")
    return data


def vectors_of(names: Sequence[str], in_vector: NDArray[np.bool_] | None) -> dict[str, Any]:
    """By variable, its column, or its columns if it was given as a vector."""
    variables: dict[str, Any] = {}
    for axis, name in enumerate(names):
        stem = name.rpartition("[")[0]
        if in_vector is not None and in_vector[axis] and stem not in (*names, *ARVIZ_OWN_NAMES):
            variables.setdefault(stem, []).append(axis)
        else:
            variables[name] = axis
    return variables


def to_getdist(
    names: Sequence[str],
    points: Floats,
    blobs: Mapping[str, NDArray[Any]],
    *,
    weights: Floats,
    log_posterior: Floats | None,
    support: Floats,
    periods: Sequence[tuple[float, float] | None],
) -> Any:
    """Weighted draws as `getdist.MCSamples`, with the prior's edges as its ranges."""
    getdist = import_extra("getdist", "getdist")
    # Versions that know no periodic parameters read the two ends alone.
    edges = [
        pair if period is None else [*period, "periodic"]
        for pair, period in zip(support.tolist(), periods, strict=True)
    ]
    columns = list(zip(names, points.T, edges, strict=True))
    for name, values in blobs.items():
        for index in np.ndindex(values.shape[1:]) if values.dtype.kind in REAL else ():
            entry = f"{name}[{','.join(map(str, index))}]" if index else name
            columns.append((entry, values[(slice(None), *index)], [-math.inf, math.inf]))

    kept: dict[str, Floats] = {}
    ranges, derived, left_out = {}, set(), []
    for position, (name, values, limits) in enumerate(columns):
        if not np.isfinite(values).all():
            left_out.append(name)
            continue
        # GetDist refuses these characters, or has Matplotlib read them as mathematics.
        tag = unused(re.sub(r"[\s\0-\x1f*?$]", "_", name) or "_", kept)
        kept[tag], ranges[tag] = values, limits
        if position >= len(names):
            derived.add(tag)
    if left_out:
        message = f"GetDist takes no NaN or infinity, so it does not get {left_out!r:.500}"
        if not kept:
            raise ValueError(message)
        warn(message, UserWarning)
    return getdist.MCSamples(
        samples=np.column_stack(list(kept.values())).astype(np.float64, copy=False),
        weights=weights,
        loglikes=None if log_posterior is None else -log_posterior,
        names=[tag + "*" * (tag in derived) for tag in kept],
        ranges=ranges,
        sampler="uncorrelated",
        ignore_rows=0,
    )


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
