"""A result's parameters and blobs by name, and new columns that follow from them."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._basics.axes import as_axis, display_names
from ..._basics.checks import as_numbers
from ..._basics.columns import Column
from ..._basics.typing import Floats
from ..priors.base import MAX_COLUMNS
from .contents import Findings
from .evaluations import Evaluations
from .exports import REAL, entries_of, vectors_of

# What a function raises at a few other points, if it uses arrays that are aligned with the draws.
ONLY_FOR_THE_DRAWS = ValueError, IndexError


class Named(Mapping[str, NDArray[Any]]):
    """Read-only arrays with a row for each point. A parameter hides a blob of the same name.

    It lists a vector whole, as `by_name=True` does, and also knows each of its entries.
    """

    def __init__(self, found: Findings, rows: Evaluations) -> None:
        names, self._points = display_names(found.names, len(found.support)), rows.points
        self._listed = vectors_of(names, found.in_vector)
        self._axes = {name: axis for axis, name in enumerate(names)} | self._listed
        self._blobs = {} if rows.blobs is None else rows.blobs.columns()

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name in self._axes:
            values = self._points[:, self._axes[name]]
        elif name in self._blobs:
            values = self._blobs[name].view()
        else:
            raise KeyError(f"no parameter or blob is called {name!r:.200}: {list(self)!r:.500}")
        values.flags.writeable = False
        return values

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed | self._blobs)

    def __len__(self) -> int:
        return len(self._listed | self._blobs)


def column_of(found: Findings, dim: object, columns: list[Column]) -> tuple[Column, Floats]:
    """A parameter's draws and range, or those of a blob that is one number."""
    names = display_names(found.names, len(found.support))
    if isinstance(dim, str) and dim not in names and found.blobs is not None:
        values = dict(entries_of(found.blobs.columns())).get(dim)
        if values is not None and values.dtype.kind in REAL:
            column = Column(
                values.astype(float), columns[0].weights, None, values.dtype.kind != "f"
            )
            return column, np.array([-math.inf, math.inf])
    axis = as_axis(dim, names, len(names))
    return columns[axis], found.support[axis]


def with_derived(found: Findings, function: Callable[[Mapping[str, Any]], Any]) -> Findings:
    if not callable(function):
        raise TypeError(f"derive takes a function of the columns, but got {function!r:.200}")
    old_names = display_names(found.names, len(found.support))

    def columns_at(rows: Evaluations) -> dict[str, NDArray[Any]]:
        # Some draws lie far out in the prior, where a formula may well be undefined.
        with np.errstate(all="ignore"):
            return as_columns(function(Named(found, rows)), len(rows), len(old_names))

    arrays = columns_at(found.draws)
    names, columns = zip(*entries_of(arrays), strict=True)
    taken = {*old_names, *vectors_of(old_names, found.in_vector)}
    for name in (*(stem for stem in arrays if arrays[stem].ndim > 1), *names):
        if name in taken:
            raise ValueError(f"there is a parameter {name!r} already; derive needs new names")
        taken.add(name)

    new = {
        "periodic": [False] * len(names),
        "ordered": [False] * len(names),
        "derived": [True] * len(names),
        "discrete": [column.dtype.kind != "f" for column in columns],
        "in_vector": [each.ndim == 2 for each in arrays.values() for _ in range(each[0].size)],
    }
    flags: dict[str, Any] = {name: np.append(found.flags(name), new[name]) for name in new}
    if found.ordered is None:
        flags["ordered"] = None  # not known, which is not the same as False
    if peaks := found.peaks:
        values = np.full((len(peaks), len(names)), math.nan)
        with suppress(*ONLY_FOR_THE_DRAWS):
            values[:] = np.column_stack([each for _, each in entries_of(columns_at(peaks))])
        peaks = replace(peaks, points=np.hstack([peaks.points, values]))
    return replace(
        found,
        points=np.column_stack([found.points, *columns]),
        names=(*old_names, *names),
        support=np.vstack([found.support, np.tile([-math.inf, math.inf], (len(names), 1))]),
        peaks=peaks or None,
        density=None,
        **flags,
    )


def as_columns(returned: object, n: int, n_old: int) -> dict[str, NDArray[Any]]:
    if not (isinstance(returned, Mapping) and returned):
        raise TypeError(
            "the function of derive must return a dict from new names to arrays, but gave "
            f"{returned!r:.200}"
        )
    arrays, n_columns = {}, n_old
    for name, given in returned.items():
        if not isinstance(name, str):
            raise TypeError(f"the name of a column must be a string, but got {name!r:.200}")
        values = as_numbers(f"the column {name!r:.200}", given)
        if values.shape[:1] != (n,) or not values.size:
            raise ValueError(
                f"the column {name!r:.200} must have a value or a row for each of the {n} points "
                f"that the function was given, but has shape {values.shape}"
            )
        if (n_columns := n_columns + values[0].size) > MAX_COLUMNS:
            raise ValueError(
                f"a result holds at most {MAX_COLUMNS:,} columns, but derive would give it more"
            )
        arrays[str(name)] = values
    return arrays
