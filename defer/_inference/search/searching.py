"""The search: seeders take turns by their shares, and one optimiser climbs what they propose."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..._basics.typing import Flags, Floats
from ..._basics.weights import normalised
from ..._files.stored import Stored
from ..fit.laplace import KnownModes, Laplace
from ..run.ledger import Kind
from ..run.requests import Asking, Context
from .climbers import Climbers, iteration_cost
from .evaluator import Evaluator
from .modes import Modes, laplace_at
from .optimiser import Optimiser
from .periodicity import PLACES, periodic_axes
from .seeders import SEEDERS
from .seeds import Seeder, Seeds, View
from .symmetry import Symmetry, tested
from .transform import SearchTransform
from .widths import Optimum

# Finds in the second half of the search, and their share of the mass, that suggest more to come.
N_LATE_FINDS, LATE_SHARE = 3, 0.1
CROWD = 200  # effective modes, times D
# A turn may add this part to what its seeder has spent, and so many iterations of a climb.
TURN = 0.5, 4
MOST_BONUS = 8  # each find adds a seeder's share again, up to this factor
MOST_UNSEEN = 0.04  # of the modes of like mass
SLOW = 4000, 1  # evaluations: in all, and times D²
EAGER = 10  # a seeder's share, above which it asks for a longer search


@dataclass(frozen=True, eq=False)
class Queue(Stored):
    """A seeder's seeds and climbs, which wait while others have their turns."""

    seeds: Seeds
    climbers: Climbers

    def __len__(self) -> int:
        return len(self.seeds) + len(self.climbers)


@dataclass(frozen=True, eq=False)
class Search(Stored):
    transform: SearchTransform
    modes: Modes
    symmetry: Symmetry
    seeders: tuple[Seeder, ...]
    spent: NDArray[np.int64]  # by seeder
    finds: NDArray[np.int64]  # by seeder: modes that matter, but for the search's first
    queues: tuple[Queue, ...]  # by seeder
    owner: int = 0  # whose climbs are under way, in `modes`
    knows_periods: bool = False
    is_eager: bool = False

    @classmethod
    def start(cls, context: Context) -> Self:
        prior = context.settings.prior
        transform = SearchTransform(prior.is_unbounded, prior.is_periodic & ~prior.is_unbounded)
        modes, spent = Modes.none(transform), np.zeros(len(SEEDERS), np.int64)
        queues = (Queue(Seeds.none(), modes.climbers),) * len(SEEDERS)
        return cls(transform, modes, Symmetry.none(context.n_dim), SEEDERS, spent, spent, queues)

    @property
    def smallest_basin(self) -> float:
        """The share of the prior above which a basin would have been found 19 times in 20."""
        return 3 / max(sum(getattr(each, "n_vouching", 0.0) for each in self.seeders), 3.0)

    @property
    def laplace(self) -> Laplace:
        """Until a climb has ended, the best point so far stands in for a mode."""
        if len(self.modes.laplace) or not len(climbers := self.modes.climbers):
            return self.modes.laplace
        row = climbers.values.argmax()
        best = Optimum(climbers.z[row], climbers.values[row], climbers.scales[row])
        return laplace_at(best, self.transform)

    @property
    def is_slow(self) -> bool:
        """It has climbed for long, as down a funnel, and a fit should not wait for it."""
        n_enough = SLOW[0] + SLOW[1] * len(self.transform.is_open) ** 2
        return len(self.modes.climbers) > 0 and self.modes.n_spent > n_enough

    def known_modes(self) -> KnownModes:
        transform, folding = self.transform, self.symmetry.folding
        return KnownModes(self.laplace, folding, transform.is_open, transform.is_periodic)

    def is_crowded(self, modes: KnownModes) -> bool:
        """Whether the modes are so many that no list of them will do."""
        is_long = modes.n_effective * len(modes.is_periodic) > CROWD
        return len(self.symmetry.surplus) > 0 or (is_long and self.is_still_finding)

    @property
    def is_promising(self) -> bool:
        """Whether its later half has found a mode that matters, or a seeder asks for more."""
        has_late_find = (self.modes.is_alike & self.modes.is_late)[1:].any()
        return self.is_eager or self.has_unseen_modes or bool(has_late_find)

    @property
    def has_unseen_modes(self) -> bool:
        return self.modes.unseen_share > MOST_UNSEEN

    @property
    def is_still_finding(self) -> bool:
        """Whether modes that matter kept turning up to the end, so that there are likely more."""
        # The heaviest may be one lucky find, after which nothing else matters.
        return float(np.sort(self._late_shares)[: 1 - N_LATE_FINDS].sum()) > LATE_SHARE

    @property
    def _late_shares(self) -> Floats:
        """Of the mass, by mode that the later half of the search has found, but for the first."""
        if not len(masses := self.modes.laplace.log_masses):
            return masses
        return normalised(masses)[1:][self.modes.is_late[1:]]


def searched(search: Search, context: Context, n_allowed: int, n_most: int) -> Asking[Search]:
    """Until it has found a first mode, it may take `n_most` evaluations."""
    ledger, n_first = context.ledger, context.ledger.n_rows
    evaluator = Evaluator(context, search.transform, n_most)
    optimiser = Optimiser(search.modes, search.symmetry.folding, evaluator)
    turns, symmetry, knows_periods = Turns(search, context), search.symmetry, search.knows_periods
    while True:
        n_rows, known = ledger.n_rows, optimiser.known
        if len(known) and not knows_periods and evaluator.n_left >= len(PLACES) * context.n_dim:
            evaluator.step, knows_periods = "periodicity", True
            is_periodic: Flags = yield from periodic_axes(known.z[0], evaluator)
            evaluator.transform = replace(evaluator.transform, is_periodic=is_periodic)
            optimiser = Optimiser(optimiser.modes, symmetry.folding, evaluator)
        if len(known):
            evaluator.n_left = max(min(evaluator.n_left, n_first + n_allowed - ledger.n_rows), 0)
            evaluator.step, n_tests = "symmetry", evaluator.n_left // 2
            symmetry = yield from tested(symmetry, known, optimiser.jitter, evaluator, n_tests)
            optimiser.folding = symmetry.folding
        optimiser.n_spent += ledger.n_rows - n_rows
        if not (yield from turns.step(optimiser)):
            break
    is_eager = bool(turns.shares.max() > EAGER) if turns.shares.any() else search.is_eager
    accounts = tuple(turns.seeders), turns.spent, turns.finds, tuple(turns.queues), turns.owner
    return Search(
        evaluator.transform, optimiser.modes, symmetry, *accounts, knows_periods, is_eager
    )


class Turns:
    """The next goes to the seeder that has spent the least for its share."""

    def __init__(self, search: Search, context: Context) -> None:
        self.seeders, self.queues = list(search.seeders), list(search.queues)
        self.spent, self.finds, self.owner = search.spent.copy(), search.finds.copy(), search.owner
        self.shares, self._context, self._idle = np.zeros(len(self.seeders)), context, set[int]()
        self._n_end = 0.0  # the owner's spending when its turn is over

    def step(self, optimiser: Optimiser) -> Asking[bool]:
        """Propose or climb a little. Says whether there was anything that could be afforded."""
        ledger, n_rows = self._context.ledger, self._context.ledger.n_rows
        seeds, n_modes = self.queues[self.owner].seeds, len(optimiser.modes.laplace)
        is_due = self.spent[self.owner] < self._n_end or optimiser.is_above_all_modes
        if not ((len(seeds) or len(optimiser.climbers)) and is_due):
            if not self._pass_on(optimiser):
                return False
            seeds = self.queues[self.owner].seeds
        left: Seeds | None
        if len(seeds) or len(optimiser.climbers):
            optimiser.evaluator.step = "climb"
            if (left := (yield from optimiser.advance(seeds))) is None:
                return False
        else:
            left = yield from self._proposed(optimiser)
        self.queues[self.owner] = replace(self.queues[self.owner], seeds=left)
        self.finds[self.owner] += optimiser.modes.is_alike[max(n_modes, 1) :].sum()
        self.spent[self.owner] += ledger.n_rows - n_rows
        optimiser.n_spent += ledger.n_rows - n_rows
        return True

    def _pass_on(self, optimiser: Optimiser) -> bool:
        self.queues[self.owner] = Queue(self.queues[self.owner].seeds, optimiser.climbers)
        view = self._view(optimiser)
        self.shares = np.array([each.share(view) for each in self.seeders], float)
        is_busy = np.array([len(each) > 0 for each in self.queues])
        claims = np.maximum(self.shares, is_busy) * np.minimum(1 + self.finds, MOST_BONUS)
        turns = [k for k in np.flatnonzero(claims).tolist() if k not in self._idle]
        if has_next := bool(turns) and optimiser.evaluator.n_left > 0:
            self.owner = min(turns, key=lambda k: self.spent[k] / claims[k])
        queue, n_least = self.queues[self.owner], TURN[1] * iteration_cost(self._context.n_dim)
        optimiser.climbers = queue.climbers
        self.queues[self.owner] = Queue(queue.seeds, queue.climbers.take(slice(0)))
        self._n_end = (1 + TURN[0]) * self.spent[self.owner] + n_least
        return has_next

    def _proposed(self, optimiser: Optimiser) -> Asking[Seeds]:
        ledger, before = self._context.ledger, self.seeders[self.owner]
        n_batches, optimiser.evaluator.step = len(ledger.batches), type(before).__name__
        self.seeders[self.owner], seeds = yield from before.propose(self._view(optimiser))
        if len(ledger.batches) == n_batches and self.seeders[self.owner] is before:
            self._idle.add(self.owner)
        for batch in ledger.batches[n_batches:]:
            if batch.kind == Kind.LEARN:
                optimiser.notice_floor(batch.z.T, batch.values)
        self._n_end += sum(map(len, ledger.batches[n_batches:]))
        return optimiser.add_all(seeds) if seeds.are_modes else seeds

    def _view(self, optimiser: Optimiser) -> View:
        found = optimiser.modes, optimiser.known, optimiser.folding
        return View(self._context, optimiser.evaluator, *found, int(self.spent[self.owner]))
