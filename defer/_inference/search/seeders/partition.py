"""The peaks of the paper's partition, which finds mass in few dimensions and follows hints."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from scipy.special import ndtri

from ...._basics.typing import Floats
from ...._core.calling import ZERO_DENSITY_LIMIT
from ...._core.grid import DIMENSION_LIMIT
from ...._core.leaves import LeafReader
from ...._core.tree import Tree
from ...._files.stored import Stored
from ...run.persistent import PARTITION_STEP, Partition, unit_loop
from ...run.requests import Asking, Request
from ..seeds import Seeds, View

# It stops paying after some hundreds of points an axis, and pays less beyond a few axes.
MOST_PER_DIM, FEW_DIMS = 1000, 6
# Its steps widen as it grows, since each costs a call of every prior.
WIDTHS = 16, 256
MAX_CELLS_TESTED, MAX_PEAKS = 20_000, 2000


@dataclass(frozen=True, eq=False)
class PartitionPeaks(Stored):
    partition: Partition | None = None
    waiting: Seeds = field(default_factory=Seeds.none)
    proposed: Floats = field(default_factory=lambda: np.empty(0))  # the peaks' values

    def share(self, view: View) -> float:
        ledger, n_dim = view.context.ledger, view.context.n_dim
        n_evals = 0 if self.partition is None else self.partition.n_evals
        # One that lags behind the ledger would ask for points a second time.
        if n_dim > DIMENSION_LIMIT or n_evals != ledger.spent_by(PARTITION_STEP):
            return 0
        return (n_evals < MOST_PER_DIM * n_dim) * (2 if n_dim <= FEW_DIMS else 0.5)

    def propose(self, view: View) -> Asking[tuple[Self, Seeds]]:
        """It grows again once its peaks have been tried, or have cost more than it has."""
        n_evals = 0 if self.partition is None else self.partition.n_evals
        if not len(self.waiting) or view.n_spent > 4 * n_evals:
            if (
                partition := (yield from self._grown(view, min(view.portion, n_evals or 10**9)))
            ) is None:
                return self, Seeds.none()
            peaks = peaks_of(partition.snapshot[0], view)
            self = replace(
                self, partition=partition, waiting=peaks.take(~np.isin(peaks.values, self.proposed))
            )
        n = 1 + len(self.proposed) // 2
        seeds, waiting = self.waiting.take(slice(n)), self.waiting.take(slice(n, None))
        return replace(
            self, waiting=waiting, proposed=np.append(self.proposed, seeds.values)
        ), seeds

    def _grown(self, view: View, n: int) -> Asking[Partition | None]:
        context, settings = view.context, view.context.settings
        batch_size = view.evaluator.batch_size
        stream = np.random.PCG64(context.rng.integers(2**62))
        if self.partition is None:
            loop = unit_loop(context.n_dim, settings.criteria, stream)
            loop.hint(np.ascontiguousarray(settings.hints[: None if settings.warm is None else 0]))
        else:
            loop = self.partition.loop(settings.criteria, stream)
        while n > 0:
            loop.widen(max(batch_size, int(np.clip(loop.n_evals / 10, *WIDTHS))))
            if not len(points := loop.ask(min(max(n, batch_size), view.evaluator.n_left))):
                break
            request = Request(PARTITION_STEP, ndtri(points.T), goes_far=True)
            values = yield from view.evaluator.asked(request)
            loop.tell(np.where(values > ZERO_DENSITY_LIMIT, values, -np.inf))
            n -= len(points)
            context.publish(Partition(**loop.state()))
            if not len(view.known):
                context.report(log_z=loop.log_z)
        return Partition(**loop.state()) if loop.n_evals else None


def peaks_of(tree: Tree, view: View) -> Seeds:
    """The cells that no neighbour tops. Ties count, since a plateau has to be sampled too."""
    lower, upper, values, _ = LeafReader(tree).read(tree.n_cells)
    centres, sides = (lower + upper) / 2, upper - lower
    cells = np.argsort(-values, kind="stable")[: min(MAX_CELLS_TESTED, np.isfinite(values).sum())]
    for axis in range(tree.n_dim):
        for side in (-1, 1):
            beyond = centres[cells]
            beyond[:, axis] += side * 0.55 * sides[cells, axis]
            cells = cells[tree.lookup(beyond) <= values[cells]]
    centres, sides, values = (each[cells[:MAX_PEAKS]] for each in (centres, sides, values))
    widths = view.evaluator.transform.offsets(*ndtri([centres - sides / 4, centres + sides / 4]))
    return Seeds(ndtri(centres), values, abs(widths)[:, :, None] * np.eye(tree.n_dim))
