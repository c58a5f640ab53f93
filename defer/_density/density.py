"""A posterior as a smooth density, and what can be asked of it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._basics.axes import (
    as_axes,
    as_probabilities,
    as_slice,
    as_sub_box,
    check_separate,
    display_names,
    matching_axes,
)
from .._basics.box import axis_label
from .._basics.checks import as_floats, as_points
from .._basics.columns import Column
from .._basics.memory import as_n_draws
from .._basics.statistics import DrawStatistics
from .._basics.tables import Table, format_to_scale
from .._basics.typing import Axes, BoundsLike, Count, Floats, RngLike
from .._basics.warnings import ReliabilityWarning, warn, warn_if_beyond, warn_of_beyond
from .._files.container import Record, Saveable
from .chains import sample_of_chain
from .fitting import Sample, fitted
from .model import Model
from .reduction import Slice, marginal_of

POOR_ERROR = 0.25  # in nats: a prior this far off can move the next log Z by as much
# A divergence rests on extrapolation if this share of the mass is beyond the other's draws.
MOST_SHARE_BEYOND = 0.2
CHUNK = 2**15  # points at a time, which bounds the memory that a family needs
MOST_ROWS_IN_REPR = 50


class Density(DrawStatistics, Saveable):
    """A smooth, normalised density in your own parameters. Immutable, and safe to share.

    Get one from `Posterior.density`, `Density.fit` or `defer.load`. It holds numbers only, and
    calls neither likelihood nor prior. An axis is given by its index or its name. On a discrete
    axis it is a mass, and a fixed parameter is a constant column.

    `logpdf`, `sample` and `transform` are exact for this density, but for a floor under `logpdf`
    that holds at most 0.1% of the mass, and is never drawn from. Moments, quantiles,
    probabilities, entropy and divergences are sums over the same quasi-random draws of it each
    time. A query that lies beyond what the original draws show issues a `ReliabilityWarning`.
    """

    _model: Model

    def __init__(self) -> None:
        raise TypeError("get a Density from Posterior.density, Density.fit or defer.load")

    @classmethod
    def _of(cls, model: Model) -> Self:
        self = cls.__new__(cls)
        self._model = model
        return self

    @classmethod
    def _fitted_to(cls, sample: Sample, rng: RngLike) -> Self:
        model = fitted(sample, np.random.default_rng(rng))
        if model.error > POOR_ERROR and not sample.fault:
            model = replace(model, source=replace(model.source, fault=poor_fit(model.error)))
        return cls._of(model)

    def _with_any_warning(self) -> Self:
        if self.error > POOR_ERROR:
            warn(poor_fit(self.error), ReliabilityWarning)
        return self

    @classmethod
    def fit(
        cls,
        points: ArrayLike,
        weights: ArrayLike | None = None,
        log_density: ArrayLike | None = None,
        bounds: "BoundsLike | Mapping[Any, ArrayLike] | None" = None,
        names: Any = None,
        rng: RngLike = None,
    ) -> Self:
        """A density for anyone's draws, such as a Markov chain or a nested sampler's points.

        Args:
            points: The draws `(n, D)`, in the chain's own order. Columns of whole numbers are
                taken as discrete. Leave out those that are derived from the others.
            weights: One for each draw, on any scale. By default they are equal.
            log_density: The log density at each draw, prior included, less any constant. It makes
                the fit far closer, and gives it an `error` and a `log_z`.
            bounds: The support: a pair for each axis, or a mapping for some. Ends may be infinite.
            names: One for each axis. By default a table's columns, or the keys of `bounds`.
            rng: Whatever `numpy.random.default_rng` takes.
        """
        sample = sample_of_chain(points, weights, log_density, bounds, names)
        return cls._fitted_to(sample, rng)._with_any_warning()

    @property
    def log_z(self) -> float:
        """The run's evidence; of a conditional, its integral over the slice.

        From `fit` it is a rough estimate of the integral of `log_density`, or without that, zero.
        """
        return self._model.log_z

    @property
    def error(self) -> float:
        """KL(posterior || density) in nats, on draws that it was not fitted to; NaN if unknown.

        An exact marginal has the joint's, which bounds its own. A conditional has the joint's,
        which bounds that of the average slice, plus that of any refit.
        """
        return self._model.error

    @property
    def exact(self) -> bool:
        """True for a marginal or conditional that is a closed form, and False for any fit."""
        return self._model.is_exact

    @property
    def reliable(self) -> bool:
        """False if it comes from an unreliable run, or fits poorly. `message` then says why."""
        return not self._model.source.fault

    @property
    def message(self) -> str:
        """Why it is not `reliable`, or that it is."""
        return self._model.source.fault or "all diagnostics passed."

    @property
    def n_dim(self) -> int:
        """The number of axes: the parameters, less any that a prior transform derives."""
        return len(self._model.parameters.own)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the axes, or None if there are none."""
        return self._model.parameters.names_of(self._model.parameters.own)

    @property
    def bounds(self) -> Floats:
        """The support, `(D, 2)`: infinite where it is open, and equal for a fixed parameter."""
        return self._model.parameters.bounds[self._model.parameters.own]

    def logpdf(self, x: ArrayLike) -> Floats:
        """The normalised log density at points `(..., D)`; `-inf` outside the support.

        Points may also lack the fixed columns, or have the derived ones too.
        """
        rows, shape = self._as_rows("x", x, len(self._model.parameters.domains))
        values, is_beyond = self._judged_logpdf(rows)
        warn_if_beyond(is_beyond, values)
        return values.reshape(shape)[()]

    def pdf(self, x: ArrayLike) -> Floats:
        """The normalised density at points `(..., D)`."""
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(self.logpdf(x))

    def log_density(self, x: ArrayLike) -> Floats:
        """`logpdf` plus `log_z`: for a run, the log of the likelihood times the prior."""
        return self.logpdf(x) + self.log_z

    @np.errstate(all="ignore")
    def sample(self, n: Count, *, rng: RngLike = None) -> Floats:
        """Independent draws `(n, D)`, as many as you like."""
        rows, generator = (
            np.empty((as_n_draws(n, self.n_dim), self.n_dim)),
            np.random.default_rng(rng),
        )
        for chunk in np.split(rows, range(CHUNK, len(rows), CHUNK)):
            chunk[:] = self._model.drawn(
                generator.random((self._model.family.n_dim + 1, len(chunk)))
            )
        return rows

    @np.errstate(all="ignore")
    def transform(self, u: ArrayLike) -> Floats:
        """From points `(..., D)` of the unit cube to draws: a prior transform for any sampler.

        The coordinates of fixed parameters are ignored, and may be left out.
        """
        from scipy.special import ndtri

        rows, shape = self._as_rows("u", u, self.n_dim)
        if not ((rows >= 0) & (rows <= 1)).all():
            raise ValueError(f"u must lie in the unit cube, but got {u!r:.200}")
        z = ndtri(self._model.parameters.free_in(rows)[0].clip(1e-300, 1 - 2**-53))
        points = self._model.transformed(z)
        return points.reshape(np.shape(u) if points.size == rows.size else (*shape, self.n_dim))[()]

    def quantile(self, q: ArrayLike) -> Floats:
        """Quantiles of each axis: `(D,)` for one level, `(len(q), D)` for several."""
        levels = as_probabilities(q)
        if (np.minimum(levels, 1 - levels) < self._model.share_beyond / 2).any():
            warn_of_beyond("so extreme a quantile")
        return super().quantile(levels)

    def probability(self, bounds: "BoundsLike | Mapping[Any, ArrayLike]") -> float:
        """The probability of a box. A mapping may name only some axes."""
        lower, upper = as_sub_box(bounds, self.names, self.n_dim).T
        has_support = ((lower <= self.bounds[:, 1]) & (upper >= self.bounds[:, 0])).all()
        if (share := super().probability(bounds)) < self._model.share_beyond / 2 and has_support:
            warn_of_beyond("so small a probability")
        return share

    def marginal(self, dims: Axes) -> Self:
        """The integral over all other axes. It keeps `log_z`.

        It is a closed form if the density is a mixture of normals. Otherwise it is refitted to
        draws of this one, which takes a second or two. Its `exact` says which.

        Args:
            dims: The axes to keep, in order. They may be derived parameters, whose indices follow
                those of the density's own axes.
        """
        columns = tuple(self._as_columns(dims))
        if columns not in self._marginals:
            self._marginals[columns] = self._of(marginal_of(self._model, list(columns)))
        return self._marginals[columns]

    def conditional(self, values: Mapping[Any, float]) -> Self:
        """The density of the other axes, with these fixed. Its `log_z` is the slice's integral.

        As for `marginal`, its `exact` says whether it is a closed form or refitted.

        Raises:
            ValueError: A value lies outside the support, or its axis is not free.
        """
        parameters = self._model.parameters
        if isinstance(values, Mapping) and not values:
            return self
        for column in self._as_columns(list(values)) if isinstance(values, Mapping) else ():
            if column not in parameters.free:
                raise ValueError(
                    f"{axis_label(parameters.names, column)} is fixed or follows from the other "
                    "axes, so it cannot be given; take a marginal that has it first"
                )
        limits, open_axes = as_slice(values, self.names, self.bounds)
        limits[open_axes] = math.nan
        if not np.isnan(given := parameters.free_in(limits.T[:1])[0][:, 0]).any():
            raise ValueError(
                "a conditional must leave an axis free; for one point, use log_density"
            )
        if (model := (part := Slice(self._model, given)).model()) is None:
            raise ValueError(
                f"no mass is left: the density is zero on the slice at {values!r:.200}"
            )
        if part.is_beyond(model.log_z - self.log_z):
            warn_of_beyond("this slice")
        return self._of(model)

    def entropy(self) -> float:
        """The differential entropy in nats, over the free axes."""
        return -float(self._own_logpdf.mean())

    def kl_divergence(self, other: Any) -> float:
        """KL(self || other) in nats. It is `inf` if this one has mass outside `other`'s support.

        Args:
            other: A `Density`, a `Posterior` or an `Approximation` on the same axes. If both have
                names, axes are matched by name.
        """
        other = getattr(other, "density", other)
        if not hasattr(other, "_judged_logpdf"):
            raise TypeError(
                "other must be a Density, a Posterior or an Approximation, but got "
                f"{type(other).__name__}"
            )
        order = matching_axes(other.names, other.n_dim, self.names, self.n_dim)
        values, is_beyond = other._judged_logpdf(np.ascontiguousarray(self._rows[:, order]))
        if is_beyond.mean() > MOST_SHARE_BEYOND:
            warn_of_beyond("much of the first density's mass")
        return max(float((self._own_logpdf - values).mean()), 0.0)

    def mutual_information(self, dims_a: Axes, dims_b: Axes) -> float:
        """The mutual information of two separate groups of axes, in nats, from three marginals."""
        parameters = self._model.parameters
        order = [*parameters.own, *parameters.derived]
        a, b = (sorted(map(order.index, self._as_columns(dims))) for dims in (dims_a, dims_b))
        check_separate(a, b, parameters.names_of(order))
        joint, *parts = (self.marginal(axes) for axes in (a + b, a, b))
        if joint._model.family.n_dim < sum(part._model.family.n_dim for part in parts):
            return math.inf  # one follows from the other
        halves = np.split(joint._rows, [len(a)], axis=1)
        apart = sum(part._judged_logpdf(x)[0] for part, x in zip(parts, halves, strict=True))
        gains = joint._own_logpdf - apart
        # Fitted to other draws, a part may lack the rarest of a discrete axis's values.
        return max(float(gains[np.isfinite(gains)].mean()), 0.0)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        error = "unknown" if math.isnan(self.error) else f"{self.error:.3f} nats"
        caption = (
            f"Density: {self.n_dim}-D, {'exact' if self.exact else 'fitted'}, "
            f"log_z={self.log_z:z.4f}, error {error}"
        )
        if not self.reliable:
            caption += f"\nNOT RELIABLE: {self.message}"
        named = zip(display_names(self.names, self.n_dim), self._columns, self.bounds, strict=True)
        rows = [
            [
                name,
                f"{low:.6g}",
                f"{high:.6g}",
                *(format_to_scale(x, c.std) for x in (c.mean, c.std)),
            ]
            for name, c, (low, high) in list(named)[:MOST_ROWS_IN_REPR]
        ]
        rows += [[f"and {self.n_dim - len(rows):,} more", *[""] * 4]] * (self.n_dim > len(rows))
        return Table(caption, ["axis", "low", "high", "mean", "std"], rows)

    def _as_rows(self, name: str, given: ArrayLike, widest: int) -> tuple[Floats, tuple[int, ...]]:
        """Of the own columns, or of so many, or of the free ones alone."""
        points = as_floats(name, given)
        width = points.shape[-1] if points.ndim > (self.n_dim == 1) else 1
        is_known = width in (widest, self._model.family.n_dim)
        return as_points(name, points, width if is_known else self.n_dim)

    def _as_columns(self, dims: Axes) -> list[int]:
        parameters = self._model.parameters
        order = [*parameters.own, *parameters.derived]
        return [order[axis] for axis in as_axes(dims, parameters.names_of(order), len(order))]

    @np.errstate(all="ignore")
    def _judged_logpdf(self, rows: Floats) -> tuple[Floats, np.ndarray]:
        values, is_beyond = np.empty(len(rows)), np.empty(len(rows), bool)
        for start in range(0, len(rows), CHUNK):
            chunk = slice(start, start + CHUNK)
            values[chunk], is_beyond[chunk] = self._model.judged_logpdf(rows[chunk])
        if (is_zero := values == -math.inf).any():
            free = self._model.parameters.free_in(rows[is_zero])[0]
            values[is_zero] = np.where(np.isnan(free).any(axis=0), math.nan, -math.inf)
        return values, is_beyond

    @cached_property
    def _marginals(self) -> dict[tuple[int, ...], Self]:
        return {}

    @cached_property
    @np.errstate(all="ignore")
    def _rows(self) -> Floats:
        return self._model.even_draws()

    @cached_property
    def _own_logpdf(self) -> Floats:
        return self._judged_logpdf(self._rows)[0]

    @cached_property
    def _weights(self) -> Floats:
        return np.full(len(self._rows), 1 / len(self._rows))

    @cached_property
    def _columns(self) -> list[Column]:
        domains = [self._model.parameters.domains[k] for k in self._model.parameters.own]
        return [
            Column(values, self._weights, (d.low, d.high) if d.is_periodic else None, d.is_discrete)
            for values, d in zip(self._rows.T, domains, strict=True)
        ]

    def _to_record(self) -> Record:
        return self._model.to_record()

    def _restore(self, record: Record) -> None:
        self._model = Model.from_record(record)


def poor_fit(error: float) -> str:
    return (
        f"the density fits its draws poorly, or their values are noisy: its error is {error:.2g} "
        "nats. Fit it to more draws, or to fewer of their parameters with Density.fit."
    )
