"""Sequential Monte Carlo, for when no proposal gives even weights.

There are two paths to the posterior: from the fit, which suits a thin shape, and from the prior,
which suits more modes than a fit can hold. A short pilot maps each, a longer heat tries each, and
the rest of the budget follows the better. Both the particles and their moves grow with the budget,
so the estimate converges.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import log_sum, normalised
from ..._files.stored import Stored
from ..lasting import Report
from ..ledger import N_SEQUENCES
from ..proposals.fitted import Fitted
from ..proposals.population import Found, Population, drawn
from . import measure
from .protocol import Context, Request, Reweighing, Turn
from .shrink import is_crowded

STAGE = "measure"
# Annealing makes about this many effective draws an evaluation, at best.
POOR_EFFICIENCY = 0.01
LEAST_PARTICLES, LEAST_EVALS = 16 * N_SEQUENCES, 40_000
# The numbers of the passes. The fit's pilot and heat come before the prior's.
FIRST_HEAT, MAIN_PASS = 2, 4
# Shares of the evaluations that are left. A pilot's steps lengthen, so that it ends within its own.
PILOT_SHARE, HEAT_SHARE, FIRST_LENGTH, LENGTHENING = 0.04, 0.12, 0.12, 20
# A path whose pilot is this far behind in log Z gets no heat, and then the other needs none.
LOG_HOPELESS = 15
# Where it can, a pass moves each particle this often an axis, and for each move of its pilot.
MOVES_PER_DIM, MOVES_PER_PILOT_MOVE = 20, 3
SETTLING_SHARE = 0.1  # of the moves, that are made at beta = 1
# Of the mass that the main pass finds beyond the pass before, this share may still be missing.
UNSEEN_SHARE = 0.25
TURN_EVALS = 30_000


@dataclass(frozen=True, eq=False)
class Path(Stored):
    start: Fitted | None
    betas: Floats
    lengths: Floats  # from the start to each beta, as a sum of the weights' spreads
    log_evidences: Floats  # by island, at the end of its latest pass

    @property
    def merit(self) -> float:
        """A path falls short of log Z if it is too rough, or if it is blind to some modes.

        Only one from a fit can be blind, so it does not win by chance.
        """
        return log_sum(self.log_evidences) - self.chance * (self.start is not None)

    @property
    def chance(self) -> float:
        """Two standard errors of its log Z."""
        if self.log_evidences.max() == -math.inf:
            return 0.0
        return 2 * float(normalised(self.log_evidences).std()) * math.sqrt(N_SEQUENCES)


@dataclass(frozen=True, eq=False)
class Annealing(Stored):
    fingerprint: int  # of the fit
    paths: tuple[Path, ...]
    n_left: int  # of the evaluations for these passes
    number: int = 0  # of the pass under way, or of the next
    population: Population | None = None
    n_moves: int = 0  # that the pass is planned for
    n_moved: int = 0

    @property
    def path(self) -> Path:
        """The better one comes first, once they have been tried."""
        return self.paths[self.number % 2 if self.number < MAIN_PASS else 0]

    @property
    def has_ended(self) -> bool:
        return self.number > MAIN_PASS

    def with_path(self, **changes: Any) -> "Annealing":
        paths = (replace(each, **changes) if each is self.path else each for each in self.paths)
        return replace(self, paths=tuple(paths))


Steps = Generator[Request, Floats, Annealing]


def is_under_way(context: Context) -> bool:
    note = context.recall(Annealing)
    return note is not None and note.n_left > 0


def has_measured(context: Context) -> bool:
    """From the run's fit as it is, or from the prior, which needs no fit."""
    note, fitted = context.recall(Annealing), context.recall(Fitted)
    if note is None or fitted is None or not note.has_ended:
        return False
    return note.fingerprint == fitted.fingerprint or note.path.start is None


def has_measured_from_prior(context: Context) -> bool:
    note = context.recall(Annealing)
    return note is not None and note.has_ended and note.path.start is None


def can_afford(n_left: int) -> bool:
    return n_left >= LEAST_EVALS


def has_work(context: Context, n_left: int) -> bool:
    if context.recall(Fitted) is None or not can_afford(n_left):
        return False
    is_poor = measure.is_below(context, POOR_EFFICIENCY)
    return is_poor or has_measured(context) or is_crowded(context)


def turn(context: Context, n_allowed: int) -> Turn:
    """The passes take several turns, and all that the first of them is allowed."""
    fitted, note, ledger = context.recall(Fitted), context.recall(Annealing), context.ledger
    assert fitted is not None
    if note is None or not (note.n_left or has_measured(context)):
        untried = Path(fitted, np.zeros(1), np.zeros(1), np.full(1, -math.inf))
        paths = untried, replace(untried, start=None)
        # The fit's path would look smooth, and never reach the rest of a crowd.
        note = Annealing(fitted.fingerprint, paths, n_allowed, number=int(is_crowded(context)))
    # A budget that has shrunk to nothing still allows 1, so that the pass can be ended.
    note = replace(note, n_left=min(note.n_left or n_allowed, n_allowed) if n_allowed > 1 else 0)
    n_before = ledger.n_rows
    while note.n_left and ledger.n_rows - n_before < TURN_EVALS:
        n_evals = ledger.n_evals
        if (population := note.population) is None:
            note = yield from started(context, note)
        elif note.number < MAIN_PASS and population.beta == 1:
            note = ended(note, population)
        else:
            follow = piloted if note.number < FIRST_HEAT else advanced
            note = yield from follow(context, note, population)
        note = replace(note, n_left=max(note.n_left - (ledger.n_evals - n_evals), 0))
    if not note.n_left and note.population is not None:
        population, note = note.population.raised_to(1, context.rng), replace(note, population=None)
        if note.number >= MAIN_PASS:
            yield from measured(context, note.path, population)
            note = ended(note, population)
    context.keep(note)


def started(context: Context, note: Annealing) -> Steps:
    if note.number < FIRST_HEAT:
        n, n_evals = LEAST_PARTICLES, PILOT_SHARE * note.n_left
    else:
        n_evals = note.n_left * (HEAT_SHARE if note.number < MAIN_PASS else 1)
        least = max(
            MOVES_PER_DIM * (context.n_dim + 2), MOVES_PER_PILOT_MOVE * len(note.path.betas)
        )
        n = int(n_evals / max(least, math.sqrt(n_evals) / 5))
        n = max(n - n % N_SEQUENCES, LEAST_PARTICLES)
    if n > note.n_left:  # the budget has shrunk
        return replace(note, n_left=0)
    found = yield from tried(context, drawn(note.path.start, context.n_dim, n, context.rng))
    population = Population.at(note.path.start, found)
    return replace(note, population=population, n_moves=max(int(n_evals / n) - 1, 1), n_moved=0)


def ended(note: Annealing, population: Population) -> Annealing:
    note, number = note.with_path(log_evidences=population.log_evidences), note.number + 1
    better, worse = ranked = tuple(sorted(note.paths, key=lambda path: -path.merit))
    if number == MAIN_PASS or (number == FIRST_HEAT and better.merit > worse.merit + LOG_HOPELESS):
        note, number = replace(note, paths=ranked), MAIN_PASS
    return replace(note, number=number, population=None)


def piloted(context: Context, note: Annealing, population: Population) -> Steps:
    length, path = FIRST_LENGTH * LENGTHENING ** (note.n_moved / note.n_moves), note.path
    beta = population.beta_after(length) if note.n_moved < note.n_moves else 1.0
    lengths = np.append(path.lengths, path.lengths[-1] + length)
    note = note.with_path(betas=np.append(path.betas, beta), lengths=lengths)
    return (yield from moved(context, note, population.raised_to(beta, context.rng)))


def advanced(context: Context, note: Annealing, population: Population) -> Steps:
    """Evenly along the pilot's path, but slowly at last, where the posterior's tails open."""
    if note.n_moved > 2 * note.n_moves:  # most trials lie beyond the prior's reach, and are free
        return replace(note, n_left=0)
    path, progress = note.path, (note.n_moved + 1) / note.n_moves / (1 - SETTLING_SHARE)
    length = path.lengths[-1] * (1 - max(1 - progress, 0) ** 1.5)
    beta = float(np.interp(length, path.lengths, path.betas))
    return (yield from moved(context, note, population.raised_to(beta, context.rng)))


def moved(context: Context, note: Annealing, population: Population) -> Steps:
    trials = population.trials(min(len(population), note.n_left), context.rng)
    population = population.after(trials, (yield from tried(context, trials.scores)), context.rng)
    return replace(note, population=population, n_moved=note.n_moved + 1)


def tried(context: Context, scores: Floats) -> Generator[Request, Floats, Found]:
    rows = context.ledger.n_rows + np.arange(scores.shape[1], dtype=np.int64)
    return Found(scores, rows, (yield Request(scores)))


def measured(context: Context, path: Path, population: Population) -> Turn:
    """Particles are akin, so only as many count as are worth independent draws."""
    n = N_SEQUENCES * max(int(min(population.n_independent, len(population))) // N_SEQUENCES, 1)
    rows, log_weights = population.rows[:n].astype(np.intp), population.log_weights[:n]
    yield Reweighing(rows, log_weights, context.ledger.n_rows)
    rise = log_sum(population.log_evidences) - log_sum(path.log_evidences)
    unseen = UNSEEN_SHARE * float(np.clip(np.nan_to_num(rise - path.chance), 0, 4))
    # Few particles leave a fit for the tails that it lacks. From the prior, the scatter shows all.
    unseen = max(unseen, n**-0.5) * (path.start is not None)
    context.keep(replace(context.recall(Report) or Report(), unseen_error=unseen))
