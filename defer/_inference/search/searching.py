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
from .evaluator import Evaluator
from .modes import LOG_MASS_THAT_MATTERS, Modes, laplace_at
from .optimiser import Optimiser
from .periodicity import PLACES, periodic_axes
from .seeders import SEEDERS
from .seeders.prior_draws import PriorDraws
from .seeds import Seeder, Seeds, View
from .symmetry import Symmetry, tested
from .transform import SearchTransform
from .widths import Optimum

# Finds in the second half of the search, and their share of the mass, that suggest more to come.
N_LATE_FINDS, LATE_SHARE = 3, 0.1
CROWD = 200  # effective modes, times D
EAGER = 10  # a seeder's share, above which it asks for a longer search


@dataclass(frozen=True, eq=False)
class Search(Stored):
    transform: SearchTransform
    modes: Modes
    symmetry: Symmetry
    seeders: tuple[Seeder, ...]
    spent: NDArray[np.int64]  # by seeder
    waiting: Seeds  # these, and the climbs under way, are from this seeder:
    owner: int = 0
    knows_periods: bool = False
    is_eager: bool = False

    @classmethod
    def start(cls, context: Context) -> Self:
        prior = context.settings.prior
        transform = SearchTransform(prior.is_unbounded, prior.is_periodic & ~prior.is_unbounded)
        modes, spent = Modes.none(transform), np.zeros(len(SEEDERS), np.int64)
        return cls(transform, modes, Symmetry.none(context.n_dim), SEEDERS, spent, Seeds.none())

    @property
    def smallest_basin(self) -> float:
        return next(each for each in self.seeders if isinstance(each, PriorDraws)).smallest_basin

    @property
    def laplace(self) -> Laplace:
        """Until a climb has ended, the best point so far stands in for a mode."""
        if len(self.modes.laplace) or not len(climbers := self.modes.climbers):
            return self.modes.laplace
        row = climbers.values.argmax()
        best = Optimum(climbers.z[row], climbers.values[row], climbers.scales[row])
        return laplace_at(best, self.transform)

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
        shares = self._late_shares
        return self.is_eager or bool((shares > np.exp(LOG_MASS_THAT_MATTERS / 2)).any())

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
    seeders, spent, idle = list(search.seeders), search.spent.copy(), set[int]()
    waiting, owner, symmetry = search.waiting, search.owner, search.symmetry
    knows_periods, shares = search.knows_periods, np.zeros(len(seeders))

    def view(number: int) -> View:
        modes, known = optimiser.modes, optimiser.known
        return View(context, evaluator, modes, known, symmetry.folding, int(spent[number]))

    while True:
        n_rows, n_batches, known = ledger.n_rows, len(ledger.batches), optimiser.known
        is_climbing = len(waiting) > 0 or len(optimiser.climbers) > 0
        if len(known) and not knows_periods and evaluator.n_left >= len(PLACES) * context.n_dim:
            evaluator.step, knows_periods = "periodicity", True
            is_periodic: Flags = yield from periodic_axes(known.z[0], evaluator)
            evaluator.transform = replace(evaluator.transform, is_periodic=is_periodic)
            optimiser = Optimiser(optimiser.modes, symmetry.folding, evaluator)
        if len(known):
            evaluator.n_left = max(min(evaluator.n_left, n_first + n_allowed - ledger.n_rows), 0)
            evaluator.step = "symmetry"
            symmetry = yield from tested(symmetry, known, evaluator, evaluator.n_left // 2)
            optimiser.folding = symmetry.folding
        optimiser.n_spent += ledger.n_rows - n_rows
        n_rows = ledger.n_rows
        if is_climbing:
            evaluator.step = "climb"
            if (left := (yield from optimiser.advance(waiting))) is None:
                break
            waiting = left
        else:
            seen = view(owner)
            shares = np.array([each.share(seen) for each in seeders], float)
            turns = [k for k in np.flatnonzero(shares).tolist() if k not in idle]
            if not turns or evaluator.n_left <= 0:
                break
            owner = min(turns, key=lambda k: spent[k] / shares[k])
            evaluator.step, before = type(seeders[owner]).__name__, seeders[owner]
            seeders[owner], waiting = yield from before.propose(view(owner))
            if ledger.n_rows == n_rows and seeders[owner] is before:
                idle.add(owner)
            if waiting.are_modes:
                waiting = optimiser.add_all(waiting)
            for batch in ledger.batches[n_batches:]:
                if batch.kind == Kind.LEARN:
                    optimiser.notice_floor(batch.z.T, batch.values)
        spent[owner] += ledger.n_rows - n_rows
        optimiser.n_spent += ledger.n_rows - n_rows
    is_eager = bool(shares.max() > EAGER) if shares.any() else search.is_eager
    state = evaluator.transform, optimiser.modes, symmetry, tuple(seeders), spent, waiting
    return Search(*state, owner, knows_periods, is_eager)
