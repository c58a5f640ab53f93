"""The draws of several runs as one result."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import log_sum, normalised, pareto_k
from ..._running.blobs import TEXT, Blobs
from .contents import Findings
from .evaluations import Evaluations
from .posterior import Posterior


def findings_of(results: Mapping[str, Any], caller: str) -> dict[str, Findings]:
    for name, result in results.items():
        if not isinstance(result, Posterior):
            raise TypeError(
                f"{caller} takes results of infer, but {name!r:.200} is {type(result).__name__}"
            )
    return {name: result._found for name, result in results.items()}


def inherited_faults(runs: Mapping[str, Findings]) -> list[str]:
    return [
        f"{name!r} is not reliable: {found.message}"
        for name, found in runs.items()
        if not found.reliable
    ]


def have_same_range(one: Floats, other: Floats) -> bool:
    """An end that is infinite may only be unknown, as under a transform."""
    is_known = np.isfinite(one) & np.isfinite(other)
    scale = abs(np.append(one[is_known], other[is_known])).max(initial=0)
    return bool((abs(one[is_known] - other[is_known]) <= 1e-9 * scale).all())


@np.errstate(all="ignore")
def pooled(runs: Sequence[Findings], log_shares: Floats) -> Findings:
    """Runs with the same columns. Z is the sum of each one's, times its share."""
    log_masses = log_shares + [found.log_z for found in runs]
    is_kept = log_masses > -math.inf
    parts, log_masses = (
        with_shared_blobs([runs[k] for k in np.flatnonzero(is_kept).tolist()]),
        log_masses[is_kept],
    )
    shares, offsets = normalised(log_masses), log_masses - log_masses.max()
    log_weights = np.concatenate(
        [found.log_weights + offset for found, offset in zip(parts, offsets, strict=True)]
    )
    log_weights -= log_sum(log_weights)
    errors = np.where(shares > 0, shares * [found.log_z_err for found in parts], 0)
    replicates = [found.replicates for found in parts if found.replicates is not None]
    low, high = np.array([found.support for found in parts]).transpose(2, 0, 1)
    is_same_range = (low == low[0]).all(axis=0) & (high == high[0]).all(axis=0)

    def in_all(name: str) -> Any:
        return np.all([found.flags(name) for found in parts], axis=0)

    return replace(
        parts[int(shares.argmax())].with_draws(Evaluations.joined([each.draws for each in parts])),
        log_z=log_sum(log_masses),
        log_z_err=math.hypot(*errors),
        log_weights=log_weights,
        pareto_k=pareto_k(log_weights),
        n_evals=sum(found.n_evals for found in runs),
        stopped_early=any(found.stopped_early for found in runs),
        has_flat_prior=any(found.has_flat_prior for found in parts),
        support=np.column_stack([low.min(axis=0), high.max(axis=0)]),
        periodic=in_all("periodic") & is_same_range,
        discrete=in_all("discrete"),
        in_vector=in_all("in_vector"),
        replicates=np.concatenate(replicates) if len(replicates) == len(parts) else None,
        peaks=Evaluations.joined([found.best() for found in parts]).best(),
        history=np.empty((0, 3)),
        mode_labels=None,
        mode_errors=None,
        density=None,
        transform=None,
    )


def with_shared_blobs(runs: Sequence[Findings]) -> list[Findings]:
    """Those that every run has, in one shape."""
    layouts = [
        {(key, part.shape[1:], part.dtype.kind == TEXT) for key, part in found.blobs.parts.items()}
        if found.blobs
        else set()
        for found in runs
    ]
    keys = {key for key, _, _ in set.intersection(*layouts)}

    def shared(blobs: Blobs | None) -> Blobs | None:
        if blobs is None or not keys:
            return None
        return replace(blobs, parts={key: part for key, part in blobs.parts.items() if key in keys})

    return [
        replace(
            found,
            blobs=shared(found.blobs),
            peaks=replace(found.peaks, blobs=shared(found.peaks.blobs)) if found.peaks else None,
        )
        for found in runs
    ]


def on_columns(found: Findings, columns: Sequence[int]) -> Findings:
    """These columns, in this order."""
    columns = list(columns)
    flags: dict[str, Any] = {
        name: getattr(found, name)[columns]
        for name in ("periodic", "discrete", "in_vector", "derived", "ordered")
        if getattr(found, name) is not None
    }
    return replace(
        found,
        names=found.names and tuple(found.names[column] for column in columns),
        points=found.points[:, columns],
        support=found.support[columns],
        peaks=replace(found.peaks, points=found.peaks.points[:, columns]) if found.peaks else None,
        **flags,
    )
