"""Reads the arguments of `Density.fit`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._basics.axes import as_sub_box
from .._basics.box import as_names, axis_label
from .._basics.checks import as_floats, check_name
from .._basics.typing import Floats
from .choosing_axes import Domain
from .fitting import Sample

MOST_COLUMNS = 10_000


@np.errstate(all="ignore")
def sample_of_chain(points: Any, weights: Any, log_density: Any, bounds: Any, names: Any) -> Sample:
    if names is None and hasattr(points, "columns"):  # a table, as of pandas
        names = list(points.columns) if all(isinstance(c, str) for c in points.columns) else None
    rows = as_floats("points", points)
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size or rows.shape[1] > min(len(rows), MOST_COLUMNS):
        raise ValueError(
            f"points must have a row for each draw, (n, D), with n above D and D at most "
            f"{MOST_COLUMNS:,}, but got shape {rows.shape}; flatten a chain's steps and walkers"
        )
    n, n_dim = rows.shape
    if names is None and isinstance(bounds, Mapping) and len(bounds) == n_dim:
        names = list(bounds) if all(isinstance(key, str) for key in bounds) else None
    if isinstance(names, set | frozenset):
        raise TypeError("names must be a list; a set has no order")
    names = as_names([names] if isinstance(names, str) else names, n_dim)
    for name in names or ():
        check_name(name)
    limits = as_sub_box({} if bounds is None else bounds, names, n_dim)

    shares = np.ones(n) if weights is None else one_a_draw("weights", weights, n)
    if not ((shares >= 0) & (shares < math.inf)).all() or not shares.any():
        raise ValueError(
            "weights must be finite, not negative and not all zero; if these are logs, pass "
            "np.exp(log_weights - log_weights.max())"
        )
    has_weight = shares > 0
    is_outside = has_weight[:, None] & ~(
        (rows >= limits[:, 0]) & (rows <= limits[:, 1]) & np.isfinite(rows)
    )
    if is_outside.any():
        row, axis = np.argwhere(is_outside)[0]
        raise ValueError(
            f"points must be finite and within the bounds {tuple(limits[axis].tolist())}, but "
            f"draw {row} is {rows[row, axis]} on {axis_label(names, axis)}"
        )
    values = None if log_density is None else one_a_draw("log_density", log_density, n)
    if values is not None and not np.isfinite(values[has_weight]).all():
        row = np.argmax(has_weight & ~np.isfinite(values))
        raise ValueError(
            f"log_density must be finite at each draw, but is {values[row]} at draw {row}"
        )

    # A chain repeats a draw where it stays put. A twin among the held-out draws would be no test.
    kept = np.flatnonzero(has_weight)
    _, firsts, twins = np.unique(rows[kept], axis=0, return_index=True, return_inverse=True)
    log_weights = np.log(shares[kept] / shares.max())
    if (rows[kept] % 1).any():  # whole numbers repeat by right
        order = np.argsort(firsts)
        kept = kept[firsts[order]]
        log_weights = np.log(np.bincount(twins.ravel(), np.exp(log_weights))[order])
    domains = [Domain(*pair) for pair in limits.tolist()]
    return Sample(rows[kept], log_weights, names, domains, None if values is None else values[kept])


def one_a_draw(name: str, given: Any, n: int) -> Floats:
    if callable(given):
        raise TypeError(f"{name} must be an array with a value for each draw, not a function")
    if (array := as_floats(name, given)).shape != (n,):
        raise ValueError(f"{name} must have one value a draw, ({n},), but got shape {array.shape}")
    return array
