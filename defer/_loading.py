"""Opening saved files."""

import os
from typing import Any

from ._basics.typing import PathLike
from ._density.density import Density
from ._files.container import JOURNAL, Record, blaming, read_file
from ._inference.inference import Inference
from ._inference.results.posterior import Posterior
from ._partition.approximation import Approximation
from ._partition.sampler import Sampler


def load(
    path: PathLike, *, prior: Any = None
) -> Approximation | Density | Sampler | Posterior | Inference:
    """Open a file written by `save`. It holds data only, so opening it runs no code.

    A checkpoint of `approximate` opens as a `Sampler`, and one of `infer` as its `Posterior`.

    Args:
        path: The file.
        prior: For a saved `Inference` to go on with, unless its prior is a box. With it, a
            checkpoint of `infer` opens as an `Inference` too.

    Raises:
        ValueError: The file is damaged, foreign, or from a newer version of defer.
    """
    with blaming(repr(os.fspath(path))):
        record = read_file(path)
        if record.kind == JOURNAL or (record.kind == "inference" and prior is not None):
            return run_from(record, prior)
        if prior is not None:
            raise ValueError(f"it holds no run of `infer` to give a prior to, but a {record.kind}")
        if record.kind == "approximation":
            return Approximation._from_record(record)
        if record.kind == "density":
            return Density._from_record(record)
        if record.kind == "sampler":
            return Sampler._from_record(record)
        if record.kind == "posterior":
            return Posterior._from_record(record)
        if record.kind == "inference":
            return Posterior._from_record(record.part("posterior"))
        raise ValueError(f"it holds an unknown kind of object, {record.kind!r}")


def run_from(record: Record, prior: Any) -> Posterior | Inference:
    from ._inference.run.job import Job
    from ._inference.saving.reading import opens_as

    if record.kind == JOURNAL and opens_as(record) == "posterior" and prior is None:
        return Job.from_record(record, None).posterior()
    job = Job.from_record(record, None)
    job.supply_prior(prior)
    return Inference._of(job)
