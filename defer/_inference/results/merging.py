"""Repeats of one model as one result, and whether they agree."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from ..._basics.axes import display_names
from ..._basics.typing import Floats
from ..._basics.weights import effective_size, evenly_picked
from ..evidence.diagnostics import DISAGREEMENT
from .by_mode import nearest_modes
from .contents import Findings
from .densities import n_cube_axes
from .messages import message_of
from .pooling import findings_of, have_same_range, inherited_faults, pooled
from .posterior import Posterior

# Posteriors differ if a probability does by more than both of these: plainly, and in the units of
# the Kolmogorov-Smirnov test, where chance passes it once in ten million.
MOST_GAP, MOST_SCALED_GAP = 0.05, 2.9
N_DIRECTIONS = 8  # beside the axes, along which modes may hide behind each other
SCATTER_LEVEL = 0.01  # a scatter of the evidences that is less likely than this widens the error
MOST_SHARED = 0.01  # of one run's mass, on draws that another has too


def merge(runs: Iterable[Posterior]) -> Posterior:
    """Repeats of one model, each with its own `rng`, as one result with a smaller error.

    Each counts by the inverse of its variance. The result is flagged, with a `ReliabilityWarning`,
    if one of them is, or if their evidences or posteriors disagree, as when one missed a mode.
    """
    if not isinstance(runs, Iterable) or isinstance(runs, Mapping | str):
        raise TypeError(f"merge takes a list of results, but got {runs!r:.200}")
    named = findings_of({f"run {k}": run for k, run in enumerate(runs)}, "merge")
    with_mass = {name: found for name, found in named.items() if len(found.points)}
    if not with_mass:
        raise ValueError(f"merge needs a run that has mass, but none of the {len(named)} has")
    with np.errstate(all="ignore"):
        check_repeats(named)
        parts = list(with_mass.values())
        errors = np.array([found.log_z_err for found in parts]).clip(1e-100, 1e100)
        shares = errors**-2 / (errors**-2).sum()
        shares = np.where(errors > 1e50 * errors.min(), 0, shares)
        counted, shares = [parts[k] for k in np.flatnonzero(shares)], shares[shares > 0]
        whole = with_cubes(pooled(counted, np.log(shares)), counted, shares)
        faults = [*inherited_faults(named), *disagreements(with_mass)]
        basins = [found.smallest_basin for found in parts if found.smallest_basin < 1]
        whole = replace(
            whole,
            log_z_err=whole.log_z_err * excess_scatter(parts, whole.log_z),
            n_evals=sum(found.n_evals for found in named.values()),
            stopped_early=any(found.stopped_early for found in named.values()),
            reliable=not faults,
            message=message_of(faults, [None if faults else f"The {len(named)} runs agree."]),
            # The climbs from the prior add up, and a basin goes as one over their number.
            smallest_basin=float(1 / np.reciprocal(basins).sum()) if basins else 1.0,
            mode_labels=shared_labels(counted),
        )
    return Posterior._with_any_warning(whole)


def check_repeats(runs: Mapping[str, Findings]) -> None:
    for (first, one), (second, other) in combinations(runs.items(), 2):
        names, other_names = (display_names(e.names, len(e.support)) for e in (one, other))
        if names != other_names:
            raise ValueError(
                f"merge takes repeats of one model, but {first} has {names!r:.200} and {second} "
                f"has {other_names!r:.200}. For different models, use average."
            )
        for name, *ranges in zip(names, one.support, other.support, strict=True):
            if not have_same_range(*ranges):
                raise ValueError(
                    f"merge takes repeats of one model, but {name!r} has the range "
                    f"{ranges[0].tolist()} in {first} and {ranges[1].tolist()} in {second}"
                )
        # Runs that measured nothing have the same first points, and are flagged as it is.
        if max(one.log_z_err, other.log_z_err) < math.inf and share_draws(one, other):
            raise ValueError(
                f"{first} and {second} share their draws, so together they know no more. Give each "
                "run its own rng."
            )


def share_draws(one: Findings, other: Findings) -> bool:
    # Discrete values recur in any two runs.
    for own, others in zip(one.points.T, other.points.T, strict=True):
        if len(np.unique(own)) > (1 - MOST_SHARED / 10) * len(own) > 100:
            return bool(np.exp(one.log_weights) @ np.isin(own, others) > MOST_SHARED)
    return np.array_equal(one.points, other.points)


def excess_scatter(runs: list[Findings], log_z: float) -> float:
    """The factor by which the evidences scatter more than their errors allow, or 1."""
    from scipy.special import chdtrc

    misfits = [(f.log_z - log_z) / f.log_z_err for f in runs if 0 < f.log_z_err < math.inf]
    chi_square, n_free = float(np.square(misfits).sum()), len(misfits) - 1
    is_excess = n_free > 0 and chdtrc(n_free, chi_square) < SCATTER_LEVEL
    return math.sqrt(chi_square / n_free) if is_excess else 1.0


def disagreements(runs: Mapping[str, Findings]) -> list[str]:
    """The first that is found."""
    for (low, one), (high, other) in combinations(
        sorted(runs.items(), key=lambda item: item[1].log_z), 2
    ):
        error = math.hypot(one.log_z_err, other.log_z_err)
        if other.log_z - one.log_z > max(DISAGREEMENT[0], DISAGREEMENT[1] * error):
            return [
                f"the runs disagree: log Z is {one.log_z:.3f} in {low} and {other.log_z:.3f} in "
                f"{high}, {(other.log_z - one.log_z) / error:.0f} errors apart. If the model is "
                f"the same, the lower has missed mass: run again with {high} as hints."
            ]
    best = max(runs, key=lambda name: effective_size(runs[name].log_weights))
    for name, found in runs.items():
        if name != best and (place := difference_between(runs[best], found)):
            return [
                f"the runs disagree: the posteriors of {best} and {name} differ {place}. Each may "
                "have missed a mode: run again with this result as hints."
            ]
    return []


def difference_between(one: Findings, other: Findings) -> str | None:
    noise = math.sqrt(sum(1 / effective_size(each.log_weights) for each in (one, other)))
    signed = np.append(np.exp(one.log_weights), -np.exp(other.log_weights))
    for place, values in views_of(one, np.concatenate([one.points, other.points])):
        gap = abs(np.bincount(np.unique(values, return_inverse=True)[1], signed).cumsum()).max()
        if gap > max(MOST_GAP, MOST_SCALED_GAP * noise):
            return f"{place}, by a probability of {gap:.2f}"
    return None


def views_of(found: Findings, points: Floats) -> Iterator[tuple[str, Floats]]:
    names = display_names(found.names, len(found.support))
    free = np.flatnonzero(~found.flags("derived") & (found.support[:, 0] < found.support[:, 1]))
    for column in free.tolist():
        yield f"in {names[column]!r}", points[:, column]
    typical = found.points[np.ix_(evenly_picked(found.log_weights, 500), free)]
    scaled = np.nan_to_num((points[:, free] - typical[0]) / typical.std(axis=0), False, 0, 0, 0)
    for direction in np.random.default_rng(0).standard_normal((N_DIRECTIONS, len(free))):
        yield "in how the parameters go together", (scaled * direction).sum(axis=1)


def with_cubes(whole: Findings, runs: list[Findings], shares: Floats) -> Findings:
    """With every run's draws in the unit cube, which give hints and a density under a transform."""
    if len({n_cube_axes(found) for found in runs}) > 1:
        return whole
    if cubes := [found.cube_draws for found in runs if found.cube_draws is not None]:
        whole = replace(whole, cube_draws=np.concatenate(cubes))
    if len(transforms := [found.transform for found in runs if found.transform]) == len(runs):
        z = np.hstack([transform.z for transform in transforms])
        whole = replace(whole, transform=replace(transforms[0], z=z))
    scores, weights, images = (
        [getattr(found, f"cube_{name}") for found in runs if found.has_cube]
        for name in ("scores", "weights", "images")
    )
    if sum(each is not None for each in scores) < len(runs):
        return whole
    masses = shares * np.exp([found.log_z - whole.log_z for found in runs])
    return replace(
        whole,
        approximation=None,
        cube_scores=np.concatenate(scores),
        cube_weights=np.concatenate([m * w for m, w in zip(masses, weights, strict=True)]),
        cube_images=None if any(each is None for each in images) else np.concatenate(images),
    )


def shared_labels(runs: list[Findings]) -> NDArray[np.int32] | None:
    """Each run numbers its modes in its own way, so all take those of the run that has the most."""
    counts = [0 if found.mode_labels is None else found.mode_labels.max() for found in runs]
    if not max(counts):
        return None
    most = runs[int(np.argmax(counts))]
    assert most.mode_labels is not None
    return np.concatenate(
        [most.mode_labels if each is most else nearest_modes(most, each.points) for each in runs]
    )
