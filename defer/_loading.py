"""Opening saved files."""

import os

from ._basics.typing import PathLike
from ._files.container import blaming, read_file
from ._inference.results.posterior import Posterior
from ._partition.approximation import Approximation
from ._partition.sampler import Sampler


def load(path: PathLike) -> Approximation | Sampler | Posterior:
    """Open a file written by `save`. It holds data only, so opening it runs no code.

    A checkpoint of `approximate` opens as a `Sampler`, and one of `infer` as its `Posterior`.

    Raises:
        ValueError: The file is damaged, foreign, or from a newer version of defer.
    """
    with blaming(repr(os.fspath(path))):
        record = read_file(path)
        if record.kind == "approximation":
            return Approximation._from_record(record)
        if record.kind == "sampler":
            return Sampler._from_record(record)
        if record.kind == "posterior":
            return Posterior._from_record(record)
        if record.kind == "inference":
            return Posterior._from_record(record.part("posterior"))
        raise ValueError(f"it holds an unknown kind of object, {record.kind!r}")
