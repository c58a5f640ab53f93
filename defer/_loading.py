"""Opening saved files."""

import os

from ._approximation import Approximation
from ._running.files import blaming, read_file
from ._sampler import Sampler
from ._typing import PathLike


def load(path: PathLike) -> Approximation | Sampler:
    """Open a file written by `save`. It holds data only, so opening it runs no code.

    Raises:
        ValueError: The file is damaged, foreign, or from a newer version of defer.
    """
    with blaming(repr(os.fspath(path))):
        record = read_file(path)
        if record.kind == "approximation":
            return Approximation._from_record(record)
        if record.kind == "sampler":
            return Sampler._from_record(record)
        raise ValueError(f"it holds an unknown kind of object, {record.kind!r}")
