"""Draws in the forms that ArviZ, GetDist, pandas and anesthetic take."""

import math
import re
from collections import ChainMap
from collections.abc import Container, Iterator, Mapping, Sequence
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
    listed = vectors_of(names, in_vector, ARVIZ_OWN_NAMES)
    variables = [(name, draws[:, axes]) for name, axes in listed.items()]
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


def vectors_of(
    names: Sequence[str], in_vector: NDArray[np.bool_] | None, reserved: Sequence[str] = ()
) -> dict[str, Any]:
    """By variable, its column, or its columns if it was given as a vector."""
    variables: dict[str, Any] = {}
    taken = {*names, *reserved}
    for axis, name in enumerate(names):
        stem = name.rpartition("[")[0]
        if in_vector is not None and in_vector[axis] and stem not in taken:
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
    is_derived: NDArray[np.bool_],
) -> Any:
    """Weighted draws as `getdist.MCSamples`, with the prior's edges as its ranges."""
    getdist = import_extra("getdist", "getdist")
    # Versions that know no periodic parameters read the two ends alone.
    edges = [
        pair if period is None else [*period, "periodic"]
        for pair, period in zip(support.tolist(), periods, strict=True)
    ]
    columns = list(zip(names, points.T, edges, strict=True))
    for name, values in entries_of(blobs):
        if values.dtype.kind in REAL:
            columns.append((name, values, [-math.inf, math.inf]))

    kept: dict[str, Floats] = {}
    ranges, derived, left_out = {}, set(), []
    for position, (name, values, limits) in enumerate(columns):
        if not np.isfinite(values).all():
            left_out.append(name)
            continue
        # GetDist refuses these characters, or has Matplotlib read them as mathematics.
        tag = unused(re.sub(r"[\s\0-\x1f*?$]", "_", name) or "_", kept)
        kept[tag], ranges[tag] = values, limits
        if position >= len(names) or is_derived[position]:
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


def to_pandas(
    names: Sequence[str],
    points: Floats,
    blobs: Mapping[str, NDArray[Any]],
    own: Mapping[str, Floats],
    attributes: Mapping[str, float],
) -> Any:
    """The user's names come first, so one of our `own` columns gives way to them."""
    columns = flat_columns(names, points, blobs)
    for name, values in own.items():
        columns[tag := unused(name, columns)] = values
        if tag != name:
            warn(f"you have a column {name!r}, so the draws' own is {tag!r}", UserWarning)
    frame = import_extra("pandas", "pandas").DataFrame(columns)
    frame.attrs.update(attributes)
    return frame


def to_anesthetic(
    names: Sequence[str],
    points: Floats,
    blobs: Mapping[str, NDArray[Any]],
    weights: Floats,
    log_likelihood: Floats,
) -> Any:
    anesthetic = import_extra("anesthetic", "anesthetic")
    if "logL" in names:
        raise ValueError("anesthetic keeps the name 'logL' for itself; rename that parameter")
    real = {name: values for name, values in blobs.items() if values.dtype.kind in REAL}
    columns = flat_columns(names, points, real, reserved=["logL"])
    data = np.column_stack(list(columns.values()))
    return anesthetic.Samples(data, weights=weights, logL=log_likelihood, columns=list(columns))


def flat_columns(
    names: Sequence[str],
    points: Floats,
    blobs: Mapping[str, NDArray[Any]],
    reserved: Sequence[str] = (),
) -> dict[str, NDArray[Any]]:
    columns: dict[str, NDArray[Any]] = dict(zip(names, points.T, strict=True))
    taken = ChainMap(columns, dict.fromkeys(reserved, points))
    for name, values in entries_of(blobs):
        columns[unused(name, taken)] = values
    return columns


def entries_of(arrays: Mapping[str, NDArray[Any]]) -> Iterator[tuple[str, NDArray[Any]]]:
    """Arrays `(n, ...)` as columns `(n,)`, with names such as `fit[0]`."""
    for name, values in arrays.items():
        for index in np.ndindex(values.shape[1:]):
            entry = f"{name}[{','.join(map(str, index))}]" if index else name
            yield entry, values[(slice(None), *index)]


def unused(name: str, taken: Container[str]) -> str:
    while name in taken:
        name += "_"
    return name
