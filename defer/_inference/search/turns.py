"""Seeders take turns by their shares, and one optimiser climbs what they propose."""

from dataclasses import dataclass, replace

import numpy as np

from ..._files.stored import Stored
from ..run.ledger import Kind
from ..run.requests import Asking, Context
from .climbers import Climbers, iteration_cost
from .optimiser import Optimiser
from .seeds import Seeder, Seeds, View

# A turn may add this part to what its seeder has spent, and so many iterations of a climb.
TURN = 0.5, 4
# Each find adds a seeder's share again, up to a factor, until its spending has grown so much.
MOST_BONUS, BONUS_SPAN = 8, 3


@dataclass(frozen=True, eq=False)
class Account(Stored):
    """A seeder's record, with its seeds and climbs, which wait while others have their turns."""

    seeder: Seeder
    seeds: Seeds
    climbers: Climbers
    n_spent: int = 0
    n_finds: int = 0  # of modes that matter, but for the search's first
    found_at: int = 0  # `n_spent` at the latest

    @property
    def is_busy(self) -> bool:
        return len(self.seeds) + len(self.climbers) > 0

    @property
    def n_vouching(self) -> float:
        n_waiting = self.seeds.is_blind * (len(self.seeds) + len(self.climbers))
        return float(getattr(self.seeder, "n_vouching", 0)) - n_waiting

    @property
    def bonus(self) -> int:
        return min(1 + self.n_finds * (self.n_spent < BONUS_SPAN * self.found_at), MOST_BONUS)


class Turns:
    """The next goes to the seeder that has spent the least for its share."""

    def __init__(self, accounts: tuple[Account, ...], owner: int, context: Context) -> None:
        """The owner's climbs are with the optimiser."""
        self.accounts, self.owner, self._context = list(accounts), owner, context
        self.most_share, self._idle = 0.0, set[int]()
        self._n_end = 0.0  # the owner's spending when its turn is over

    @property
    def _own(self) -> Account:
        return self.accounts[self.owner]

    def _update(self, **fields: object) -> None:
        self.accounts[self.owner] = replace(self._own, **fields)  # type: ignore[arg-type]

    def step(self, optimiser: Optimiser) -> Asking[bool]:
        """Propose or climb a little. Says whether there was anything that could be afforded."""
        ledger, n_rows = self._context.ledger, self._context.ledger.n_rows
        n_modes = len(optimiser.modes.laplace)
        is_due = self._own.n_spent < self._n_end or optimiser.is_above_all_modes
        has_work = len(self._own.seeds) or len(optimiser.climbers)
        # A short search gains nothing from climbs that it has only begun.
        is_closing = not is_due and (optimiser.climbers.n_iterations < TURN[1]).any()
        if not (has_work and (is_due or is_closing)) and not self._pass_on(optimiser):
            return False
        left: Seeds | None
        if is_closing:
            optimiser.evaluator.step, left = "climb", self._own.seeds
            if not (yield from optimiser.climb()):
                return False
        elif len(self._own.seeds) or len(optimiser.climbers):
            optimiser.evaluator.step = "climb"
            if (left := (yield from optimiser.advance(self._own.seeds))) is None:
                return False
        else:
            left = yield from self._proposed(optimiser)
        self._update(seeds=left, n_spent=self._own.n_spent + ledger.n_rows - n_rows)
        if n_new := int(optimiser.modes.is_alike[max(n_modes, 1) :].sum()):
            self._update(n_finds=self._own.n_finds + n_new, found_at=self._own.n_spent)
        optimiser.n_spent += ledger.n_rows - n_rows
        return True

    def _pass_on(self, optimiser: Optimiser) -> bool:
        self._update(climbers=optimiser.climbers)
        view, accounts = self._view(optimiser), self.accounts
        shares = [each.seeder.share(view._replace(n_spent=each.n_spent)) for each in accounts]
        self.most_share = max(self.most_share, *shares)
        claims = np.maximum(shares, [float(each.is_busy) for each in accounts])
        claims *= [each.bonus for each in accounts]
        turns = [k for k in np.flatnonzero(claims).tolist() if k not in self._idle]
        if has_next := bool(turns) and optimiser.evaluator.n_left > 0:
            self.owner = min(turns, key=lambda k: accounts[k].n_spent / claims[k])
        optimiser.climbers = self._own.climbers
        self._update(climbers=optimiser.climbers.take(slice(0)))
        n_least = TURN[1] * iteration_cost(self._context.n_dim)
        self._n_end = (1 + TURN[0]) * self._own.n_spent + n_least
        return has_next

    def _proposed(self, optimiser: Optimiser) -> Asking[Seeds]:
        ledger, before = self._context.ledger, self._own.seeder
        n_batches, optimiser.evaluator.step = len(ledger.batches), type(before).__name__
        seeder, seeds = yield from before.propose(self._view(optimiser))
        self._update(seeder=seeder)
        if len(ledger.batches) == n_batches and seeder is before:
            self._idle.add(self.owner)
        for batch in ledger.batches[n_batches:]:
            if batch.kind == Kind.LEARN:
                optimiser.notice_floor(batch.z.T, batch.values)
        self._n_end += sum(map(len, ledger.batches[n_batches:]))
        return optimiser.add_all(seeds) if seeds.are_modes else seeds

    def _view(self, optimiser: Optimiser) -> View:
        found = optimiser.modes, optimiser.known, optimiser.folding
        counts = self._own.n_spent, sum(each.n_vouching for each in self.accounts)
        return View(self._context, optimiser.evaluator, *found, *counts)
