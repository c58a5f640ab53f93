"""A result's draws as densities: for `Density`, and as cells for a marginal or the unit cube."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..._basics.box import Names, axis_label
from ..._basics.typing import Floats
from ..._basics.weights import effective_size, log_sum, thinned
from ..._core.tree import Tree
from ..._density.choosing_axes import Domain
from ..._density.density import Density
from ..._density.fitting import Sample, fitted, prepared
from ..._density.tabulation import N_CELLS, tabulated
from ..._partition.approximation import Approximation
from ..._partition.histogram import histogram_tree
from ..._partition.origin import Origin
from .contents import Findings
from .transform_density import separable_log_prior

LEAST_DIFFERENCED, MOST_DIFFERENCED = 4000, 30_000  # draws
MOST_WITHOUT_VALUES = 1e-3  # of the mass, where floats cannot give the prior's density
MOST_JOINT_AXES, MOST_JOINT_ERROR = 8, 0.015


@np.errstate(all="ignore")
def sample_of(found: Findings) -> Sample:
    domains = [
        Domain(low, high, period is not None, bool(is_discrete))
        for (low, high), period, is_discrete in zip(
            found.support.tolist(), found.periods_by_column(), found.flags("discrete"), strict=True
        )
    ]
    fault = "" if found.reliable else f"it comes from an unreliable run: {found.message}"
    sample = Sample(
        found.points,
        found.log_weights,
        found.names,
        domains,
        found.log_likelihood,
        found.log_z,
        found.log_z_err,
        found.mode_labels,
        found.in_vector,
        found.derived,
        n_cube_axes(found),
        fault,
    )
    log_prior = found.log_prior if found.log_prior is not None else separable_log_prior(found)
    if log_prior is None and found.transform is not None:
        # The differences call the transform about as often as the run did, or twice that.
        n_most = max(2 * found.n_evals // (len(found.transform.z) + 1), LEAST_DIFFERENCED)
        rows, log_weights = thinned(found.log_weights, min(n_most, MOST_DIFFERENCED))
        if (log_prior := found.transform.take(rows).log_prior(found.points[rows])) is not None:
            sample = sample.take(rows, log_weights)
    if log_prior is None or sample.values is None:
        return replace(sample, values=None)
    rows = np.flatnonzero(np.isfinite(values := sample.values + log_prior))
    if log_sum(sample.log_weights[rows]) - log_sum(sample.log_weights) < -MOST_WITHOUT_VALUES:
        return replace(sample, values=None)
    return replace(sample, values=values).take(rows, sample.log_weights[rows])


def n_cube_axes(found: Findings) -> int | None:
    for draws in found.cube_scores, found.cube_draws:
        if draws is not None:
            return int(draws.shape[1])
    return found.approximation.n_dim if isinstance(found.approximation, Approximation) else None


def marginal_cells(found: Findings, axes: list[int], joint: Callable[[], Density]) -> Approximation:
    if len(axes) not in N_CELLS:
        raise ValueError(
            f"a marginal of a Posterior takes one to three axes, but got {len(axes)}; "
            "for more, use the marginal of its `density`"
        )
    for axis in axes:
        if found.support[axis, 0] == found.support[axis, 1]:
            raise ValueError(f"{axis_label(found.names, axis)} is fixed, so it has no density")
    rows = np.isfinite(found.points[:, axes]).all(axis=1) & (found.log_weights > -700)
    if not rows.any():
        labels = ", ".join(axis_label(found.names, axis) for axis in axes)
        raise ValueError(f"no draw is finite on {labels}, so there is no density")
    labels_of_modes = None if found.mode_labels is None else found.mode_labels[rows]
    draws = found.points[:, axes][rows], found.log_weights[rows]
    if len(axes) > 1 and (closer := draws_of_joint(found, axes, joint)) is not None:
        draws, labels_of_modes = (closer, np.zeros(len(closer))), None
    tree = cells_of(*draws, labels_of_modes, found.support[axes], found.log_z, crop=True)
    names = found.names and tuple(found.names[axis] for axis in axes)
    return fitted_cells(found, tree, names, support=found.support[axes])


def draws_of_joint(found: Findings, axes: list[int], joint: Callable[[], Density]) -> Floats | None:
    """A joint that is quick to fit knows the density's values, so has far less noise than draws."""
    if len(found.support) > MOST_JOINT_AXES or not found.reliable:
        return None
    if found.mode_labels is not None and found.mode_labels.max() > 0:
        return None
    density = joint()
    if not (density.error < MOST_JOINT_ERROR and set(axes) <= set(density._model.parameters.free)):
        return None
    return density._rows[:, np.searchsorted(density._model.parameters.own, axes)]


@np.errstate(under="ignore")
def cube_cells(found: Findings) -> Approximation:
    from scipy.special import ndtr

    assert found.cube_scores is not None and found.cube_weights is not None
    rows = found.cube_weights > 0
    draws = ndtr(found.cube_scores[rows]), np.log(found.cube_weights[rows])
    cube = np.tile([0.0, 1.0], (found.cube_scores.shape[1], 1))
    tree = cells_of(*draws, None, cube, found.log_z, crop=False)
    cells = fitted_cells(found, tree, found.cube_names, is_on_cube=True)
    cells._history = found.history[np.isfinite(found.history[:, 1]), :2]
    return cells


def fitted_cells(found: Findings, tree: Tree, names: Names, **facts: object) -> Approximation:
    fault = "" if found.reliable else found.message
    origin = replace(Origin(n_draws=effective_size(found.log_weights), fault=fault), **facts)  # type: ignore[arg-type]
    return Approximation._of(tree, names, found.n_evals, origin=origin)


@np.errstate(all="ignore")
def cells_of(
    points: Floats,
    log_weights: Floats,
    labels: NDArray[np.int32] | None,
    support: Floats,
    log_z: float,
    crop: bool,
) -> Tree:
    """A smooth fit; or a histogram for many axes, few draws, or discrete or tied values."""
    domains = [Domain(*pair) for pair in support.tolist()]
    sample = Sample(points, log_weights, None, domains, log_z=log_z, labels=labels)
    try:
        parameters = prepared(sample)[1] if len(domains) in N_CELLS else None
    except ValueError:
        parameters = None
    if parameters is None or len(parameters.tied) or any(d.is_discrete for d in parameters.domains):
        return histogram_tree(points, np.exp(log_weights), support, log_z, crop=crop)
    model = fitted(sample, np.random.default_rng(0), has_walls=False)
    return tabulated(model, None if crop else support)
