"""One learner's fit in training, with its record on fresh draws."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Floats
from ..._basics.weights import capped, clipped, effective_size, log_sum, log_sums
from ..._files.stored import Stored
from ..run.ledger import Ledger, Rows
from .cube import LOST_Z
from .folding import Folding
from .parts import Fit
from .training import Progress, fewer, level_of

# The least gain in level, and ratio of efficiencies, that count as progress.
LEAST_GAIN, LEAST_RATIO = 0.02, 1.15


@dataclass(frozen=True, eq=False)
class Candidate(Stored):
    entrant: int  # its row in the contest's table
    fit: Fit
    beta: float = 1.0  # it is fitted to the prior times the likelihood to this power
    batches: NDArray[np.int64] = field(default_factory=lambda: np.empty(0, np.int64))
    n_new: int = 0  # draws of those batches that it has yet to train on
    # By batch since beta reached 1; before that, of the latest. Each is from before training on it.
    levels: Floats = field(default_factory=lambda: np.empty(0))
    efficiencies: Floats = field(default_factory=lambda: np.empty(0))
    log_zs: Floats = field(default_factory=lambda: np.empty(0))
    n_tempered: int = 0  # batches before beta reached 1
    is_untried: bool = False  # it has been given modes since its last batch

    @property
    def log_z(self) -> float:
        return float(self.log_zs[-1]) if len(self.log_zs) else -math.inf

    @property
    def early_log_z(self) -> float:
        """What the first half of its record gave; inf if that is short."""
        n = len(self.log_zs)
        return float(np.median(self.log_zs[: n // 2])) if n >= 4 else math.inf

    @cached_property
    def level(self) -> float:
        return float(self.levels[-2:].mean()) if len(self.levels) else -math.inf

    @property
    def efficiency(self) -> float:
        return float(self.efficiencies[-1]) if len(self.efficiencies) and self.beta == 1 else 0.0

    @cached_property
    def usual_efficiency(self) -> float:
        """One heavy draw sinks a batch's, and its gap is then trained on."""
        return float(self.efficiencies[-2:].max(initial=0)) * (self.beta == 1)

    @cached_property
    def misfit(self) -> float:
        """How far its level is below log Z: about half its divergence, and steady."""
        misfit = (self.log_zs - self.levels)[-3:]
        return (
            float(np.median(misfit))
            if self.beta == 1 and np.isfinite(misfit).all() and len(misfit)
            else math.inf
        )

    @cached_property
    def rise(self) -> float:
        """Of the level, in a batch. One lucky draw can lift a level far above the next few."""
        n = min(max(2, len(self.levels) // 4), 4)
        if len(self.levels) < 2 * n:
            return math.inf
        rise = (np.median(self.levels[-n:]) - np.median(self.levels[-2 * n : -n])) / n
        return float(np.nan_to_num(rise))

    @cached_property
    def last_gain(self) -> float:
        return float(np.nan_to_num(np.diff(self.levels[-2:]).sum()))

    @cached_property
    def is_stalled(self) -> bool:
        n = max(3, len(self.levels) // 4)
        if len(self.levels) < 2 * n:
            return False
        late, early = slice(-n, None), slice(-2 * n, -n)
        has_gained = np.median(self.levels[late]) > np.median(self.levels[early]) + LEAST_GAIN
        efficiencies = np.median(self.efficiencies[late]), np.median(self.efficiencies[early])
        return not (has_gained or efficiencies[0] > LEAST_RATIO * efficiencies[1])

    @cached_property
    def n_setbacks(self) -> int:
        """Batches that set no record."""
        return int(np.sum(~(np.diff(np.maximum.accumulate(self.levels)) > LEAST_GAIN)))

    @property
    def progress(self) -> Progress:
        return Progress(self.usual_efficiency, self.misfit, self.rise, self.n_new)

    def judged(self, draws: Rows, log_densities: Floats) -> "Candidate":
        """On fresh draws of the folded posterior, at which its fit has these densities."""
        log_weights, n = draws.log_weights, len(log_densities)
        efficiency, has_mass = 0.0, log_weights > -math.inf
        if has_mass.any():
            # As it would be with a few of these draws for safety.
            log_safe = log_sums(
                np.array([log_densities, draws.log_proposals]) + np.log([[0.8], [0.2]])
            )
            log_shares = log_weights - log_sum(log_weights)
            log_square = log_sum((2 * log_shares + draws.log_proposals - log_safe)[has_mass])
            efficiency = min(math.exp(min(-log_square, 50)), 4 * effective_size(log_weights), n) / n
        kept = slice(None if self.beta == 1 else 0)
        return replace(
            self,
            n_tempered=self.n_tempered + (self.beta < 1),
            is_untried=False,
            levels=np.append(self.levels[kept], level_of(log_densities, draws)),
            efficiencies=np.append(self.efficiencies[kept], efficiency),
            log_zs=np.append(self.log_zs[kept], log_sum(clipped(log_weights, 3)) - math.log(n)),
        )

    def with_batches(self, ledger: Ledger, first: int) -> "Candidate":
        """The ledger's batches from this one on are draws for it."""
        batches = np.append(self.batches, np.arange(first, len(ledger.batches)))
        return replace(self, batches=batches, n_new=sum(map(len, ledger.batches[first:])))

    def draws(
        self, ledger: Ledger, n: int, folding: Folding, rng: np.random.Generator, reach: int = 1
    ) -> Rows:
        """For the tempered and folded posterior: `n`, from the latest `reach` times as many."""
        n_latest = max(reach * n, min(self.n_new, 10 * n))
        sizes = np.array([len(ledger.batches[number]) for number in self.batches], int)
        numbers = self.batches[np.cumsum(sizes[::-1])[::-1] - sizes < n_latest]
        rows = ledger.rows_of(numbers)
        values = np.where(rows.values > -math.inf, self.beta * rows.values, -math.inf)
        rows = rows._replace(values=values)
        is_kept = (abs(rows.z) < LOST_Z).all(axis=0)
        if len(numbers) > 1:
            is_kept &= is_fair(np.split(rows.log_weights, np.cumsum(sizes[-len(numbers) : -1])))
        kept = np.flatnonzero(is_kept)[-n_latest:]
        rows = rows.take(kept)
        if len(kept):  # those that were dropped still count in the mean weight
            n_all = is_kept.size - kept[0] * (len(kept) == n_latest)
            rows = rows._replace(log_proposals=rows.log_proposals + math.log(n_all / len(kept)))
        return folded(fewer(rows, n), folding, rng)


def folded(rows: Rows, folding: Folding, rng: np.random.Generator) -> Rows:
    rows, log_factors = folding.folded_draws(rows, rng)
    return rows._replace(values=rows.values + log_factors)


def is_fair(log_weights: list[Floats]) -> NDArray[np.bool_]:
    """Of a batch that is far worse than the latest, only the few draws that are not."""
    least = np.quantile(log_weights[-1], 0.5, method="lower") - 3
    return np.concatenate(
        [(each >= least) | ((each >= least).mean() > 0.1) for each in log_weights]
    )


def next_beta(beta: float, draws: Rows, stride: float) -> float:
    """The step that spreads the log weights of the tempered posterior's draws by `stride`.

    The spread is that of the values' upper half, since the lower may reach down to any depth.
    """
    draws = draws.take(draws.values > -math.inf)
    if beta == 1 or not len(values := draws.values):
        return beta
    values = values - values.max()
    masses = capped(beta * values - draws.log_proposals, 0.1 * len(values))
    upper = np.quantile(values, [0.5, 0.84], weights=masses, method="inverted_cdf")
    return min(beta + stride / (float(np.ptp(upper)) + 1e-300), 1.0)
