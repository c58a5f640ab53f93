"""The names of a prior's columns, and the arguments that refer to them."""

import itertools
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..._basics.box import Names
from ..._basics.checks import check_name
from .base import MAX_COLUMNS, Layout


def as_list(name: str, given: Any) -> list[Any]:
    """A lone name or index stands for a list of one. An endless iterator is refused."""
    if isinstance(given, str | numbers.Integral | np.bool_):
        return [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a list, but got {given!r:.200}")
    items = list(itertools.islice(given, MAX_COLUMNS + 1))
    if len(items) > MAX_COLUMNS:
        raise ValueError(f"{name} may have at most {MAX_COLUMNS:,} entries, but has more")
    return items


def laid_out(keys: Sequence[Any], sizes: Sequence[int | None]) -> tuple[tuple[str, ...], Layout]:
    """A size of None is a scalar. A key is a name, or a tuple with a name for each column."""
    names: list[str] = []
    places: list[tuple[str, int | slice]] = []
    for key, size in zip(keys, sizes, strict=True):
        parts = key if isinstance(key, tuple) else (key,)
        for part in parts:
            check_name(part)
            if not isinstance(part, str):
                raise TypeError(f"the name of an axis must be a string, but got {part!r}")
        if isinstance(key, tuple) and len(key) != (size or 1):
            raise ValueError(f"the {len(key)} names {key} are given to {size or 1} values")
        if isinstance(key, tuple) or size is None:
            places += [(str(part), len(names) + k) for k, part in enumerate(parts)]
            names += map(str, parts)
        else:
            places.append((str(key), slice(len(names), len(names) + size)))
            names += [f"{key}[{k}]" for k in range(size)]
    for group in (names, [name for name, _ in places]):
        if repeated := [name for name, count in Counter(group).items() if count > 1]:
            raise ValueError(f"parameters need different names, but {repeated[0]!r} is repeated")
    return tuple(names), dict(places)


def given_names(names: Any, sizes: Sequence[int | None]) -> tuple[Names, Layout | None]:
    """For `names=`, which has a name for each entry or for each column."""
    if names is None:
        return None, None
    if isinstance(names, set | frozenset):
        raise TypeError("names must be a list; a set has no order")
    keys, n_columns = as_list("names", names), sum(size or 1 for size in sizes)
    if len(keys) == len(sizes):
        return laid_out(keys, sizes)
    if len(keys) != n_columns:
        raise ValueError(
            f"names has {len(keys)} entries, but the prior gives {n_columns} values; "
            "fixed and derived ones need names too"
        )
    return laid_out(keys, [None] * n_columns)


def check_same_names(given: Any, names: Names, layout: Layout) -> None:
    if given is not None and tuple(as_list("names", given)) not in (names, tuple(layout)):
        raise ValueError(f"the prior already has the names {list(layout)}; leave out names=")


def periodic_indices(
    periodic: Any, names: Names, layout: Layout | None, n_indices: int, free: Sequence[int]
) -> list[int]:
    """Indices below `n_indices`. Booleans stand for all of those, or just for the `free` ones."""
    items = [] if periodic is None else as_list("periodic", periodic)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) not in (n_indices, len(free)):
            raise ValueError(
                f"periodic has {len(items)} booleans, but the prior has {len(free)} dimensions"
            )
        indices = range(n_indices) if len(items) == n_indices else free
        return list(itertools.compress(indices, items))
    chosen: list[int] = []
    for item in items:
        if isinstance(item, str):
            if names is None or layout is None:
                raise ValueError(
                    f"periodic names {item!r}, but the prior has no names; give names="
                )
            if item not in layout and item not in names:
                raise ValueError(f"periodic names {item!r}, which is not in {list(layout)!r:.300}")
            place = layout[item] if item in layout else names.index(item)
            chosen += np.atleast_1d(np.arange(len(names))[place]).tolist()
        elif isinstance(item, bool) or not isinstance(item, int | np.integer):
            raise TypeError(
                f"periodic must hold names, indices or only booleans, but got {item!r:.200}"
            )
        elif not -n_indices <= item < n_indices:
            raise ValueError(f"periodic has the index {item}, but there are {n_indices} parameters")
        else:
            chosen.append(int(item) % n_indices)
    return chosen
