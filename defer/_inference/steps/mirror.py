"""Tries the usual symmetries after each fit, to find the copies of its modes."""

from dataclasses import dataclass, replace

from ..._files.stored import Stored
from ..lasting import Report
from ..proposals.fitted import Fitted
from ..proposals.symmetry import SymmetrySearch
from .fit import Fitting, recent_pool
from .protocol import Context, Request, Turn

STAGE = "adapt"
# The candidates grow as D³, and each is tried at hundreds of draws.
MAX_MIRRORED_DIM = 32


@dataclass(frozen=True, eq=False)
class Mirrored(Stored):
    n_fits: int


def has_work(context: Context) -> bool:
    fitting, note = context.recall(Fitting), context.recall(Mirrored)
    if fitting is None or context.n_dim > MAX_MIRRORED_DIM:
        return False
    return note is None or note.n_fits < fitting.n_fits


def turn(context: Context, n_allowed: int) -> Turn:
    fitted, fitting = context.recall(Fitted), context.recall(Fitting)
    pool = recent_pool(context, since="mirror")  # the images of older draws may be in the ledger
    assert fitted is not None and fitting is not None
    context.keep(Mirrored(fitting.n_fits))
    if not pool.has_mass:
        return
    search = SymmetrySearch.start(fitted.log_tails, pool, fitted.group)
    while 0 < len(points := search.points()) <= n_allowed:
        n_allowed -= len(points)
        search, symmetry = search.sifted((yield Request(points.scores)))
        if symmetry is not None and len(points := search.witnesses(symmetry)) <= n_allowed:
            n_allowed -= len(points)
            search = search.confirmed(symmetry, (yield Request(points.scores)))
    if len(search.group) > 1:
        context.keep(replace(fitted, group=search.group))
    if search.is_too_large:
        context.keep(replace(context.recall(Report) or Report(), has_too_many_copies=True))
