"""Marginals and conditionals: in closed form where the family has one, and otherwise refitted."""

import math
from dataclasses import replace

import numpy as np

from .._basics.typing import Floats
from .._basics.weights import effective_size, log_sum, normalised
from .choosing_axes import continuous_axes
from .coordinates import Coordinates
from .fitting import Sample, fitted
from .model import Model

# Walkers set out from the draws nearest to a slice. They are looked at after each of these steps.
N_WALKERS, WALK_LENGTHS = 2000, (120, 30, 30, 30)
N_WEIGHTED, MOST_REFITS, CLOSE_ENOUGH = 20_000, 3, 0.004


@np.errstate(all="ignore")
def marginal_of(model: Model, columns: list[int]) -> Model:
    points, fence = model.source.points[:, columns], model.source.fence[:, columns]
    source = replace(model.source, points=points, fence=fence)
    parameters = model.parameters.closed_subset(columns)
    axes = np.flatnonzero(np.isin(model.parameters.free, columns)).tolist()
    if parameters is not None and len(axes) == model.family.n_dim:
        return replace(model, parameters=parameters, source=source, is_exact=True)
    is_plain = axes and not any(wall.axis in axes for wall in model.walls)
    if parameters is not None and is_plain and (family := model.family.marginal(axes)):
        coordinates = model.coordinates.take(axes)
        reduced = replace(model, parameters=parameters, coordinates=coordinates, family=family)
        return replace(reduced, walls=(), source=source, is_exact=True)

    own = model.parameters.own
    if set(columns) <= set(own):
        points = model.even_draws()[:, np.searchsorted(own, columns)]
    else:
        is_finite = np.isfinite(source.points).all(axis=1)
        source = replace(
            source, points=source.points[is_finite], residuals=source.residuals[is_finite]
        )
        points = source.points
    found = fitted(sample_of(model, columns, points), np.random.default_rng(0))
    source = replace(source, n_eff=min(source.n_eff, len(points)))
    return replace(
        found,
        source=source,
        log_z=model.log_z,
        defensive_weight=max(found.defensive_weight, model.defensive_weight),
    )


def sample_of(model: Model, columns: list[int], points: Floats) -> Sample:
    parameters = model.parameters
    domains, in_vector = [parameters.domains[k] for k in columns], parameters.in_vector[columns]
    names = parameters.names_of(columns)
    return Sample(points, np.zeros(len(points)), names, domains, in_vector=in_vector)


class Slice:
    """The model with some free axes fixed."""

    def __init__(self, model: Model, values: Floats) -> None:
        """`values` has one for each free axis, or NaN where that stays free."""
        self._model, self._values, self._is_fixed = model, values, ~np.isnan(values)
        self._fixed = np.flatnonzero(self._is_fixed).tolist()
        self._open = np.flatnonzero(~self._is_fixed).tolist()
        gone = model.parameters.free[self._fixed].tolist()
        self._columns = [column for column in model.parameters.own if column not in gone]
        parameters = model.parameters.closed_subset(self._columns, values)
        assert parameters is not None
        self._parameters = parameters

    @np.errstate(all="ignore")
    def model(self) -> Model | None:
        """None if the slice has no mass."""
        found = self._exact() if not self._model.walls else None
        found = found or self._refitted()
        if found is None or found.log_z == -math.inf:
            return None
        # The joint's draws say nothing of the slice, which may lie far outside them.
        points, fence = found.source.points[:0], found.source.fence
        source = replace(self._model.source, points=points, residuals=np.empty(0), fence=fence)
        log_z, error = found.log_z + self._model.log_z, found.error + self._model.error
        return replace(found, source=source, log_z=log_z, error=error)

    @np.errstate(all="ignore")
    def is_beyond(self, log_density: float) -> bool:
        """Whether the fixed values, of this log density, are rarer than the draws show.

        That level is taken from a normal with the fixed axes' covariance.
        """
        from scipy.special import chdtri

        model, n = self._model, len(self._fixed)
        uniforms = np.random.default_rng(0).random((model.family.n_dim + 1, 500 + 10 * n))
        draws = model.parameters.free_in(model.drawn(uniforms))[0][self._fixed]
        if any(wall.axis in self._fixed for wall in model.walls):
            images, log_slope = draws, 0.0
        else:
            coordinates = model.coordinates.take(self._fixed)
            images = coordinates.forward(draws)[0]
            log_slope = float(coordinates.forward(self._values[self._fixed, None])[1][0])
        log_volume = np.linalg.slogdet(2 * math.pi * np.atleast_2d(np.cov(images)))[1]
        # A discrete value's mass is never above 1, however narrow its draws.
        log_volume = (
            max(log_volume, 0) if len(model.coordinates.take(self._fixed).limits) else log_volume
        )
        return bool(log_density - log_slope < -(chdtri(n, model.share_beyond) + log_volume) / 2)

    def _exact(self) -> Model | None:
        model = self._model
        images, log_slope = model.coordinates.take(self._fixed).forward(
            self._values[self._fixed, None]
        )
        if (found := model.family.conditional(self._fixed, images[:, 0])) is None:
            return None
        coordinates, log_z = model.coordinates.take(self._open), found[1] + float(log_slope[0])
        fence = np.tile([[-math.inf], [math.inf]], len(self._columns))
        source = replace(model.source, points=fence[:0], fence=fence)
        return Model(
            self._parameters,
            (),
            coordinates,
            found[0],
            source,
            log_z,
            0.0,
            True,
            model.defensive_weight,
        )

    def _log_density(self, x: Floats) -> Floats:
        """Of the joint, at values `(d, n)` of the open axes."""
        free = np.repeat(self._values[:, None], x.shape[1], axis=1)
        free[self._open] = x
        return self._model.logpdf(free[self._model.parameters.free.argsort()].T)

    def _refitted(self) -> Model | None:
        """Fit to walkers on the slice, and then to weighted draws of that fit until it is close."""
        rng = np.random.default_rng(0)
        if not (x := self._walkers(rng)).size:
            return None
        points = self._parameters.completed(x)
        sample = replace(sample_of(self._model, self._columns, points), values=self._log_density(x))
        for _ in range(MOST_REFITS):
            found = fitted(sample, rng)
            points = found.drawn(rng.random((found.family.n_dim + 1, N_WEIGHTED)))
            values = self._log_density(self._parameters.free_in(points)[0])
            log_weights = np.fmax(values - found.logpdf(points), -math.inf)
            rows = np.flatnonzero(np.isfinite(log_weights))
            points, values, log_weights = points[rows], values[rows], log_weights[rows]
            log_z = log_sum(log_weights) - math.log(N_WEIGHTED)
            error = max(float(normalised(log_weights) @ log_weights) - log_z, 0.0)
            if error < CLOSE_ENOUGH or effective_size(log_weights) < N_WEIGHTED / 50:
                break
            sample = replace(
                sample, points=points, log_weights=log_weights, values=values, log_z=log_z
            )
        return replace(found, log_z=log_z, error=error)

    def _walkers(self, rng: np.random.Generator) -> Floats:
        """Metropolis steps along the differences between walkers, at many scales."""
        from scipy.stats import rankdata

        model, n_open = self._model, len(self._open)
        draws = model.parameters.free_in(model.even_draws())[0]
        ranks = rankdata(np.column_stack([self._values, draws])[self._fixed], axis=1)
        nearest = np.argsort(np.square(ranks[:, 1:] - ranks[:, :1]).sum(axis=0), kind="stable")
        x = draws[self._open][:, nearest[:N_WALKERS]]
        discrete = [a for a in model.coordinates.take(self._open).axes if a.is_discrete]
        domains = [self._parameters.domains[column] for column in self._parameters.free]
        n, labels = len(discrete), np.zeros(N_WALKERS, np.intp)
        coordinates = Coordinates((*discrete, *continuous_axes(domains[n:], x[n:], labels)[-1]))
        lowest, highest = coordinates.limits.T[:, :, None]

        def log_target(y: Floats) -> Floats:
            values = self._log_density(x := coordinates.inverse(y)) - coordinates.forward(x)[1]
            is_listed = ((y[:n] >= lowest) & (y[:n] <= highest)).all(axis=0)
            return np.where(is_listed & np.isfinite(values), values, -math.inf)

        values, seen = log_target(y := coordinates.forward(x)[0]), []
        if not (values > -math.inf).any():
            return x[:, :0]
        for step in range(1, sum(WALK_LENGTHS) + 1):
            if step % 20 == 1 and step < WALK_LENGTHS[0]:
                # Those that are stranded far below the rest would never catch up.
                usual = np.median(values[values > -math.inf])
                is_lost = values < usual - 12 - 2 * n_open
                sources = rng.choice(np.flatnonzero(~is_lost), is_lost.sum())
                y[:, is_lost], values[is_lost] = y[:, sources], values[sources]
            lengths = 10 ** rng.uniform(-1.5, 0.3, N_WALKERS) / math.sqrt(n_open)
            moves = y[:, rng.permutation(N_WALKERS)] - y[:, rng.permutation(N_WALKERS)]
            moves = lengths * (moves + 1e-3 * rng.standard_normal(y.shape))
            moves[:n] = np.round(moves[:n] + 0.3 * rng.standard_normal((n, N_WALKERS)))
            new_values = log_target(y + moves)
            is_taken = new_values - values > -rng.exponential(size=N_WALKERS)
            y, values = y + moves * is_taken, np.where(is_taken, new_values, values)
            if step in np.cumsum(WALK_LENGTHS):
                seen.append(coordinates.inverse(y))
        return np.hstack(seen)
