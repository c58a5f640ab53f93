"""From weighted draws to a density in their own parameters, with its error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .._basics.box import Names, axis_label
from .._basics.typing import Floats
from .._basics.weights import effective_size, evenly_picked, log_sum, normalised, thinned
from .._families.base import MAX_DIMENSIONS
from .._families.mixture import NormalMixture
from .._learning.best_fit import best_fit
from .._learning.contest import CLOSE_ENOUGH, View
from .._learning.draws import Draws
from .choosing_axes import Domain, continuous_axes, discrete_axis
from .coordinates import Coordinates
from .model import Model, Source
from .parameters import Parameters, parameters_of
from .walls import places, walls_of

# More draws than this, or than hold this many numbers, would only add time.
MOST_DRAWS, MOST_NUMBERS, LEAST_OF_MOST = 2**16, 500_000, 30_000
LEAST_DRAWS, LEAST_DRAWS_PER_DIM = 20, 3
# Whole runs of draws are held out, since a chain's neighbours are alike.
N_RUNS, HELD_OUT_PERIOD = 128, 8
UNSEEN_DRAWS, MOST_DEFENSIVE_WEIGHT = 5, 1e-3
N_FOR_AXES = 4000
JITTER = 0.15  # spreads a discrete value for the fit, while keeping it in its own step
# The draws that a density keeps: to judge it by, and as all that it knows of derived parameters.
KEPT_NUMBERS, KEPT_NUMBERS_IF_DERIVED, LEAST_KEPT = 16_000, 80_000, 150


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted draws, and what is known of them."""

    points: Floats  # (n, P)
    log_weights: Floats
    names: Names
    domains: Sequence[Domain]
    values: Floats | None = None  # the log density of the free parameters, not normalised
    log_z: float | None = None  # its integral. Without values it is only passed on.
    log_z_err: float = 0.0
    labels: NDArray[np.integer] | None = None  # of separate modes
    in_vector: NDArray[np.bool_] | None = None
    is_derived: NDArray[np.bool_] | None = None
    most_free: int | None = None  # later columns are derived
    fault: str = ""

    def take(self, rows: NDArray[np.intp], log_weights: Floats) -> "Sample":
        values = None if self.values is None else self.values[rows]
        labels = None if self.labels is None else self.labels[rows]
        return replace(
            self, points=self.points[rows], log_weights=log_weights, values=values, labels=labels
        )


@np.errstate(all="ignore")
def fitted(given: Sample, rng: np.random.Generator, has_walls: bool = True) -> Model:
    sample, parameters = prepared(given)
    x, weights = sample.points.T[parameters.free], normalised(sample.log_weights)
    domains = [parameters.domains[column] for column in parameters.free]
    walls = walls_of(domains, x, parameters.simplices(sample.points)) if has_walls else ()
    for wall in walls:
        domains[wall.axis] = wall.domain
    x, wall_slopes = places(walls, x)
    labels = np.zeros(len(weights), np.intp) if sample.labels is None else sample.labels
    labels = labels.astype(np.intp)

    n_discrete = sum(domain.is_discrete for domain in domains)
    discrete = [
        discrete_axis(domains[axis], given.points[:, parameters.free[axis]])
        for axis in range(n_discrete)
    ]
    some = shuffled_picks(sample.log_weights, N_FOR_AXES)
    choices = continuous_axes(domains[n_discrete:], x[n_discrete:, some], labels[some])
    all_coordinates = [Coordinates((*discrete, *axes)) for axes in choices]
    runs = ((np.cumsum(weights) - weights / 2) * N_RUNS).astype(int)
    is_held = runs % HELD_OUT_PERIOD == HELD_OUT_PERIOD // 2
    if effective_size(sample.log_weights[is_held]) < 2:
        is_held = np.isin(np.arange(len(weights)), np.argsort(-weights)[3::HELD_OUT_PERIOD])
    views = [view_of(sample, each, x, wall_slopes, is_held, rng) for each in all_coordinates]
    least_loss = -math.inf
    if sample.values is not None and sample.log_z is not None and sample.log_z_err < math.inf:
        least_loss = sample.log_z - sample.values.max() + 2 * sample.log_z_err
    winner = best_fit(views, labels[~is_held], all_coordinates[0].limits, least_loss, rng)

    weighty = sample.points[weights > 0.01 / len(weights)]
    least, most = weighty.min(axis=0), weighty.max(axis=0)
    fence = np.array([least - (most - least), most + (most - least)])
    source = Source(effective_size(given.log_weights), given.fault, x[:0], np.empty(0), fence)
    coordinates = all_coordinates[winner.view]
    model = Model(parameters, walls, coordinates, winner.family, source, 0.0, math.nan, False)
    model = judged(model, sample, is_held)
    # The draws cannot vouch for a region that would hold only a few of them. But normals that match
    # every value are right there too.
    if isinstance(model.family, NormalMixture) and model.error < CLOSE_ENOUGH:
        return model
    weight = min(UNSEEN_DRAWS / source.n_eff, MOST_DEFENSIVE_WEIGHT)
    return judged(replace(model, defensive_weight=weight), sample, is_held)


def prepared(given: Sample) -> tuple[Sample, Parameters]:
    n_columns = given.points.shape[1]
    rows = np.flatnonzero(given.log_weights > given.log_weights.max() - 40)
    n_most = min(MOST_DRAWS, max(MOST_NUMBERS // n_columns, LEAST_OF_MOST))
    kept, log_weights = thinned(given.log_weights[rows], n_most)
    sample, none = given.take(rows[kept], log_weights), np.zeros(n_columns, bool)
    in_vector, is_derived = (
        none if each is None else each for each in (given.in_vector, given.is_derived)
    )
    most_free = given.most_free or MAX_DIMENSIONS + 1
    parameters = parameters_of(
        sample.points, given.names, given.domains, in_vector, is_derived, most_free
    )
    if (n_free := len(parameters.free)) > MAX_DIMENSIONS:
        raise ValueError(f"a density takes at most {MAX_DIMENSIONS} free parameters, but got more")
    n_needed = LEAST_DRAWS + LEAST_DRAWS_PER_DIM * n_free
    if (n_eff := effective_size(sample.log_weights)) < n_needed:
        raise ValueError(
            f"a density needs {n_needed} or more effective draws here, but these are worth "
            f"{n_eff:.3g}"
        )
    if not n_free:
        fault = f"{axis_label(given.names, 0)} is" if n_columns == 1 else "every parameter is"
        raise ValueError(f"{fault} fixed or not finite, so there is no density")
    return sample, parameters


def shuffled_picks(log_weights: Floats, n: int) -> NDArray[np.intp]:
    """Rows for draws of equal weight, whatever rhythm their order has."""
    order = np.random.default_rng(0).permutation(len(log_weights))
    return order[evenly_picked(log_weights[order], n)]


def view_of(
    sample: Sample,
    coordinates: Coordinates,
    x: Floats,
    wall_slopes: Floats | float,
    is_held: NDArray[np.bool_],
    rng: np.random.Generator,
) -> View:
    images, log_slopes = coordinates.forward(x)
    log_slopes = np.nan_to_num(log_slopes + wall_slopes, neginf=0, posinf=0)
    values = None if sample.values is None else sample.values - sample.values.max() - log_slopes
    whole = Draws(images, sample.log_weights, values)
    training, held_out = (whole.take(np.flatnonzero(each)) for each in (~is_held, is_held))
    if n_discrete := len(coordinates.limits):
        training.points[:n_discrete] += JITTER * rng.standard_normal((n_discrete, len(training)))
        training = replace(training, values=None)
    return View(training, held_out, -log_slopes[is_held] if values is None else 0.0)


def judged(model: Model, sample: Sample, is_held: NDArray[np.bool_]) -> Model:
    """With its evidence, its error on the held-out draws, and the draws that it keeps."""
    residuals, log_z, error = np.full(len(is_held), math.nan), sample.log_z or 0.0, math.nan
    if sample.values is not None:
        peak, log_weights = sample.values.max(), sample.log_weights[is_held]
        residuals = np.minimum(sample.values - peak - model.logpdf(sample.points), 1e3)
        log_weights = log_weights - log_sum(log_weights)
        weights, held = np.exp(log_weights), residuals[is_held]
        # The mean of fit / density is the integral's reciprocal, if all the fit's mass is where
        # draws could be. Its rare large terms are capped, as the draws do not measure them.
        floor = np.quantile(held[weights > 0.1 / len(held)], 0.02) - 1
        own_log_z = -log_sum(log_weights - np.maximum(held, floor))
        log_z = peak + own_log_z if sample.log_z is None else sample.log_z
        # What the fit has leaked shows as a gap between the two, once that exceeds their noise.
        noise = math.sqrt(weights**2 @ np.square(np.maximum(held, floor) - weights @ held))
        gap = own_log_z - (log_z - peak)
        leak = gap * gap**2 / (gap**2 + noise**2 + sample.log_z_err**2 + 1e-300)
        error = max(float(weights @ held) - own_log_z + max(leak, 0), 0.0)
        residuals += error - weights @ held

    has_derived = bool(model.parameters.derived)
    rows = np.flatnonzero(is_held | has_derived)
    n_numbers = KEPT_NUMBERS_IF_DERIVED if has_derived else KEPT_NUMBERS
    n_affordable = max(n_numbers // (sample.points.shape[1] + 1), LEAST_KEPT)
    n_kept = min(n_affordable, math.ceil(effective_size(sample.log_weights[rows])))
    rows = rows[shuffled_picks(sample.log_weights[rows], n_kept)]
    source = replace(model.source, points=sample.points[rows], residuals=residuals[rows])
    return replace(model, source=source, log_z=float(log_z), error=error)
