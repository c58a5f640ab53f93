"""A few evaluated points, kept so that a resumed run can tell whether its function is the same."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._core.calling import ZERO_DENSITY_LIMIT

N_REPEATS = 8  # of each probe, to measure a noisy function's scatter
N_SCATTERS = 10


class Probes:
    """The first, the latest and the highest point with mass; until there is one, any point."""

    def __init__(self, points: Floats, values: Floats) -> None:
        self.points, self.values = points[:0], values[:0]
        self.notice(points, values)

    def notice(self, points: Floats, values: Floats) -> None:
        """Take in new values, of which NaN are not evaluated."""
        rows = np.flatnonzero(np.isfinite(values))
        has_mass = np.isfinite(self.values).any()
        if len(rows) == 0:
            if len(self.values) == 0:
                rows = np.flatnonzero(~np.isnan(values))[:1]
                self.points, self.values = points[rows], values[rows]
            return
        points, values = points[rows], values[rows]
        if has_mass:
            points = np.concatenate([self.points, points])
            values = np.concatenate([self.values, values])
        kept = sorted({0, int(values.argmax()), len(values) - 1})
        self.points, self.values = points[kept], values[kept]

    def disagreement(
        self,
        evaluate: Callable[[Floats], Floats],
        slack: float = 0.0,
        wording: str = "{stored}, and now gives {fresh}",
    ) -> str | None:
        """How the function differs from the stored one by more than rounding or its own noise.

        `slack` is a further relative difference to allow.
        """
        if len(self.values) == 0:
            return None
        fresh = evaluate(self.points)
        with np.errstate(all="ignore"):
            differs = ~agree(self.values, fresh, slack)
        if not differs.any():
            return None
        # Call by call, since a vectorised function may draw its noise once a call.
        repeats = np.array([fresh, *(evaluate(self.points) for _ in range(N_REPEATS - 1))])
        with np.errstate(all="ignore"):
            is_noisy = not all(agree(fresh, repeat).all() for repeat in repeats)
            gaps = abs(self.values - repeats.mean(axis=0))
            # One probe is enough: the highest was picked for its luck, and noise may have outliers.
            if is_noisy and not (gaps > N_SCATTERS * repeats.std(axis=0, ddof=1)).all():
                return None
        row = differs.argmax()
        values = wording.format(stored=self.values[row], fresh=fresh[row])
        return f"at {self.points[row].tolist()} the function gave {values}"


def agree(stored: Floats, fresh: Floats, slack: float = 0.0) -> NDArray[np.bool_]:
    """Equal, but for the rounding of another machine or library."""
    is_single = (stored.astype(np.float32) == stored) & (fresh.astype(np.float32) == fresh)
    relative = np.where(is_single, 5e-7, 1e-12) + slack
    # Far below the peak a value hardly matters, and is often ill-conditioned.
    tolerance = 1e-5 + relative * abs(stored) + 1e-6 * (stored.max() - stored)
    is_close = np.isfinite(stored) & (abs(stored - fresh) <= tolerance)
    # Older files hold -inf for every value this low.
    is_zero = (stored == -np.inf) & (fresh <= ZERO_DENSITY_LIMIT)
    return np.asarray((stored == fresh) | is_close | is_zero)
