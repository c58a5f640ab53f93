"""What `infer` returns: the evidence, and weighted draws from the posterior."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._basics.axes import as_axes, as_probabilities, as_sub_box, display_names
from ..._basics.box import axis_label
from ..._basics.checks import as_count
from ..._basics.tables import Table, format_to_scale
from ..._basics.typing import Axes, BoundsLike, Count, Floats, RngLike
from ..._files.container import Record, Saveable
from ..._partition.approximation import Approximation
from ..._partition.cellwise import call_vectorised
from ..._partition.histogram import WIDEST_CELL, histogram_tree
from . import exports
from .contents import Findings, findings_from, record_of

__all__ = ["Findings", "Posterior"]

SUMMARY_LEVELS = 0.025, 0.5, 0.975


class Posterior(Saveable):
    """The evidence with its error bar, and weighted draws. Immutable.

    Get one from `defer.infer` or `defer.load`. A fixed parameter is a constant column.
    """

    _found: Findings

    def __init__(self) -> None:
        raise TypeError("get a Posterior from defer.infer or defer.load")

    @classmethod
    def _of(cls, findings: Findings) -> Self:
        self = cls.__new__(cls)
        self._found = findings
        return self

    @property
    def log_z(self) -> float:
        """Log of the evidence: the mean of the likelihood under the normalised prior."""
        return self._found.log_z

    @property
    def log_z_err(self) -> float:
        """The standard error of `log_z`. It cannot cover a mode that was never seen."""
        return self._found.log_z_err

    @property
    def reliable(self) -> bool:
        """Whether every diagnostic passed. If not, `message` says why."""
        return self._found.reliable

    @property
    def message(self) -> str:
        """The outcome of the diagnostics, and what to try if they failed."""
        return self._found.message

    @property
    def stopped_early(self) -> bool:
        """Whether the run ended short of its budget and its `tol`, as by `max_time`."""
        return self._found.stopped_early

    @property
    def n_evals(self) -> int:
        """The evaluations of the likelihood, in all stages."""
        return self._found.n_evals

    @property
    def n_eff(self) -> float:
        """The number of independent draws that the weighted ones are worth."""
        with np.errstate(under="ignore"):
            return float(1 / np.square(self._weights).sum()) if len(self.points) else 0.0

    @property
    def pareto_k(self) -> float:
        """The shape of the tail of the weights. Above 0.7 the tail is heavy."""
        return self._found.pareto_k

    @property
    def smallest_basin(self) -> float:
        """The share of the prior above which a mode's basin would be found 19 times in 20.

        It is 1.0 if there was no search.
        """
        return self._found.smallest_basin

    @property
    def n_dim(self) -> int:
        """The number of parameters, fixed ones included."""
        return len(self._support)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the parameters, or None if the prior gave none."""
        return self._found.names

    @property
    def points(self) -> Floats:
        """The weighted draws in parameter space, `(n, D)`. Read-only."""
        return self._found.points.view()

    @property
    def log_weights(self) -> Floats:
        """Logs of the draws' weights, `(n,)`. The weights sum to 1."""
        return self._found.log_weights.view()

    @property
    def log_likelihood(self) -> Floats:
        """The log likelihood of each draw, `(n,)`."""
        return self._found.log_likelihood.view()

    @property
    def log_prior(self) -> Floats | None:
        """The log prior density of each draw, or None if the prior is a transform."""
        return None if self._found.log_prior is None else self._found.log_prior.view()

    @property
    def approximation(self) -> Approximation:
        """The partition that the run grew, over the unit cube of the prior's free parameters."""
        return self._approximation

    def sample(self, n: Count | None = None, *, rng: RngLike = None) -> Floats:
        """Equal-weight draws `(n, D)` in random order, by default about `n_eff` of them.

        They are picked from `points`, so many more than `n_eff` will repeat.
        """
        return self.points[self._resampled_rows(n, rng)]

    def mean(self) -> Floats:
        """The posterior mean, `(D,)`."""
        return self._moments[0].copy()

    def cov(self) -> Floats:
        """The posterior covariance, `(D, D)`."""
        _, scales, cov = self._moments
        with np.errstate(under="ignore", over="ignore"):
            return cov * scales[:, None] * scales

    def var(self) -> Floats:
        """The variance of each parameter, `(D,)`."""
        return np.diag(self.cov()).copy()

    def std(self) -> Floats:
        """The standard deviation of each parameter, `(D,)`."""
        _, scales, cov = self._moments
        with np.errstate(under="ignore"):
            return np.sqrt(np.diag(cov)) * scales

    def quantile(self, q: ArrayLike) -> Floats:
        """Quantiles of each parameter: `(D,)` for one level, `(len(q), D)` for several."""
        levels, weights, columns = as_probabilities(q), self._weights, []
        with np.errstate(under="ignore"):
            for values in self.points.T:
                order = np.argsort(values)
                below = np.cumsum(weights[order]) - weights[order] / 2
                columns.append(np.interp(levels, below, values[order]))
        return np.stack(columns, axis=-1)

    def mode(self) -> Floats:
        """The draw of highest posterior density; under a prior transform, of highest likelihood."""
        self._require_mass()
        log_prior = 0 if self.log_prior is None else self.log_prior
        return np.array(self.points[np.argmax(self.log_likelihood + log_prior)])

    def expect(self, g: Callable[[Floats], Any]) -> Any:
        """The posterior mean of `g`, which maps points `(n, D)` to `(n,)` or `(n, ...)`."""
        has_weight = self._weights > 0
        values = call_vectorised("g", g, self.points[has_weight])
        with np.errstate(all="ignore"):
            return np.tensordot(self._weights[has_weight], values, axes=1)[()]

    def probability(self, bounds: "BoundsLike | Mapping[Any, ArrayLike]") -> float:
        """The posterior probability of a box. A mapping may name only some parameters."""
        lower, upper = as_sub_box(bounds, self.names, self.n_dim).T
        is_inside = ((self.points >= lower) & (self.points <= upper)).all(axis=1)
        return min(float(self._weights[is_inside].sum()), 1.0)

    def marginal(self, dims: Axes) -> Approximation:
        """The density of one to three parameters, as a histogram of the draws. It keeps `log_z`."""
        axes = as_axes(dims, self.names, self.n_dim)
        if len(axes) not in WIDEST_CELL:
            raise ValueError(
                f"a marginal of a Posterior takes one to three axes, but got {len(axes)}; "
                "for more, use its weighted points"
            )
        for axis in axes:
            if self._support[axis, 0] == self._support[axis, 1]:
                raise ValueError(f"{axis_label(self.names, axis)} is fixed, so it has no density")
        with np.errstate(under="ignore"):
            tree = histogram_tree(
                self.points[:, axes], self._weights, self._support[axes], self.log_z, crop=True
            )
        names = self.names and tuple(self.names[axis] for axis in axes)
        return Approximation._of(tree, names, self.n_evals)

    def summary(self) -> Table:
        """A table of the evidence and each parameter. Print it, or leave it last in a notebook."""
        evidence = (format_to_scale(x, self.log_z_err, 2) for x in (self.log_z, self.log_z_err))
        caption = (
            f"Posterior: log_z = {' +/- '.join(evidence)}, {self.n_evals:,} "
            f"evaluation{'s' * (self.n_evals != 1)}, n_eff = {self.n_eff:,.0f}"
        )
        if not self.reliable:
            caption += f"\nNOT RELIABLE: {self.message}"
        header = ["parameter", "mean", "std", *(f"{100 * level:g}%" for level in SUMMARY_LEVELS)]
        if not len(self.points):
            return Table(caption, header, [])
        figures = np.vstack([self.mean(), self.std(), self.quantile(SUMMARY_LEVELS)]).T.tolist()
        rows = [
            [name, *(format_to_scale(value, row[1]) for value in row)]
            for name, row in zip(display_names(self.names, self.n_dim), figures, strict=True)
        ]
        return Table(caption, header, rows)

    def to_arviz(self, n: Count | None = None, *, rng: RngLike = None) -> Any:
        """Equal-weight draws, as from `sample`, as one chain for ArviZ. Needs the `arviz` extra."""
        return exports.to_arviz(self, n, rng)

    def to_getdist(self) -> Any:
        """The weighted draws as `getdist.MCSamples`. Needs the `getdist` extra."""
        return exports.to_getdist(self)

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()

    @property
    def _support(self) -> Floats:
        return self._found.support

    @property
    def _history(self) -> Floats:
        return self._found.history

    @cached_property
    def _approximation(self) -> Approximation:
        given = self._found.approximation
        return given if isinstance(given, Approximation) else given()

    @cached_property
    def _weights(self) -> Floats:
        self._require_mass()
        with np.errstate(under="ignore"):
            return np.exp(self.log_weights)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """The mean, a scale for each axis, and the covariance in those scales."""
        weights = self._weights
        origin = self.points[weights.argmax()]
        offsets = self.points - origin
        scales = np.maximum(np.abs(offsets).max(axis=0), np.finfo(float).tiny)
        with np.errstate(under="ignore"):
            offsets /= scales
            shift = weights @ offsets
            offsets = (offsets - shift) * np.sqrt(weights)[:, None]
            return origin + shift * scales, scales, offsets.T @ offsets

    def _resampled_rows(self, n: Count | None, rng: RngLike) -> NDArray[np.intp]:
        """Systematic resampling, which repeats draws less than independent picks would."""
        edges, generator = np.cumsum(self._weights), np.random.default_rng(rng)
        size = round(self.n_eff) if n is None else as_count("n", n, least=0, most=2**40)
        positions = (np.arange(size) + generator.random()) * (edges[-1] / max(size, 1))
        rows = np.minimum(np.searchsorted(edges, positions, side="right"), len(edges) - 1)
        return generator.permutation(rows)

    def _require_mass(self) -> None:
        if not len(self.points):
            raise ValueError(self.message)

    def _to_record(self) -> Record:
        return record_of(self._found, self.approximation)

    def _restore(self, record: Record) -> None:
        self._found = findings_from(record)
