"""Priors as users write them, as maps from normal scores to parameters."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from ..._basics.box import Names, as_names, as_pairs, axis_label, check_n_dim, interval_fault
from ..._basics.checks import as_count, as_floats, as_points
from ..._basics.typing import Floats

# Beyond these normal scores, floats no longer hold the tail's probability, or one minus it.
FURTHEST_SCORE = 37.0
FURTHEST_SCORE_FROM_ONE = 8.1
UPPER_TAIL_SCORE = 3.0


class Uniform:
    def __init__(self, low: float, high: float) -> None:
        self.support = low, high

    def from_scores(self, scores: Floats) -> Floats:
        low, high = self.support
        inset = (high - low) * ndtr(-np.abs(scores))
        return np.where(scores <= 0, low + inset, high - inset)

    def cdf(self, values: Floats) -> Floats:
        low, high = self.support
        return (values - low) / (high - low)

    def logpdf(self, values: Floats) -> Floats:
        low, high = self.support
        return np.full(len(values), -math.log(high - low))


class Distribution:
    """A continuous distribution of `scipy.stats`, frozen or of the newer classes."""

    def __init__(self, law: Any, label: str) -> None:
        kinds = [kind.__name__.lower() for kind in type(getattr(law, "dist", law)).__mro__]
        if any("discrete" in kind for kind in kinds):
            raise TypeError(f"the prior of {label} is discrete; it must be continuous")
        is_frozen = hasattr(law, "ppf")
        self._lower_quantile = law.ppf if is_frozen else law.icdf
        self._upper_quantile = law.isf if is_frozen else law.iccdf
        self.cdf, self.logpdf = law.cdf, law.logpdf
        try:
            median = np.asarray(self._lower_quantile(0.5))
        except TypeError as error:
            raise TypeError(f"the prior of {label} lacks its parameters: {error}") from error
        if median.shape != ():
            raise ValueError(
                f"the prior of {label} has parameters of shape {median.shape}; "
                "give each axis a distribution of its own"
            )
        if not np.isfinite(median):
            raise ValueError(f"the prior of {label} has invalid parameters: its median is {median}")
        low, high = law.support()
        self.support = float(low), float(high)

    def from_scores(self, scores: Floats) -> Floats:
        values = np.array(self._lower_quantile(ndtr(np.minimum(scores, UPPER_TAIL_SCORE))), float)
        if (is_far := scores > UPPER_TAIL_SCORE).any():
            values[is_far] = self._upper_quantile(ndtr(-scores[is_far]))
        return values


def is_distribution(value: object) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def as_entry(entry: Any, label: str) -> Uniform | Distribution | float:
    if is_distribution(entry):
        return Distribution(entry, label)
    try:
        values = as_floats("prior", entry)
    except TypeError:
        values = np.empty(0)
    if values.shape == ():
        if not np.isfinite(values):
            raise ValueError(f"the fixed value of {label} must be finite, but got {entry!r}")
        return float(values)
    if values.shape != (2,):
        raise TypeError(
            f"the prior of {label} must be a continuous scipy.stats distribution of one variable, "
            f"a (low, high) pair or a number, but got {entry!r:.200}"
        )
    low, high = values.tolist()
    if fault := interval_fault(low, high):
        raise ValueError(f"the bounds ({low}, {high}) of {label} {fault}")
    return Uniform(low, high)


class IndependentPrior:
    """One distribution, pair or fixed number a parameter."""

    furthest_scores = FURTHEST_SCORE, FURTHEST_SCORE

    def __init__(self, entries: list[Any], names: Names) -> None:
        check_n_dim(len(entries))
        self.names = names
        parsed = [as_entry(entry, axis_label(names, axis)) for axis, entry in enumerate(entries)]
        self._free = {axis: each for axis, each in enumerate(parsed) if not isinstance(each, float)}
        if not self._free:
            raise ValueError("every parameter of the prior is fixed; at least one must be free")
        self.n_dim = len(self._free)
        self.free_names = names and tuple(names[axis] for axis in self._free)
        self.support = np.array([(p, p) if isinstance(p, float) else p.support for p in parsed])
        self.is_unbounded = np.isinf(self.support[list(self._free)]).any(axis=1)

    def parameters(self, scores: Floats) -> Floats:
        """Rows of parameters for columns of scores. They are not finite where a tail gives out."""
        columns = np.repeat(self.support[:, :1], scores.shape[1], axis=1)
        for row, (axis, entry) in zip(scores, self._free.items(), strict=True):
            values, (low, high) = entry.from_scores(row), entry.support
            # A likelihood may be undefined on the boundary itself.
            values.clip(math.nextafter(low, high), math.nextafter(high, low), out=columns[axis])
            columns[axis, np.isinf(values)] = np.nan
        return np.ascontiguousarray(columns.T)

    def log_density(self, points: Floats) -> Floats | None:
        terms = [entry.logpdf(points[:, axis]) for axis, entry in self._free.items()]
        return np.asarray(np.sum(terms, axis=0))

    def unit_hints(self, hints: ArrayLike) -> Floats:
        """A hint lists every parameter, or only the free ones."""
        has_all = as_floats("hints", hints).shape[-1:] not in ((self.n_dim,), ())
        points, _ = as_points("hints", hints, len(self.support) if has_all else self.n_dim)
        columns = points.T[list(self._free)] if has_all else points.T
        for values, (axis, entry) in zip(columns, self._free.items(), strict=True):
            low, high = entry.support
            if (is_outside := ~((values >= low) & (values <= high) & np.isfinite(values))).any():
                raise ValueError(
                    f"hints must lie within the prior, but {values[is_outside][0]} is outside "
                    f"[{low}, {high}] on {axis_label(self.names, axis)}"
                )
        entries = self._free.values()
        return np.column_stack([e.cdf(v) for v, e in zip(columns, entries, strict=True)]).clip(0, 1)


class TransformPrior:
    """A function from the unit cube to the parameters."""

    furthest_scores = FURTHEST_SCORE, FURTHEST_SCORE_FROM_ONE
    names: Names = None
    free_names: Names = None

    def __init__(self, transform: Callable[[Floats], Any], n_dim: int, vectorized: bool) -> None:
        check_n_dim(n_dim)
        self._transform, self.n_dim = transform, n_dim
        self._numpy_settings = np.geterr()
        probes = np.random.default_rng(0).uniform(0.2, 0.8, (n_dim + 2, n_dim))
        self._takes_batches = vectorized and self._works_on_batches(probes)
        n_parameters = self._call(probes).shape[1]
        check_n_dim(n_parameters)
        self.support = np.tile([-math.inf, math.inf], (n_parameters, 1))
        self.is_unbounded = np.zeros(n_dim, bool)

    def _works_on_batches(self, probes: Floats) -> bool:
        """Some samplers vectorise the transform with the likelihood and others do not, so try both.

        A transform for one point can swallow a batch and return nonsense, hence the comparison.
        """
        try:
            together = self._call_on_batch(probes)
        except Exception:
            return False
        try:
            apart = self._call_on_each(probes)
        except Exception:
            return True
        return apart.shape == together.shape and np.allclose(apart, together, 1e-9, 0)

    def _call_on_batch(self, unit: Floats) -> Floats:
        points = as_floats("the result of the prior transform", self._transform(unit.copy()))
        return np.array(points.reshape(len(unit), -1))

    def _call_on_each(self, unit: Floats) -> Floats:
        rows: list[Floats] = []
        for point in unit:
            try:
                row = as_floats("the result of the prior transform", self._transform(point.copy()))
                if row.ndim > 1 or (rows and row.size != rows[0].size):
                    raise ValueError(
                        "the prior transform must return one vector of parameters, always of the "
                        f"same length, but got shape {row.shape}"
                    )
            except BaseException as error:
                error.add_note(f"The prior transform was being evaluated at {point.tolist()}.")
                raise
            rows.append(row.flatten())
        return np.array(rows)

    def _call(self, unit: Floats) -> Floats:
        with np.errstate(**self._numpy_settings):
            points = (self._call_on_batch if self._takes_batches else self._call_on_each)(unit)
        if (is_nan := np.isnan(points).any(axis=1)).any():
            raise ValueError(
                f"the prior transform gave {points[is_nan][0].tolist()} "
                f"at {unit[is_nan][0].tolist()}"
            )
        return points

    def parameters(self, scores: Floats) -> Floats:
        if scores.shape[1] == 0:
            return np.empty((0, len(self.support)))
        return self._call(np.ascontiguousarray(ndtr(scores.T)))

    def log_density(self, points: Floats) -> Floats | None:
        return None

    def unit_hints(self, hints: ArrayLike) -> Floats:
        points, _ = as_points("hints", hints, self.n_dim)
        if not ((points >= 0) & (points <= 1)).all():
            raise ValueError(
                "a prior transform cannot be inverted, so its hints must be points of the unit "
                f"cube, but got {hints!r:.200}"
            )
        return points


Prior = IndependentPrior | TransformPrior


def as_prior(prior: Any, n_dim: object, vectorized: bool) -> Prior:
    size = None if n_dim is None else as_count("n_dim", n_dim)
    names = None
    if is_distribution(prior):
        entries = [prior]
    elif isinstance(prior, Mapping):
        entries, names = list(prior.values()), as_names(prior, len(prior))
    elif callable(prior):
        if size is None:
            raise TypeError("a prior that is a transform of the unit cube needs n_dim")
        return TransformPrior(prior, size, vectorized)
    elif hasattr(prior, "lb"):
        entries = list(as_pairs(prior))
    elif isinstance(prior, Iterable) and not isinstance(prior, str | set):
        entries = list(prior)
        if len(entries) == 2 and all(isinstance(entry, numbers.Real) for entry in entries):
            entries = [entries]
    else:
        raise TypeError(
            "prior must be a sequence or mapping of distributions, (low, high) pairs and numbers, "
            f"or a transform of the unit cube, but got {prior!r:.200}"
        )
    with np.errstate(all="ignore"):
        parsed = IndependentPrior(entries, names)
    if size not in (None, len(entries), parsed.n_dim):
        raise ValueError(f"n_dim is {size}, but the prior has {len(entries)} parameters")
    return parsed
