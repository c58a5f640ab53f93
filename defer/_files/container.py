"""The container of every saved object: a JSON header, plain arrays and a checksum.

A file is one such block or, for a run that only grows, a journal of several.
"""

import contextlib
import io
import json
import math
import os
import struct
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Self

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import PathLike
from .replacing import replacing
from .retrying import retrying

MAGIC = b"\x89DEFER\r\n"
FORMAT_VERSION = 4
PREFIX = struct.Struct("<8sII")  # magic, format version, length of the header
CHECKSUM = struct.Struct("<I")  # CRC-32 of all that comes before it
MAX_ARRAY_AXES = 8
JOURNAL = "journal"  # the kind of a first block that others may follow
DTYPES = {"float64": "<f8", "float32": "<f4", "int64": "<i8", "int32": "<i4", "int8": "i1"}


class Truncated(ValueError):
    """The data end within a block."""


@dataclass(frozen=True)
class Record:
    """An object as data."""

    kind: str
    fields: dict[str, Any]
    arrays: dict[str, NDArray[Any]]
    blocks: Iterable["Record"] = ()  # that follow it in a journal
    n_bytes: int = 0  # if it was read: up to the end of its last whole block

    def with_part(self, name: str, part: "Record") -> "Record":
        """This record with another one inside it."""
        return Record(
            self.kind,
            self.fields | {name: {"kind": part.kind, "fields": part.fields}},
            self.arrays | {f"{name}/{key}": array for key, array in part.arrays.items()},
            self.blocks,
        )

    def part(self, name: str) -> "Record":
        arrays = {
            key.removeprefix(f"{name}/"): array
            for key, array in self.arrays.items()
            if key.startswith(f"{name}/")
        }
        return Record(self.fields[name]["kind"], self.fields[name]["fields"], arrays)

    def array(self, name: str, dtype: type[np.generic], *shape: int | None) -> NDArray[Any]:
        """One of the arrays, which must have this type and shape. None allows any length."""
        array = self.arrays[name]
        if (
            array.dtype != dtype
            or array.ndim != len(shape)
            or any(want not in (None, got) for want, got in zip(shape, array.shape, strict=True))
        ):
            raise ValueError(f"its array {name!r} has the wrong type or shape")
        return array


class Saveable:
    """Gives `save` and pickling to a class that converts to and from a Record."""

    def _to_record(self) -> Record:
        raise NotImplementedError

    def _restore(self, record: Record) -> None:
        """Set up a blank instance from data that may be damaged."""
        raise NotImplementedError

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        blank = cls.__new__(cls)
        blank._restore(record)
        return blank

    def save(self, path: PathLike) -> None:
        """Write a file for `defer.load`. An existing file is replaced whole or not at all."""
        write_file(path, self._to_record())

    def __getstate__(self) -> bytes:
        stream = io.BytesIO()
        write_record(stream, self._to_record())
        return stream.getvalue()

    def __setstate__(self, data: bytes) -> None:
        with blaming(f"a pickled {type(self).__name__}"):
            self._restore(read_record(io.BytesIO(data)))


@contextlib.contextmanager
def blaming(source: str) -> Iterator[None]:
    """Turn whatever damaged data leads to into one ValueError that names its source."""
    try:
        yield
    except KeyError as error:
        raise ValueError(f"cannot load {source}: it lacks the entry {error}") from error
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        raise ValueError(f"cannot load {source}: {error}") from error


def write_record(stream: BinaryIO, record: Record) -> None:
    layout = [
        {"name": name, "dtype": array.dtype.name, "shape": array.shape}
        for name, array in record.arrays.items()
    ]
    contents = {"kind": record.kind, "fields": record.fields, "arrays": layout}
    header = json.dumps(contents, allow_nan=False).encode()
    start = PREFIX.pack(MAGIC, FORMAT_VERSION, len(header)) + header
    stream.write(start)
    checksum = zlib.crc32(start)
    for array in record.arrays.values():
        data = np.ascontiguousarray(array, DTYPES[array.dtype.name]).reshape(-1).view(np.uint8).data
        stream.write(data)
        checksum = zlib.crc32(data, checksum)
    stream.write(CHECKSUM.pack(checksum))
    for block in record.blocks:
        write_record(stream, block)


def read_record(stream: BinaryIO) -> Record:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    first = read_block(stream, size)
    if first.kind != JOURNAL and stream.tell() < size:
        raise ValueError(f"it is damaged: {size - stream.tell()} bytes follow its end")
    blocks = []
    while (end := stream.tell()) < size:
        try:
            blocks.append(read_block(stream, size))
        except ValueError as error:
            # A write that was cut off spoils the last block alone.
            if has_later_block(stream, end + 1, size):
                raise ValueError(f"it is damaged at byte {end}, before its end: {error}") from None
            break
    if first.kind == JOURNAL and not blocks and end < size:
        # The first write is whole or not at all, so only a cut-off end can be innocent.
        stream.seek(end)
        with contextlib.suppress(Truncated):
            read_block(stream, size)
    return replace(first, blocks=blocks, n_bytes=end)


def has_later_block(stream: BinaryIO, start: int, size: int) -> bool:
    stream.seek(start)
    rest, offset = stream.read(size - start), -1
    while (offset := rest.find(MAGIC, offset + 1)) >= 0:
        stream.seek(start + offset)
        with contextlib.suppress(ValueError):
            read_block(stream, size)
            return True
    return False


def read_block(stream: BinaryIO, end: int) -> Record:
    size = end - stream.tell()
    prefix = stream.read(PREFIX.size)
    if not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise ValueError("it is not a defer file")
    if size < PREFIX.size + CHECKSUM.size:
        raise Truncated("it is truncated")
    _, version, header_size = PREFIX.unpack(prefix)
    if not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this defer reads 1 to {FORMAT_VERSION}; "
            "if a newer defer wrote it, upgrade"
        )
    array_bytes = size - PREFIX.size - header_size - CHECKSUM.size
    if array_bytes < 0:
        raise Truncated("it is truncated or damaged: its header is longer than the file")
    header = stream.read(header_size)
    kind, fields, layout = parse_header(header)
    claimed = sum(math.prod(shape) * dtype.itemsize for dtype, shape in layout.values())
    if claimed > array_bytes:
        raise Truncated(
            f"it is truncated or damaged: its header claims {claimed} bytes of arrays, "
            f"and it holds {array_bytes}"
        )

    checksum = zlib.crc32(prefix + header)
    arrays = {}
    for name, (dtype, shape) in layout.items():
        array = np.empty(shape, dtype)
        data = array.reshape(-1).view(np.uint8).data
        stream.readinto(data)  # type: ignore[attr-defined]
        checksum = zlib.crc32(data, checksum)
        arrays[name] = array.astype(dtype.newbyteorder("="), copy=False)
    if stream.read(CHECKSUM.size) != CHECKSUM.pack(checksum):
        raise ValueError("it is damaged: its checksum does not match")
    return Record(kind, fields, arrays)


def parse_header(
    header: bytes,
) -> tuple[str, dict[str, Any], dict[str, tuple[np.dtype[Any], list[int]]]]:
    try:
        contents = json.loads(header)
        layout = {
            str(entry["name"]): (np.dtype(DTYPES[entry["dtype"]]), list(entry["shape"]))
            for entry in contents["arrays"]
        }
        if len(layout) == len(contents["arrays"]) and all(
            len(shape) <= MAX_ARRAY_AXES and all(type(n) is int and n >= 0 for n in shape)
            for _, shape in layout.values()
        ):
            return str(contents["kind"]), dict(contents["fields"]), layout
    except (ValueError, TypeError, KeyError, RecursionError):
        pass
    raise ValueError("it is damaged: its header cannot be read")


def write_file(path: PathLike, record: Record) -> None:
    with replacing(path) as stream:
        write_record(stream, record)


def fingerprint(path: str) -> tuple[int, bytes] | None:
    """A file's size and last checksum; None if it is empty or cannot be read.

    Unlike a time or an inode, these change only with the contents, also on a network's disks.
    """
    with contextlib.suppress(OSError), open(path, "rb") as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(max(size - CHECKSUM.size, 0))
        return (size, stream.read(CHECKSUM.size)) if size else None
    return None


def read_file(path: PathLike) -> Record:
    with retrying(lambda: open(os.path.expanduser(path), "rb")) as stream:
        return read_record(stream)
