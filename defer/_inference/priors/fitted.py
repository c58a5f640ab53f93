"""Priors known only by their density and their draws.

A smooth map that covers the support is fitted to the draws. The ratio of the prior's density
to the map's then joins the integrand, so a poor fit costs evaluations and never biases the result.
"""

import contextlib
import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, ndtr

from ..._basics.checks import as_floats
from ..._basics.typing import Floats
from .base import Entry, check_size, full_reach
from .joint import square_root
from .laws import Function, Scalars, normal_log_density
from .tabulated import Stretch, Tabulated
from .uniform import interior

N_DRAWS = 4096
SEED = 0


class Fitted(Entry):
    """Each value is stretched over the whole line, and the positions there are jointly normal."""

    def __init__(self, log_density: Function, draws: Floats, support: Floats, label: str) -> None:
        """The draws are `(d, n)`, as are the values that `log_density` takes."""
        super().__init__(support, full_reach(len(draws)))
        self._log_density = log_density
        self._stretches = [best_stretch(*each) for each in zip(draws, *support.T, strict=True)]
        draws = draws.clip(*interior(support).T[:, :, None])
        positions = self._positions(draws)
        self._mean = positions.mean(axis=1, keepdims=True)
        self._factor, self._inverse = square_root(np.atleast_2d(np.cov(positions)))
        if len(self._inverse) < len(draws):
            raise ValueError(
                f"the draws of {label} fill only {len(self._inverse)} of their {len(draws)} "
                "dimensions; leave out the values that are fixed or follow from the others"
            )
        self._check_normalisation(draws, label)

    def _positions(self, values: Floats) -> Floats:
        return np.array([s.positions(row) for s, row in zip(self._stretches, values, strict=True)])

    def from_z(self, z: Floats) -> Floats:
        positions = self._mean + self._factor @ z
        return np.array([s.values(row) for s, row in zip(self._stretches, positions, strict=True)])

    def _to_z(self, values: Floats) -> Floats:
        return np.asarray(self._inverse @ (self._positions(values) - self._mean))

    def to_unit(self, values: Floats) -> Floats:
        return np.where(self.log_density(values) > -math.inf, ndtr(self._to_z(values)), np.nan)

    def log_density(self, values: Floats) -> Floats:
        logs = np.full(values.shape[1], -math.inf)
        if (is_finite := np.isfinite(values).all(axis=0)).any():
            logs[is_finite] = self._log_density(values[:, is_finite])
        return np.where(np.isfinite(logs), logs, -math.inf)

    def log_correction(self, z: Floats, values: Floats) -> Floats:
        positions = zip(self._stretches, self._mean + self._factor @ z, strict=True)
        log_slopes = np.log(np.diag(self._factor))[:, None] + [
            s.log_slopes(t) for s, t in positions
        ]
        logs = self.log_density(values)
        ratios = logs + (log_slopes - normal_log_density(z)).sum(axis=0)
        return np.where(logs > -math.inf, ratios, -math.inf)

    def _check_normalisation(self, draws: Floats, label: str) -> None:
        """By bridge sampling. A density that lacks its constant would shift log Z unseen."""
        z = np.random.default_rng(SEED).standard_normal(draws.shape)
        at_ours = self.log_correction(z, self.from_z(z))
        at_theirs = self.log_correction(self._to_z(draws), draws)
        if (at_theirs == -math.inf).mean() > 0.01:
            raise ValueError(f"the logpdf of {label} is not finite at the prior's own draws")
        log_total = float(np.median(at_theirs))
        for _ in range(30):
            ours, theirs = expit(at_ours - log_total), expit(log_total - at_theirs)
            if not ours.mean() > 0:
                raise ValueError(f"the logpdf of {label} is zero all around the prior's own draws")
            log_total += math.log(ours.mean() / theirs.mean())
        error = math.hypot(ours.std() / ours.mean(), theirs.std() / theirs.mean()) / N_DRAWS**0.5
        # The fit favours the draws that it was made from, by about this much a coefficient.
        if abs(log_total) > 5 * error + (self.n_dim + 3) * self.n_dim / (2 * N_DRAWS):
            raise ValueError(
                f"the logpdf of {label} must be the normalised density of its rvs, but the log of "
                f"its integral is about {log_total:.3f} ± {error:.3f}"
            )


def best_stretch(draws: Floats, low: float, high: float) -> Stretch:
    """Without bounds, the `arcsinh` that makes the draws most nearly normal.

    About zero it is a logarithm that still reaches negative values. No width is so large that
    the tails would be as light as a normal's.
    """
    median = float(np.median(draws))
    spread = float(np.median(np.abs(draws - median))) or 1.0
    choices = [(median, spread * factor) for factor in (8, 4, 2, 1, 0.5, 0.2)]
    choices += [(0.0, width) for width in np.quantile(np.abs(draws), [0, 0.02, 0.2]) if width > 0]

    def misfit(choice: tuple[float, float]) -> float:
        offsets, width = draws - choice[0], choice[1]
        log_spread = np.log(np.arcsinh(offsets / width).std())
        return float(log_spread + np.log(np.hypot(offsets, width)).mean())

    return Stretch(low, high, *min(choices, key=misfit))


def from_draws(law: Any, label: str) -> Entry:
    """For an object with `logpdf` and `rvs`, or SciPy's kernel density estimate."""
    if hasattr(law, "rvs"):
        rows = seeded_draws(law, label)
        draws, log_density = rows.reshape(len(rows), -1).T, density_of_columns(law, rows, label)
    else:
        check_size(law.d)
        draws, log_density = law.resample(N_DRAWS, seed=SEED), law.logpdf
    support = declared_support(law, draws, label)
    if len(draws) == 1:
        marks, (low, high) = np.quantile(draws, np.linspace(0, 1, 17)), support[0].tolist()
        with contextlib.suppress(ArithmeticError):
            return Scalars(Tabulated(lambda x: log_density(x[None]), (low, high), marks))
    return Fitted(log_density, draws, support, label)


def declared_support(law: Any, draws: Floats, label: str) -> Floats:
    """From SciPy's `support()` or pocoMC's `bounds`. An edge that is known costs nothing."""
    given = getattr(law, "bounds", (-math.inf, math.inf))
    if callable(getattr(law, "support", None)):
        given = np.transpose(np.broadcast_arrays(*law.support()))
    with contextlib.suppress(TypeError, ValueError):
        support = np.broadcast_to(as_floats("bounds", given), (len(draws), 2))
        if ((draws >= support[:, :1]) & (draws <= support[:, 1:])).all():
            return support
    raise ValueError(
        f"the bounds of {label} must be a (low, high) pair for each of its {len(draws)} values, "
        f"and hold all its draws, but are {given!r:.200}"
    )


def seeded_draws(law: Any, label: str) -> Floats:
    """`(n,)` or `(n, d)`, and the same each time, since a checkpoint knows its prior by the fit."""
    with contextlib.suppress(Exception):
        law = copy.deepcopy(law)  # it may hold a generator
    accepted: Any = ()
    with contextlib.suppress(TypeError, ValueError):
        accepted = inspect.signature(law.rvs).parameters
    seeds = [name for name in ("random_state", "rng", "seed") if name in accepted]
    options = dict.fromkeys(seeds[:1], np.random.default_rng(SEED))

    def draw(count: int) -> Floats:
        if "size" in accepted or any(each.kind == each.VAR_KEYWORD for each in accepted.values()):
            draws = law.rvs(size=count, **options)
        elif len(accepted) > len(seeds):
            draws = law.rvs(count, **options)
        else:
            draws = [law.rvs(**options) for _ in range(count)]
        array = as_floats(f"the draws of {label}", draws)
        if array.ndim not in (1, 2) or len(array) != count:
            raise ValueError(
                f"rvs(size={count}) of {label} must give {count} numbers or {count} vectors, "
                f"but gave shape {array.shape}"
            )
        check_size(array.size // count)
        return array

    accepted = dict(accepted)
    state = np.random.get_state()  # noqa: NPY002
    try:
        np.random.seed(SEED)  # noqa: NPY002
        draw(3)  # so that too many dimensions are refused before they fill memory
        draws = draw(N_DRAWS)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    if not np.isfinite(draws).all():
        raise ValueError(f"rvs of {label} gave draws that are not finite")
    return draws


def density_of_columns(law: Any, rows: Floats, label: str) -> Callable[[Floats], Floats]:
    """`logpdf` is given points shaped like the draws: in batches, if it proves to take them."""
    name, shape = f"the logpdf of {label}", rows.shape[1:]

    def together(values: Floats) -> Floats:
        logs = law.logpdf(values.T.reshape(-1, *shape).copy())
        return as_floats(name, logs).reshape(values.shape[1])

    def apart(values: Floats) -> Floats:
        logs = as_floats(name, [law.logpdf(row) for row in values.T.reshape(-1, *shape).copy()])
        if logs.size != values.shape[1]:
            raise ValueError(f"{name} must give one number a point, not shape {logs.shape[1:]}")
        return logs.ravel()

    n_probes = rows[0].size + 2
    probes = rows[:n_probes].reshape(n_probes, -1).T
    try:
        batch = together(probes)
    except Exception:
        return apart
    try:
        return together if np.allclose(batch, apart(probes)) else apart
    except Exception:
        return together
