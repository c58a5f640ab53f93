"""The search for modes, and what it can say of those that it has not found."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np

from ..._basics.typing import Flags, Floats
from ..._basics.weights import normalised
from ..._files.stored import Stored
from ..fit.laplace import KnownModes, Laplace
from ..run.requests import Asking, Context
from .climbers import Climbers
from .evaluator import Evaluator
from .modes import ModeIndex, Modes, laplace_at
from .optimiser import Optimiser
from .periodicity import PLACES, periodic_axes
from .seeders import SEEDERS
from .seeds import Seeds
from .symmetry import Symmetry, tested
from .transform import SearchTransform
from .turns import Account, Turns
from .widths import Optimum

# Finds in the second half of the search, and their share of the mass, that suggest more to come.
N_LATE_FINDS, LATE_SHARE = 3, 0.05
CROWD = 200  # effective modes, times D
LEAST_SEARCH = 6000, 1500  # evaluations, unless `smallest_basin` says: in all, and a dimension
SLOW = 4000, 1  # evaluations: in all, and times D²
FAR_BELOW = 20  # in log mass
EAGER = 10  # a seeder's share, above which it asks for a longer search


def least_search(n_dim: int) -> int:
    return max(LEAST_SEARCH[0], LEAST_SEARCH[1] * n_dim)


@dataclass(frozen=True, eq=False)
class Search(Stored):
    transform: SearchTransform
    modes: Modes
    symmetry: Symmetry
    accounts: tuple[Account, ...]  # by seeder
    owner: int = 0  # whose climbs are under way, in `modes`
    knows_periods: bool = False
    is_eager: bool = False
    is_astray: bool = False  # its modes hold none of the mass, as in a funnel's neck

    @classmethod
    def start(cls, context: Context) -> Self:
        prior = context.settings.prior
        transform = SearchTransform(prior.is_unbounded, prior.is_periodic & ~prior.is_unbounded)
        modes = Modes.none(transform)
        accounts = tuple(Account(each, Seeds.none(), modes.climbers) for each in SEEDERS)
        return cls(transform, modes, Symmetry.none(context.n_dim), accounts)

    @property
    def smallest_basin(self) -> float:
        """The share of the prior above which a basin would have been found 19 times in 20."""
        n_climbing = self.accounts[self.owner].seeds.is_blind * len(self.modes.climbers)
        n_vouching = sum(each.n_vouching for each in self.accounts) - n_climbing
        return 3 / max(n_vouching, 3.0)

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
        return len(self.symmetry.surplus) > 0 or (is_long and self.is_promising)

    @property
    def is_promising(self) -> bool:
        """Whether its later half has found a mode that matters, or a seeder asks for more."""
        has_late_find = (self.modes.is_alike & self.modes.is_late)[1:].any()
        return not self.is_astray and (self.is_eager or bool(has_late_find))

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


def searched(
    search: Search, context: Context, n_allowed: int, n_most: int, log_z: float = -np.inf
) -> Asking[Search]:
    """Until it has found a first mode, it may take `n_most` evaluations. `log_z` is a fit's."""
    ledger, n_first = context.ledger, context.ledger.n_rows
    evaluator = Evaluator(context, search.transform, n_most)
    optimiser = Optimiser(search.modes, search.symmetry.folding, evaluator)
    turns = Turns(search.accounts, search.owner, context)
    symmetry, knows_periods = search.symmetry, search.knows_periods
    while True:
        n_rows, known = ledger.n_rows, optimiser.known
        if len(known) and not knows_periods and evaluator.n_left >= len(PLACES) * context.n_dim:
            evaluator.step, knows_periods = "periodicity", True
            is_periodic: Flags = yield from periodic_axes(known.z[0], evaluator)
            evaluator.transform = replace(evaluator.transform, is_periodic=is_periodic)
            optimiser = Optimiser(optimiser.modes, symmetry.folding, evaluator)
        if len(known):
            evaluator.n_left = max(min(evaluator.n_left, n_first + n_allowed - ledger.n_rows), 0)
        is_astray = bool(known.laplace.log_masses.max(initial=-np.inf) < log_z - FAR_BELOW)
        if len(known) and not is_astray:  # or its modes cannot show what is worth folding
            evaluator.step, n_tests = "symmetry", evaluator.n_left // 2
            symmetry = yield from tested(symmetry, known, optimiser.jitter, evaluator, n_tests)
            optimiser.folding = symmetry.folding
        optimiser.n_spent += ledger.n_rows - n_rows
        if not (yield from turns.step(optimiser)):
            break
    is_eager = turns.most_share > EAGER if turns.most_share else search.is_eager
    accounts, flags = (tuple(turns.accounts), turns.owner), (knows_periods, is_eager, is_astray)
    return Search(evaluator.transform, optimiser.modes, symmetry, *accounts, *flags)


def finished(search: Search, context: Context, n_climb: int, n_more: int) -> Asking[Search]:
    """With what a run that may have no further round must not leave undone.

    That is its highest climbs under way, and the test for symmetries, the cheapest way to modes.
    """
    evaluator = Evaluator(context, search.transform, n_climb)
    optimiser = Optimiser(search.modes, search.symmetry.folding, evaluator)
    evaluator.step, symmetry = "climb", search.symmetry
    if len(search.modes.laplace):
        waiting = (each.climbers for each in search.accounts)
        left = yield from optimiser.finish(reduce(Climbers.joined, waiting, optimiser.climbers))
        evaluator.n_left = n_more
        yield from optimiser.cut_short(left)
        search, n_more = replace(search, modes=optimiser.modes), evaluator.n_left
    if len(search.laplace) and not search.is_astray:
        # Once a symmetry has been seen, the rest of its group is worth more than any draws.
        evaluator = Evaluator(context, search.transform, 3 * n_more)
        evaluator.step, known = "symmetry", ModeIndex(search.laplace, search.transform)
        symmetry = yield from tested(symmetry, known, search.modes.jitter, evaluator, n_more)
    return replace(search, symmetry=symmetry)
