"""Distributions of one variable, from SciPy or written like SciPy's, as entries of a prior."""

import contextlib
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import special, stats

from ..._basics.box import interval_fault
from ..._basics.checks import as_floats
from ..._basics.typing import Floats
from .base import Entry, check_size
from .discrete import Listed, WholeQuantiles, on_lattice
from .laws import NUMERICAL_FAILURES, Function, Functions, Law, Quantiles, Scalars, StandardNormal
from .tabulated import Tabulated
from .uniform import Uniforms

# These families have a `_ppf` of their own that still iterates, at over 10 µs a value or a call.
SLOW_FAMILIES = {"truncnorm", "norminvgauss", "kstwo", "ksone", "skewnorm", "nct", "ncf", "ncx2"}
# These warn when their far tails are probed, and the filters of warnings are not ours to change.
SLOW_FAMILIES |= {"invgauss", "wald"}
# Quantiles that are sound this far into both tails need no table.
FAR_ENOUGH = 20.0
QUARTILES = np.array([0.25, 0.5, 0.75])
CONTRADICTION = 0.02  # between the shares below them, by the density and by the quantiles


class Distributions:
    """Makes each law once, so that entries which share it are computed together."""

    def __init__(self) -> None:
        self._laws: dict[Hashable, Law] = {"norm": StandardNormal()}
        self._entries: dict[int, tuple[Any, list[Entry], bool]] = {}

    def entries(self, law: Any, label: str) -> tuple[list[Entry], bool]:
        """One entry for each element of its parameters, and whether those are vectors."""
        if id(law) not in self._entries:
            try:
                self._entries[id(law)] = law, *self._parsed(law, label)
            except (ArithmeticError, RecursionError) as error:
                raise ValueError(f"the prior of {label} cannot be used: {error}") from error
        return self._entries[id(law)][1:]

    def standard(self, name: str, *shapes: float) -> Scalars:
        """A family of `scipy.stats` with these shape parameters."""
        key = (name, *shapes) if shapes else name
        if key not in self._laws:
            self._laws[key] = standard_law(getattr(stats, name), shapes)
        return Scalars(self._laws[key])

    def _parsed(self, law: Any, label: str) -> tuple[list[Entry], bool]:
        support = checked_support(law, label)
        is_vector, bounds = support.ndim == 2, support.reshape(2, -1).T.tolist()
        if (named := named_family(law)) is None:
            elements = [element_of(law, k, is_vector, pair) for k, pair in enumerate(bounds)]
            if is_discrete(law):
                return [Scalars(discrete_law(law, each)) for each in elements], is_vector
            is_quick = isinstance(family_of(law), stats.rv_histogram)
            return [Scalars(continuous_law(each, is_quick, True)) for each in elements], is_vector
        name, arguments = named
        columns = [np.broadcast_to(each, support.shape[1:]).ravel() for each in arguments]
        entries: list[Entry] = []
        for *shapes, loc, scale in np.array(columns, np.float64).T.tolist():
            if name == "uniform" and not interval_fault(loc, loc + scale):
                entries.append(Uniforms((loc, loc + scale)))
            else:
                entries.append(Scalars(self.standard(name, *shapes).law, loc, scale))
        return entries, is_vector


def checked_support(law: Any, label: str) -> Floats:
    """`(2,)`, or `(2, k)` for parameters that are vectors."""
    try:
        if callable(getattr(law, "support", None)):
            ends = law.support()
        else:
            ppf = law.ppf if hasattr(law, "ppf") else lambda p: law.isf(1 - p)
            shape, ends = np.shape(ppf(0.5)), [-math.inf, math.inf]
            for k in range(2):
                with contextlib.suppress(ArithmeticError, ValueError):
                    ends[k] = np.where(np.isnan(end := ppf(float(k))), ends[k], end)
                ends[k] = np.broadcast_to(ends[k], shape)
    except TypeError as error:
        raise TypeError(f"the prior of {label} lacks its parameters: {error}") from error
    except AttributeError as error:
        raise TypeError(
            f"the prior of {label} must have the methods of a scipy.stats distribution: {error}"
        ) from error
    check_size(np.size(ends[0]))
    support = as_floats(f"the support of {label}", np.broadcast_arrays(*ends))
    if support.ndim > 2 or support.size == 0:
        raise ValueError(
            f"the prior of {label} has parameters of shape {support.shape[1:]}; they must be "
            "numbers or vectors, so flatten them, and reshape the values in the likelihood"
        )
    family = named_family(law)
    if np.isnan(support).any() or (family and not np.isfinite(np.hstack(family[1][-2:])).all()):
        raise ValueError(f"the prior of {label} has invalid parameters")
    return support


def family_of(law: Any) -> Any:
    """A family without shape parameters may be used unfrozen."""
    return getattr(law, "dist", law)


def named_family(law: Any) -> tuple[str, list[Any]] | None:
    """For SciPy's continuous families: the name, and the shapes, `loc` and `scale`."""
    if isinstance(law, stats.Normal):
        return "norm", [law.mu, law.sigma]
    family = family_of(law)
    if not isinstance(family, stats.rv_continuous):
        return None
    # `levy_stable` has settings beyond its arguments.
    kinds = {type(family), type(getattr(stats, family.name, None))}
    if len(kinds) > 1 or family.name == "levy_stable":
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = dict(zip(names, getattr(law, "args", ()), strict=False)) | getattr(law, "kwds", {})
    return family.name, [({"loc": 0, "scale": 1} | given)[name] for name in names]


def standard_law(family: Any, shapes: tuple[float, ...]) -> Law:
    def bound(method: Any) -> Function:
        return lambda x: method(x, *shapes)

    def unchecked(method: Any) -> Function:
        """The methods that a family overrides, without 100 µs a call of checks on arguments."""
        return lambda p: method(p, *(np.full(len(p), shape) for shape in shapes))

    # Its density goes on round the circle, and SciPy gives it the whole line.
    if family.name == "vonmises":
        family = stats.vonmises_line
    low, high = family.support(*shapes)
    is_quick = has_own_quantiles(family) and family.name not in SLOW_FAMILIES
    wrap = unchecked if is_quick else bound
    ppf, isf = (family._ppf, family._isf) if is_quick else (family.ppf, family.isf)
    if family.name == "beta":  # the same values, without a warning where they fail
        ppf = lambda p, a, b: special.betaincinv(a, b, p)  # noqa: E731
    support = float(low), float(high)
    functions = Functions(support, wrap(ppf), wrap(isf), bound(family.cdf), bound(family.logpdf))
    return continuous_law(functions, is_quick)


def has_own_quantiles(family: Any) -> bool:
    """SciPy's stand-in finds a root for each value."""
    stand_ins = stats.rv_continuous._ppf, stats.rv_discrete._ppf
    return getattr(type(family), "_ppf", None) not in stand_ins


def element_of(law: Any, index: int, is_vector: bool, support: list[float]) -> Functions:
    def method(*names: str) -> Function | None:
        found = next((getattr(law, name) for name in names if hasattr(law, name)), None)
        if found is None or not is_vector:
            return found
        return lambda x: found(x[:, None])[:, index]

    def mirrored(other: Any) -> Function:
        return lambda p: other(1 - p)

    ppf, isf = method("ppf", "icdf"), method("isf", "iccdf")
    log_density = method("logpmf") if is_discrete(law) else method("logpdf")
    if log_density is None and (density := method("pdf")):
        log_density = lambda x: np.log(density(x))  # noqa: E731
    low, high = support
    return Functions(
        (low, high), ppf or mirrored(isf), isf or mirrored(ppf), method("cdf"), log_density
    )


def is_discrete(law: Any) -> bool:
    kinds = [kind.__name__.lower() for kind in type(family_of(law)).__mro__]
    has_only_mass = hasattr(law, "logpmf") and not hasattr(law, "logpdf")
    return has_only_mass or any("discrete" in kind for kind in kinds)


def discrete_law(law: Any, functions: Functions) -> Law:
    family = family_of(law)
    if hasattr(family, "xk"):
        is_possible = family.pk > 0
        values = family.xk[is_possible] + (functions.support[0] - family.xk[0])
        return Listed(values.astype(np.float64), np.log(family.pk[is_possible]), functions)
    if not hasattr(law, "support"):
        return WholeQuantiles(functions)
    if has_own_quantiles(family):
        return on_lattice(functions, None)
    # SciPy's stand-in for quantiles sums masses, and fills memory in a long tail.
    low = functions.support[0]
    return on_lattice(functions, low if math.isfinite(low) else round(np.mean(law.mean())))


def continuous_law(functions: Functions, is_quick: bool, is_custom: bool = False) -> Law:
    """Its own quantiles if they are quick and sound, or else a table, if that agrees with them."""
    direct = Quantiles(functions) if is_quick else None
    if direct and min(direct.furthest) >= FAR_ENOUGH:
        return direct
    table = checked_table(functions, is_custom)
    if table and (direct is None or sum(table.furthest) > sum(direct.furthest) + 1):
        return table
    direct = direct or Quantiles(functions)
    if max(direct.furthest) == 0:
        median = direct.from_z(np.zeros(1))[0]
        raise ArithmeticError(f"it has invalid parameters, or overflows: its median is {median}")
    return direct


def checked_table(functions: Functions, is_custom: bool) -> Tabulated | None:
    if functions.log_density is None:
        return None
    marks = np.empty(0)
    for quantiles, shares in ((functions.ppf, QUARTILES), (functions.isf, 1 - QUARTILES)):
        with contextlib.suppress(*NUMERICAL_FAILURES):
            if len(marks) == 0 and np.isfinite(found := quantiles(shares)).all():
                marks = np.asarray(found, np.float64)
    try:
        table = Tabulated(functions.log_density, functions.support, marks)
    except NUMERICAL_FAILURES:
        return None
    gaps = abs(table.to_unit(marks) - QUARTILES) if len(marks) else np.zeros(1)
    if is_custom and gaps.max() > CONTRADICTION:
        raise ArithmeticError(
            f"its cdf or quantiles disagree with its density, which puts "
            f"{table.to_unit(marks)[1]:.0%} of the mass below their median"
        )
    return table if gaps.max() <= 1e-4 else None
