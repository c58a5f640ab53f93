"""The extra return values of a likelihood, as plain arrays with a row for each point."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._basics.checks import check_name
from .._core.calling import plain_array
from .._files.container import DTYPES, MAX_ARRAY_AXES, Record

# Every row takes the room of the longest text.
MAX_TEXT_LENGTH = 256
# Each key is an array of its own, in every batch and every block of a checkpoint.
MAX_KEYS = 10_000
NUMBERS, TEXT = "biufc", "U"

# By key. A blob that is no dict has the one key None.
Parts: TypeAlias = dict[str | None, NDArray[Any]]
Rows: TypeAlias = slice | NDArray[np.integer[Any]] | NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Blobs:
    """The blobs of n rows. Nothing changes one in place.

    None stands for rows of which none has a blob. A row of zero likelihood never has one, whatever
    the function returned. Rows without one hold NaN, or where the type has none, 0, False or "".
    """

    parts: Parts
    is_present: NDArray[np.bool_]

    def __len__(self) -> int:
        return len(self.is_present)

    def take(self, rows: Rows) -> "Blobs":
        """These rows: a slice, indices or a mask."""
        return Blobs({key: part[rows] for key, part in self.parts.items()}, self.is_present[rows])

    def check_like(self, earlier: "Blobs | None") -> None:
        """Raise ValueError unless the two can be joined. Call it before storing anything."""
        if earlier is not None:
            check_alike(earlier.parts, self.parts, n_row_axes=1)

    @staticmethod
    def gathered(n: int, pieces: Sequence[tuple[Rows, "Blobs | None"]]) -> "Blobs | None":
        """n rows, from `(rows, blobs)` pairs. Types widen as needed; other changes are refused."""
        given = [(rows, blobs) for rows, blobs in pieces if blobs is not None]
        if not given:
            return None
        first, is_present = given[0][1], np.zeros(n, bool)
        for rows, blobs in given:
            blobs.check_like(first)
            is_present[rows] = blobs.is_present
        parts = {}
        for key, model in first.parts.items():
            dtype = np.result_type(*{blobs.parts[key].dtype for _, blobs in given})
            part = parts[key] = np.zeros((n, *model.shape[1:]), dtype)
            for rows, blobs in given:
                part[rows] = blobs.parts[key]
            if dtype.kind in "fc":
                part[~is_present] = np.nan
        return Blobs(parts, is_present)

    @staticmethod
    def joined(pieces: Sequence["Blobs | None"], lengths: Sequence[int]) -> "Blobs | None":
        """One after another. `lengths` has the number of rows of each, None or not."""
        edges = np.cumsum([0, *lengths]).tolist()
        spans = map(slice, edges[:-1], edges[1:])
        return Blobs.gathered(edges[-1], list(zip(spans, pieces, strict=True)))

    @staticmethod
    def placed(batch: "Blobs | None", n: int, rows: Rows, new: "Blobs | None") -> "Blobs | None":
        """A batch of n rows, with `new`, which has a row for each of `rows`, put in at those."""
        return batch if new is None else Blobs.gathered(n, [(slice(None), batch), (rows, new)])

    def public(self) -> NDArray[Any] | dict[str, NDArray[Any]]:
        """What users see: a read-only array `(n, ...)`, or a dict of them."""
        views = {key: part.view() for key, part in self.parts.items()}
        for view in views.values():
            view.flags.writeable = False
        return views[None] if None in views else {str(key): view for key, view in views.items()}

    def columns(self) -> dict[str, NDArray[Any]]:
        """Name to array `(n, ...)`, for exports. A blob that is no dict is named "blob"."""
        return {"blob" if key is None else key: part for key, part in self.parts.items()}

    def to_record(self) -> Record:
        arrays: dict[str, NDArray[Any]] = {"is_present": self.is_present.astype(np.int8)}
        layout = []
        for index, (key, part) in enumerate(self.parts.items()):
            dtype = part.dtype.newbyteorder("<")
            layout.append({"key": key, "dtype": dtype.str})
            if dtype.name not in DTYPES:
                part = np.ascontiguousarray(part, dtype)[..., None].view(np.int8)
            arrays[str(index)] = part
        return Record("blobs", {"parts": layout}, arrays)

    @staticmethod
    def from_record(record: Record) -> "Blobs":
        """From data that may be damaged; `blaming` knows all that it raises."""
        is_present, parts = record.array("is_present", np.int8, None) != 0, {}
        for index, entry in enumerate(record.fields["parts"]):
            key, name, part = entry["key"], entry["dtype"], record.arrays[str(index)]
            if not (name[0] in "<|" and name[1] in NUMBERS + TEXT and name[2:].isdecimal()):
                raise ValueError(f"it has blobs of the unknown type {name!r:.40}")
            dtype = np.dtype(name)
            if dtype.name not in DTYPES:
                part = np.ascontiguousarray(part).view(dtype).squeeze(-1)
                part = part.astype(dtype.newbyteorder("="), copy=False)
            is_text = dtype.kind == TEXT
            if (
                part.dtype.name != dtype.name
                or len(part) != len(is_present)
                or not isinstance(key, str | None)
                or (is_text and (part[..., None].view(np.uint32) > 0x10FFFF).any())
            ):
                raise ValueError("its blobs are damaged")
            parts[key] = part
        if not parts or (None in parts and len(parts) > 1):
            raise ValueError("its blobs are damaged")
        return Blobs(parts, is_present)


def title(key: str | None) -> str:
    return "the blob" if key is None else f"the blob {key!r}"


def check_alike(earlier: Parts, later: Parts, n_row_axes: int) -> None:
    if earlier.keys() != later.keys():
        was, now = ("no keys" if None in p else f"the keys {list(p)}" for p in (earlier, later))
        raise ValueError(f"blobs must keep their keys, but had {was:.500} and now have {now:.500}")
    for key, old in earlier.items():
        new = later[key]
        if old.shape[n_row_axes:] != new.shape[n_row_axes:]:
            raise ValueError(
                f"{title(key)} must keep its shape, but had {old.shape[n_row_axes:]} and now has "
                f"{new.shape[n_row_axes:]}. Pad it to one shape."
            )
        if (old.dtype.kind == TEXT) != (new.dtype.kind == TEXT):
            raise ValueError(
                f"{title(key)} must be always text or always numbers, but has been both"
            )


def parts_of(blob: Any, n_row_axes: int) -> Parts:
    """Copies of what a function returned: for one point, or with a first axis for many.

    A tuple holds several blobs. If they are alike they become one array, and otherwise a dict.
    """
    fields = getattr(blob, "_fields", None) or getattr(getattr(blob, "dtype", None), "names", None)
    if fields:
        items: Any = blob if isinstance(blob, tuple) else [blob[name] for name in fields]
        blob = dict(zip(fields, items, strict=True))
    if isinstance(blob, Mapping):
        check_n_keys(len(blob))
        if not blob or not all(isinstance(key, str) for key in blob):
            raise TypeError(f"a dict of blobs needs strings as keys, but has {list(blob)!r:.200}")
        return {str(key): as_part(key, item) for key, item in blob.items()}
    if not isinstance(blob, tuple) and not (n_row_axes == 0 and isinstance(blob, list)):
        return {None: as_part(None, blob)}
    items = [as_part(None, item) for item in blob]
    kinds = {(item.shape, item.dtype.kind == TEXT) for item in items}
    if len(kinds) > 1:
        check_n_keys(len(items))
        return {f"blob_{index}": item for index, item in enumerate(items)}
    stacked = np.array(items)
    return {None: np.moveaxis(stacked, 0, min(n_row_axes, stacked.ndim - 1))}


def check_n_keys(n: int) -> None:
    if n > MAX_KEYS:
        raise ValueError(
            f"a blob may have at most {MAX_KEYS:,} keys, but has {n:,}: gather them into arrays"
        )


def as_part(key: str | None, item: object) -> NDArray[Any]:
    check_name(key)
    if isinstance(item, float | np.bool_ | np.integer):
        return np.array(item)
    try:
        part = np.array(plain_array(item))
        if part.dtype.kind in "OT":  # as pandas holds text
            part = np.array(part.tolist())
        if part.dtype.kind == "S":
            part = np.char.decode(part, "utf-8")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{title(key)} cannot be kept as an array: {error}") from error
    if part.dtype.kind not in NUMBERS + TEXT:
        raise TypeError(
            f"{title(key)} must be a number, a bool, short text or an array of those, since files "
            f"hold no pickle, but got {item!r:.200}. For several, return one flat dict."
        )
    if part.dtype.kind == TEXT:
        # As narrow as can be, so that the type does not depend on which rows came together.
        length = max(1, int(np.char.str_len(part).max(initial=0)))
        if length > MAX_TEXT_LENGTH:
            raise ValueError(
                f"{title(key)} must have at most {MAX_TEXT_LENGTH} characters, but has {length}"
            )
        return part.astype(f"U{length}")
    if part.ndim > MAX_ARRAY_AXES - 3:  # the rows, a tuple and the bytes of an item take one each
        raise ValueError(f"{title(key)} has too many axes, with shape {part.shape}: flatten it")
    # Long doubles differ between machines.
    portable = {"g": "d", "G": "D"}.get(part.dtype.char, part.dtype.char)
    return part.astype(portable, copy=False)


class BlobRows:
    """Collects the blobs of n points, one point at a time."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._rows: list[int] = []
        self._parts: list[Parts] = []

    def add(self, row: int, blob: object) -> None:
        parts = parts_of(blob, 0)
        if self._parts:
            check_alike(self._parts[0], parts, 0)
        self._rows.append(row)
        self._parts.append(parts)

    def blobs(self) -> Blobs | None:
        if not self._parts:
            return None
        stacked = {key: np.array([parts[key] for parts in self._parts]) for key in self._parts[0]}
        found = Blobs(stacked, np.ones(len(self._rows), bool))
        return Blobs.placed(None, self._n, np.array(self._rows), found)


def blobs_of_batch(blob: Any, values: NDArray[np.float64], n_given: int) -> Blobs | None:
    """The blobs for checked `values`, from those of a batch of `n_given` that starts with them.

    `blob` is an array `(n_given, ...)`, a dict or tuple of such, or a list with a blob for each.
    """
    rows = np.flatnonzero(values > -math.inf)
    if len(rows) == 0:
        return None
    if isinstance(blob, list) or (isinstance(blob, np.ndarray) and blob.dtype.kind == "O"):
        check_rows(None, (len(blob),), n_given)
        collected = BlobRows(len(values))
        for row in rows.tolist():
            collected.add(row, blob[row])
        return collected.blobs()
    parts = parts_of(blob, 1)
    for key, part in parts.items():
        check_rows(key, part.shape, n_given)
    found = Blobs(parts, np.ones(n_given, bool)).take(rows)
    return Blobs.placed(None, len(values), rows, found)


def check_rows(key: str | None, shape: tuple[int, ...], n: int) -> None:
    if shape[:1] != (n,):
        raise ValueError(
            f"{title(key)} must have a row for each of the {n} points, but has shape {shape}"
        )
