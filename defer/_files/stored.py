"""Immutable state that can be written to a Record and read back."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from .container import Record


class Stored:
    """Base of the frozen dataclasses that a run caches. Only the same code reads them back."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    classes: ClassVar[dict[str, type["Stored"]]] = {}

    def __init_subclass__(cls) -> None:
        if Stored.classes.setdefault(cls.__name__, cls).__module__ != cls.__module__:
            raise TypeError(f"another stored class is called {cls.__name__}")

    def __post_init__(self) -> None:
        # As they would come back from a file. Sums depend on an array's layout in their last bit.
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and not value.flags.c_contiguous:
                object.__setattr__(self, name, np.ascontiguousarray(value))
            elif isinstance(value, np.generic):
                object.__setattr__(self, name, value.item())


def to_record(state: Stored) -> Record:
    arrays: dict[str, NDArray[Any]] = {}

    def encode(value: object) -> object:
        if isinstance(value, Stored):
            fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
            return {"class": type(value).__name__} | {k: encode(v) for k, v in fields.items()}
        if isinstance(value, np.ndarray):
            name, is_flags = str(len(arrays)), value.dtype == bool
            arrays[name] = value.astype(np.int8) if is_flags else value
            return {"flags" if is_flags else "array": name}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": str(value)}
        return value.item() if isinstance(value, np.generic) else value

    return Record("state", {"root": encode(state)}, arrays)


def from_record(record: Record) -> Any:
    def decode(value: Any) -> Any:
        match value:
            case {"class": name, **fields}:
                return Stored.classes[name](**{str(k): decode(v) for k, v in fields.items()})
            case {"array": name}:
                return record.arrays[name]
            case {"flags": name}:
                return record.arrays[name].astype(bool)
            case {"float": text}:
                return float(text)
            case list():
                return tuple(decode(item) for item in value)
        return value

    return decode(record.fields["root"])
