"""Some evaluated points, with all that is known of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._basics.typing import Floats, Indices
from ..._files.container import Record
from ..._running.blobs import Blobs, Rows


@dataclass(frozen=True, eq=False)
class Evaluations:
    points: Floats  # (n, P)
    log_likelihood: Floats
    log_prior: Floats | None
    blobs: Blobs | None

    def __len__(self) -> int:
        return len(self.points)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        log_priors = [part.log_prior for part in parts if part.log_prior is not None]
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.log_likelihood for part in parts]),
            np.concatenate(log_priors) if len(log_priors) == len(parts) else None,
            Blobs.joined([part.blobs for part in parts], [len(part) for part in parts]),
        )

    def take(self, rows: Rows) -> Self:
        return type(self)(
            self.points[rows],
            self.log_likelihood[rows],
            None if self.log_prior is None else self.log_prior[rows],
            None if self.blobs is None else self.blobs.take(rows),
        )

    def best(self) -> Self:
        """Two rows: that of the highest likelihood, then that of the highest posterior density."""
        return self.take(best_rows(self.log_likelihood, self.log_prior))

    def to_record(self) -> Record:
        arrays = {name: each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        record = Record("evaluations", {}, arrays)
        return record if self.blobs is None else record.with_part("blobs", self.blobs.to_record())

    @classmethod
    def from_record(cls, record: Record, like: Self) -> Self:
        n = len(points := record.array("points", np.float64, None, like.points.shape[1]))
        values = record.array("log_likelihood", np.float64, n)
        log_prior = None if like.log_prior is None else record.array("log_prior", np.float64, n)
        blobs = None if like.blobs is None else Blobs.from_record(record.part("blobs"))
        if not np.isfinite(values).all() or (blobs is not None and len(blobs) != n):
            raise ValueError("its best points are malformed")
        if blobs is not None:
            blobs.check_like(like.blobs)
        return cls(points, values, log_prior, blobs)


@np.errstate(all="ignore")
def best_rows(log_likelihood: Floats, log_prior: Floats | None) -> Indices:
    heights = log_likelihood + (0 if log_prior is None else log_prior)
    return np.asarray(np.fmax([log_likelihood, heights], -np.inf).argmax(axis=1))
