"""An earlier result as a prior: a Density, a Posterior or an Approximation."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from ..._basics.typing import Flags, Floats
from ..._density.choosing_axes import Domain
from ..._density.density import Density
from ..._density.fitting import Sample, fitted
from ..._density.model import Model
from ..._partition.approximation import Approximation
from .base import Entry, Layout, full_reach

N_DRAWS = 20_000  # of an Approximation, to fit a map to


class FromDensity(Entry):
    """The density's own map from standard normal coordinates z, which is exact for it."""

    def __init__(self, model: Model) -> None:
        self.model, own = model, model.parameters.own
        super().__init__(model.parameters.bounds[own], full_reach(model.family.n_dim))

    @property
    def leading(self) -> list[int]:
        return [self.model.parameters.own.index(column) for column in self.model.parameters.free]

    @property
    def is_unbounded(self) -> Flags:
        return np.ones(self.n_dim, bool)

    @property
    def discrete_columns(self) -> Flags:
        parameters = self.model.parameters
        return np.array([parameters.domains[column].is_discrete for column in parameters.own])

    def from_z(self, z: Floats) -> Floats:
        return self.model.transformed(z).T

    def to_unit(self, values: Floats) -> Floats:
        images, log_slopes = self.model.images(values.T)
        return np.where(
            log_slopes > -math.inf, ndtr(self.model.family.forward(images)[0]), math.nan
        )

    def log_density(self, values: Floats) -> Floats:
        return self.model.logpdf(values.T)


class FromCells(FromDensity):
    """A smooth density gives the map, and the ratio of the cells to it joins the integrand."""

    def __init__(self, cells: Approximation) -> None:
        self._cells, rng = cells, np.random.default_rng(0)
        points = cells.sample(N_DRAWS, rng=rng)
        domains = [Domain(*pair) for pair in cells.bounds.tolist()]
        values, fault = cells._judged_logpdf(points)[0], "" if cells.reliable else cells.message
        sample = Sample(points, np.zeros(N_DRAWS), cells.names, domains, values, 0.0, fault=fault)
        model = fitted(sample, rng, has_walls=False)
        # The ratio undoes the map's errors, and those of the cells themselves are not known.
        unknown = np.full(len(model.source.points), math.nan)
        source = replace(model.source, residuals=unknown, n_eff=cells._origin.n_draws or N_DRAWS)
        super().__init__(replace(model, source=source))

    def log_density(self, values: Floats) -> Floats:
        logs = self._cells._judged_logpdf(np.ascontiguousarray(values.T))[0]
        return np.asarray(np.fmax(logs, -math.inf))

    def log_correction(self, z: Floats, values: Floats) -> Floats:
        ratios = self.log_density(values) - super().log_density(values)
        return np.where(np.isfinite(ratios), ratios, -math.inf)


def is_result(given: object) -> bool:
    """A Posterior is defined in a higher layer, so is known by its property."""
    is_posterior = type(given).__module__.startswith("defer.") and hasattr(type(given), "density")
    return is_posterior or isinstance(given, Density | Approximation)


def entry_of(result: Any, key: object, label: str) -> FromDensity:
    """A key that is made of the result's own names picks those parameters, in its order."""
    if isinstance(result, Approximation) and result._origin.is_on_cube:
        raise ValueError(
            f"the prior of {label} is over the unit cube of an earlier prior, and not over its "
            "parameters; pass the Posterior itself"
        )
    result = getattr(result, "density", result)
    known = result._model.parameters.names if isinstance(result, Density) else result.names
    wanted = key if isinstance(key, tuple) else (key,)
    if known and set(wanted) <= set(known):
        result = result if wanted == result.names else result.marginal(list(wanted))
    elif known and any(name in known and known.index(name) != k for k, name in enumerate(wanted)):
        raise ValueError(
            f"the prior of {label} has the parameters {known!r:.300}. Give it some of those names, "
            "or new names in that order."
        )
    if isinstance(result, Approximation):
        return FromCells(result)
    return FromDensity(result._model)


def layout_of(model: Model) -> Layout | None:
    """With the entries that were vectors as vectors again."""
    parameters, layout = model.parameters, Layout()
    if (names := parameters.names_of(parameters.own)) is None:
        return None
    for place, (name, column) in enumerate(zip(names, parameters.own, strict=True)):
        stem = name.rpartition("[")[0]
        span = layout.get(stem, slice(place, place))
        is_next = isinstance(span, slice) and span.stop == place
        if parameters.in_vector[column] and is_next and stem not in names:
            assert isinstance(span, slice)
            if name == f"{stem}[{place - span.start}]":
                layout[stem] = slice(span.start, place + 1)
                continue
        layout[name] = place
    return layout
