"""What `infer` returns: the evidence, and weighted draws from the posterior."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._basics.axes import as_axes, as_axis, as_level, display_names
from ..._basics.checks import as_flag
from ..._basics.columns import Column
from ..._basics.intervals import highest_density
from ..._basics.memory import as_n_draws
from ..._basics.statistics import DrawStatistics
from ..._basics.tables import Table
from ..._basics.typing import Axes, Count, Floats, RngLike
from ..._basics.warnings import ReliabilityWarning, warn
from ..._density.density import Density
from ..._files.container import Record, Saveable
from ..._partition.approximation import Approximation
from . import exports
from .by_mode import Mode, findings_within, modes_of
from .contents import Findings, findings_from, record_of
from .densities import cube_cells, marginal_cells, sample_of
from .information import dimensionality_of, information_of
from .named import Named, column_of, with_derived
from .summary import summary_of

__all__ = ["Findings", "Posterior"]

MOST_ROWS_IN_REPR = 50
NO_CUBE = (
    "a reweighted or averaged result has no cells on the unit cube: use `density` or `marginal`"
)


class Posterior(DrawStatistics, Saveable):
    """The evidence with its error bar, and weighted draws. Immutable.

    Get one from `defer.infer` or `defer.load`. A fixed parameter is a constant column.
    `post["mass"]` is a parameter, a vector of them or a blob, with a row for each of `points`.

    A derived parameter may be NaN or infinite at some draws. Its moments are then those of the
    finite values, and its quantiles those of all but NaN. A periodic parameter's mean is the
    circular one, and its spread and quantiles are taken within half a turn of that.
    """

    _found: Findings

    def __init__(self) -> None:
        raise TypeError("get a Posterior from defer.infer or defer.load")

    @classmethod
    def _of(cls, findings: Findings) -> Self:
        self = cls.__new__(cls)
        self._found = findings
        return self

    @classmethod
    def _with_any_warning(cls, findings: Findings) -> Self:
        if not findings.reliable:
            warn(findings.message, ReliabilityWarning)
        return cls._of(findings)

    def __getitem__(self, name: str | int) -> NDArray[Any]:
        if isinstance(name, str):
            return self._named[name]
        return self.points[:, as_axis(name, self.names, self.n_dim)]

    def __contains__(self, name: object) -> bool:
        return name in self._named

    __iter__ = None  # or Python would step through the columns by index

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
        """The number of parameters, fixed and derived ones included."""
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
    def blobs(self) -> NDArray[Any] | dict[str, NDArray[Any]] | None:
        """With `blobs=True`, what else the likelihood returned at each of `points`. Read-only.

        An array `(n, ...)`, or a dict of them if the likelihood returned a dict. Otherwise None.
        """
        return None if self._found.blobs is None else self._found.blobs.public()

    @property
    def best_fit(self) -> tuple[Floats, float]:
        """The point of highest likelihood among all the run's evaluations, and its log likelihood.

        A result that was saved before format version 4 knows only its draws.
        """
        self._require_mass()
        best = self._found.best()
        return best.points[0], float(best.log_likelihood[0])

    @property
    def information(self) -> float:
        """The Kullback-Leibler divergence of the posterior from the prior, in nats."""
        self._require_mass()
        return information_of(self._found).value

    @property
    def information_err(self) -> float:
        """The standard error of `information`."""
        self._require_mass()
        return information_of(self._found).error

    @property
    def dimensionality(self) -> float:
        """Twice the variance of the log likelihood: about how many parameters it constrains."""
        self._require_mass()
        return dimensionality_of(self._found).value

    @property
    def dimensionality_err(self) -> float:
        """The standard error of `dimensionality`."""
        self._require_mass()
        return dimensionality_of(self._found).error

    @property
    def approximation(self) -> Approximation:
        """The draws as cells on the unit cube of the prior, with the run's `log_z`.

        Its axes are the cube's. For a density in your own parameters, use `density`.
        """
        return self._approximation

    @property
    def density(self) -> Density:
        """The posterior as a smooth density in your own parameters, with a measured error.

        It is fitted at first use, which takes some seconds and no evaluations.
        """
        return self._density._with_any_warning()

    def by_mode(self) -> list[Self]:
        """A Posterior for each separate mode, heaviest first. Their evidences add up to this one's.

        Each has its own draws, `log_z` and error. `n_evals` and `approximation` stay the run's.
        """
        self._require_mass()
        if len(self._modes) == 1:
            return [self]
        found = self._found
        if found.has_cube:
            found = replace(found, approximation=lambda: self.approximation)
        return [self._of(findings_within(found, mode)) for mode in self._modes]

    def sample(self, n: Count | None = None, *, rng: RngLike = None) -> Floats:
        """Equal-weight draws `(n, D)` in random order, by default about `n_eff` of them.

        They are picked from `points`, so many more than `n_eff` will repeat.
        """
        return self.points[self._resampled_rows(n, rng)]

    def mode(self) -> Floats:
        """The evaluated point of highest posterior density; with no `log_prior`, the best fit."""
        self._require_mass()
        return np.array(self._found.best().points[1])

    def hdi(self, dim: str | int, level: float = 0.95) -> Floats:
        """The highest-density region of a parameter or a blob, as rising intervals `(k, 2)`.

        Separate modes give several. A limit has the prior's edge as one end. An interval of a
        periodic parameter may pass an end of its range, and one of a discrete one holds both ends.
        """
        column, support = column_of(self._found, dim, self._columns)
        return highest_density(column, as_level("level", level), support)

    def derive(self, function: Callable[[Mapping[str, Any]], Mapping[str, ArrayLike]]) -> Self:
        """The same result with further columns, which then count as derived parameters.

        Args:
            function: Takes the parameters and blobs by name, each with a row for each point, and
                returns a dict of new arrays `(n,)` or `(n, k)`. It is called once for the draws,
                and once for the best points.
        """
        self._require_mass()
        return self._of(with_derived(self._found, function))

    def reweight(
        self,
        log_factor: Callable[[Any], Any] | ArrayLike | None = None,
        *,
        prior: Any = None,
        by_name: bool = False,
    ) -> Self:
        """The result under a further likelihood or another prior, with its own evidence and error.

        It is flagged, with a `ReliabilityWarning`, if too few draws carry the new weights or the
        new prior reaches beyond the old.

        Args:
            log_factor: The log of the further likelihood: a function of points `(n, D)`, or its
                values at `points`. Booleans keep the draws at which they are True.
            prior: A whole prior in any form that `infer` takes, but for a transform.
            by_name: The function gets parameters and blobs by name, as that of `derive` does.
        """
        from .reweighting import reweighted  # the priors take long to import

        self._require_mass()
        found = reweighted(self._found, log_factor, prior, as_flag("by_name", by_name))
        return self._with_any_warning(found)

    def marginal(self, dims: Axes) -> Approximation:
        """The density of one to three parameters, as fine cells. It keeps `log_z`.

        They follow a smooth fit, which takes some seconds. For more axes, use `density`.
        """
        self._require_mass()
        axes = as_axes(dims, self.names, self.n_dim)
        return marginal_cells(self._found, axes, lambda: self._density)

    def summary(self, *, dims: Axes | None = None) -> Table:
        """A table of the evidence, the modes, and each parameter or those of `dims`.

        A parameter that is piled against an edge of its prior gets a note with its 95% limit.
        """
        names = display_names(self.names, self.n_dim)
        return self._summary(None, None if dims is None else as_axes(dims, names, self.n_dim))

    def to_pandas(self) -> Any:
        """The weighted draws as a `DataFrame`, with the evidence in `attrs`. Needs `pandas`.

        After the parameters and blobs come `weight`, `log_likelihood` and any `log_prior`.
        """
        own = {"weight": self._weights, "log_likelihood": self.log_likelihood}
        if self.log_prior is not None:
            own["log_prior"] = self.log_prior
        names, blobs = display_names(self.names, self.n_dim), self._blobs_at(slice(None))
        return exports.to_pandas(names, self.points, blobs, own, self._attributes)

    def to_anesthetic(self) -> Any:
        """The weighted draws and real blobs as `anesthetic.Samples`. Needs `anesthetic`."""
        rows = np.flatnonzero(self._weights)
        return exports.to_anesthetic(
            display_names(self.names, self.n_dim),
            self.points[rows],
            self._blobs_at(rows),
            self._weights[rows],
            self.log_likelihood[rows],
        )

    def to_arviz(self, n: Count | None = None, *, rng: RngLike = None) -> Any:
        """Equal-weight draws, as from `sample`, as one chain for ArviZ. Needs the `arviz` extra.

        Entries such as `slope[0]` and `slope[1]` become one variable, and so does each blob.
        """
        rows = self._resampled_rows(n, rng)
        names, blobs = display_names(self.names, self.n_dim), self._blobs_at(rows)
        return exports.to_arviz(
            names, self._found.in_vector, self.points[rows], blobs, self._attributes
        )

    def to_getdist(self) -> Any:
        """The weighted draws as `getdist.MCSamples`. Needs the `getdist` extra.

        Blobs that are real numbers become derived parameters. GetDist takes no NaN or infinity, so
        a column that has any is left out, with a warning.
        """
        rows, log_prior = np.flatnonzero(self._weights), self.log_prior
        return exports.to_getdist(
            display_names(self.names, self.n_dim),
            self.points[rows],
            self._blobs_at(rows),
            weights=self._weights[rows],
            log_posterior=None if log_prior is None else (self.log_likelihood + log_prior)[rows],
            support=self._support,
            periods=self._found.periods_by_column(),
            is_derived=self._found.flags("derived"),
        )

    def __repr__(self) -> str:
        return self._summary(MOST_ROWS_IN_REPR).text()

    def _repr_html_(self) -> str:
        return self._summary(MOST_ROWS_IN_REPR).html()

    def _summary(self, most_rows: int | None, axes: list[int] | None = None) -> Table:
        columns = {k: self._columns[k] for k in axes or range(self.n_dim) if len(self.points)}
        return summary_of(self._found, columns, self._modes, self.n_eff, most_rows)

    def _blobs_at(self, rows: NDArray[np.intp] | slice) -> dict[str, NDArray[Any]]:
        return {} if self._found.blobs is None else self._found.blobs.take(rows).columns()

    @property
    def _attributes(self) -> dict[str, float]:
        return {
            "log_z": self.log_z,
            "log_z_err": self.log_z_err,
            "n_eff": self.n_eff,
            "n_evals": self.n_evals,
            "smallest_basin": self.smallest_basin,
            "reliable": int(self.reliable),  # netCDF has no booleans
        }

    @cached_property
    def _named(self) -> Named:
        return Named(self._found, self._found.draws)

    @property
    def _support(self) -> Floats:
        return self._found.support

    @property
    def _history(self) -> Floats:
        return self._found.history

    @cached_property
    def _approximation(self) -> Approximation:
        if not self._found.has_cube:
            raise ValueError(NO_CUBE)
        given = self._found.approximation
        if given is None:
            return cube_cells(self._found)
        return given if isinstance(given, Approximation) else given()

    @cached_property
    def _density(self) -> Density:
        self._require_mass()
        return self._found.density or Density._fitted_to(sample_of(self._found), rng=0)

    @property
    def _rows(self) -> Floats:
        return self.points

    @cached_property
    def _weights(self) -> Floats:
        self._require_mass()
        with np.errstate(under="ignore"):
            return np.exp(self.log_weights)

    @cached_property
    def _columns(self) -> list[Column]:
        found = self._found
        is_discrete = [False] * self.n_dim if found.discrete is None else found.discrete.tolist()
        return [
            Column(found.points[:, axis], self._weights, period, is_discrete[axis])
            for axis, period in enumerate(found.periods_by_column())
        ]

    @cached_property
    def _modes(self) -> list[Mode]:
        return modes_of(self._found)

    def _resampled_rows(self, n: Count | None, rng: RngLike) -> NDArray[np.intp]:
        """Systematic resampling, which repeats draws less than independent picks would."""
        edges, generator = np.cumsum(self._weights), np.random.default_rng(rng)
        # Choosing a draw takes the room of three more numbers.
        size = round(self.n_eff) if n is None else as_n_draws(n, self.n_dim + 3)
        positions = (np.arange(size) + generator.random()) * (edges[-1] / max(size, 1))
        rows = np.minimum(np.searchsorted(edges, positions, side="right"), len(edges) - 1)
        return generator.permutation(rows)

    def _require_mass(self) -> None:
        if not len(self.points):
            raise ValueError(self.message)

    def _to_record(self) -> Record:
        # What takes time to fit is kept if it has been, and otherwise made again from the draws.
        found = replace(self._found, density=vars(self).get("_density", self._found.density))
        return record_of(found, None if found.approximation is None else self.approximation)

    def _restore(self, record: Record) -> None:
        self._found = findings_from(record)
