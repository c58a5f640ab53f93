"""Tells which kind of entry the user wrote."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._basics.box import interval_fault
from ..._basics.checks import as_floats
from ..._basics.typing import Floats
from .base import Entry, check_size
from .flat import Flat
from .joint import Dirichlet, Elliptical, OrderStatistics
from .ordered import Ordered
from .pseudo import FlatInterval, FlatLines
from .uniform import Uniforms

if TYPE_CHECKING:
    from .distributions import Distributions


class Fixed(Entry):
    def __init__(self, value: float) -> None:
        super().__init__((value, value), np.empty((2, 0)))

    def from_z(self, z: Floats) -> Floats:
        return np.repeat(self.support[:, :1], z.shape[1], axis=1)

    def to_unit(self, values: Floats) -> Floats:
        return values[:0]

    def log_density(self, values: Floats) -> Floats:
        return np.zeros(values.shape[1])


@dataclass(frozen=True)
class Parsed:
    entries: list[Entry] = field(default_factory=list)
    is_vector: bool = False

    @property
    def n_columns(self) -> int:
        return sum(len(entry.support) for entry in self.entries)


def is_distribution(value: object) -> bool:
    methods = "ppf", "isf", "icdf", "logpdf", "logpmf", "rvs"
    return isinstance(value, Ordered | Flat) or any(hasattr(value, name) for name in methods)


class Parser:
    @cached_property
    def _distributions(self) -> "Distributions":
        # Only now: a box should not wait half a second for scipy.stats.
        from .distributions import Distributions

        return Distributions()

    def parse(self, given: Any, label: str) -> Parsed:
        if isinstance(given, Ordered):
            return Parsed([self._ordered(given, label)], True)
        if isinstance(given, Flat):
            check_size(given.bounds.size // 2)
            entries = [flat_entry(a, b, label) for a, b in given.bounds.reshape(-1, 2).tolist()]
            return Parsed(entries, given.bounds.ndim == 2)
        if not is_distribution(given):
            return parse_numbers(given, label)
        if any(hasattr(given, name) for name in ("ppf", "isf", "iccdf")):
            return Parsed(*self._distributions.entries(given, label))
        entry = self._joint(given, label)
        is_scalar = len(entry.support) == 1 and not isinstance(entry, Elliptical)
        return Parsed([entry], not is_scalar)

    def _ordered(self, given: Ordered, label: str) -> Entry:
        check_size(given.count)
        one = self.parse(given.distribution, label)
        if one.is_vector or one.entries[0].n_dim != 1 or hasattr(one.entries[0], "log_correction"):
            raise TypeError(
                f"defer.ordered, for {label}, takes a (low, high) pair or a distribution of one "
                f"variable with a ppf, but got {given.distribution!r:.200}"
            )
        return OrderStatistics(one.entries[0], given.count)

    def _joint(self, law: Any, label: str) -> Entry:
        from .fitted import from_draws

        kind, standard = type(law).__name__, self._distributions.standard
        if type(law).__module__.startswith("scipy.stats"):
            if kind.endswith("_gen"):
                raise TypeError(f"the prior of {label} lacks its parameters: call it with them")
            if kind in ("multivariate_normal_frozen", "multivariate_t_frozen"):
                check_size(law.dim)
                is_t = hasattr(law, "df")
                centre, shape = (law.loc, law.shape) if is_t else (law.mean, law.cov)
                if not np.isfinite(centre).all():
                    raise ValueError(f"the prior of {label} has invalid parameters")
                df = float(law.df) if is_t else math.inf
                return Elliptical(law, centre, shape, df, lambda df: standard("t", df))
            if kind == "dirichlet_frozen":
                check_size(len(law.alpha) - 1)
                if len(law.alpha) == 1:
                    return Fixed(1.0)
                return Dirichlet(law.alpha.astype(float), lambda a, b: standard("beta", a, b))
        is_kde = hasattr(law, "resample") and hasattr(law, "dataset")
        if hasattr(law, "logpdf") and (hasattr(law, "rvs") or is_kde):
            return from_draws(law, label)
        raise TypeError(
            f"the prior of {label} must have a ppf, or logpdf and rvs, but got {law!r:.200}; "
            "any other prior can be written as a transform of the unit cube"
        )


def parse_numbers(given: Any, label: str) -> Parsed:
    try:
        is_short = not isinstance(given, range) or len(given[:3]) < 3
        values = as_floats("prior", given) if is_short else np.empty(0)
    except TypeError:
        values = np.empty(0)
    if values.shape == ():
        if not np.isfinite(values):
            raise ValueError(f"the fixed value of {label} must be finite, but got {given!r}")
        return Parsed([Fixed(float(values))])
    if values.ndim > 2 or values.shape[-1] != 2 or values.size == 0:
        raise TypeError(
            f"the prior of {label} must be a scipy.stats distribution, a (low, high) pair, a list "
            f"of such pairs or a number, but got {given!r:.200}"
        )
    check_size(values.size // 2)
    pairs = values.reshape(-1, 2).tolist()
    for low, high in pairs:
        if low < high and (math.isinf(low) or math.isinf(high)):
            raise ValueError(
                f"the bounds ({low}, {high}) of {label} are infinite, and the evidence needs a "
                f"proper prior: give a distribution, such as scipy.stats.{proper_prior(low, high)}"
                ". If the function holds its own prior, give defer.flat."
            )
        if fault := interval_fault(low, high):
            raise ValueError(f"the bounds ({low}, {high}) of {label} {fault}")
    return Parsed([Uniforms(pair) for pair in pairs], values.ndim == 2)


def flat_entry(low: float, high: float, label: str) -> Entry:
    if math.isinf(low) or math.isinf(high):
        return FlatLines((low, high))
    if fault := interval_fault(low, high):
        raise ValueError(f"the bounds ({low}, {high}) of {label} {fault}")
    return FlatInterval((low, high))


def proper_prior(low: float, high: float) -> str:
    if math.isfinite(low):
        return f"halfnorm({low:g}, scale)"
    return f"weibull_max(1, {high:g}, scale)" if math.isfinite(high) else "norm(0, scale)"
