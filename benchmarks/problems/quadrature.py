"""True answers for the benchmark densities, by quadrature in one or two dimensions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import integrate, linalg, special, stats

from problems import Array


class Truth(NamedTuple):
    """The log integral over the unit cube, and summaries of the normalised density."""

    log_z: float
    mean: Array
    std: Array
    entropy: float


def midpoints(n_dim: int, n_per_axis: int) -> Array:
    """List the cell centres of a regular grid over the unit cube."""
    axis = (np.arange(n_per_axis) + 0.5) / n_per_axis
    return np.stack(np.meshgrid(*[axis] * n_dim), axis=-1).reshape(-1, n_dim)


def on_grid(log_density: Callable[[Array], Array], n_dim: int, n_per_axis: int) -> Truth:
    """Apply the midpoint rule on a regular grid over the unit cube."""
    points = midpoints(n_dim, n_per_axis)
    log_values = log_density(points)
    log_sum = special.logsumexp(log_values)
    log_z = float(log_sum - np.log(len(points)))
    weights = np.exp(log_values - log_sum)
    mean = weights @ points
    std = np.sqrt(weights @ (points - mean) ** 2)
    return Truth(log_z, mean, std, float(log_z - weights @ log_values))


def of_product(factors: list[Truth]) -> Truth:
    """Combine the answers of independent groups of axes."""
    return Truth(
        sum(factor.log_z for factor in factors),
        np.concatenate([factor.mean for factor in factors]),
        np.concatenate([factor.std for factor in factors]),
        sum(factor.entropy for factor in factors),
    )


def around_diagonal(
    profile: Callable[[Array, Array], Array], centre: Array, floor: float, reach: float
) -> Truth:
    """Integrate a density that is symmetric about the line through `centre` along (1, ..., 1).

    `profile(along, across)` is the density at a signed distance along that line and a distance
    from it; it equals `floor` once `across` passes `reach`. Those two coordinates are summed on a
    grid. The direction away from the line matters only where the cube's faces cut the density,
    and is averaged over Sobol points. On the canoes, log Z moves by less than 5e-5 when every
    resolution is quadrupled.
    """
    n_dim, n_radii = len(centre), 512
    root = np.sqrt(n_dim)
    normals = stats.norm.ppf(stats.qmc.Sobol(n_dim - 1, seed=0).random(1024))
    directions = linalg.null_space(np.ones((1, n_dim))) @ normals.T
    directions /= np.linalg.norm(directions, axis=0)
    directions = np.hstack([directions, -directions])
    sphere_area = 2 * np.pi ** ((n_dim - 1) / 2) / special.gamma((n_dim - 1) / 2)
    along = root * np.linspace(-centre.max(), 1 - centre.min(), 2001)

    # Start from the integrals of the floor alone, and add the excess one cylinder at a time.
    mass, first, second = floor, np.full(n_dim, floor / 2), np.full(n_dim, floor / 3)
    f_log_f = special.xlogy(floor, floor)
    for across in (np.arange(n_radii) + 0.5) * reach / n_radii:
        starts = centre[:, None] + across * directions
        low = -root * starts.min(axis=0)
        high = np.maximum(root * (1 - starts.max(axis=0)), low)
        values = profile(along, across)
        excess, step = values - floor, along / root
        integrands = [excess, excess * step, excess * step**2]
        integrands.append(special.xlogy(values, values) - special.xlogy(floor, floor))
        totals = integrate.cumulative_trapezoid(integrands, along, initial=0)
        weight = sphere_area * across ** (n_dim - 2) * reach / n_radii / len(low)
        m0, m1, m2, logs = (
            weight * (np.interp(high, along, total) - np.interp(low, along, total))
            for total in totals
        )
        mass += m0.sum()
        first += starts @ m0 + m1.sum()
        second += starts**2 @ m0 + 2 * starts @ m1 + m2.sum()
        f_log_f += logs.sum()
    mean = first / mass
    log_z = float(np.log(mass))
    return Truth(log_z, mean, np.sqrt(second / mass - mean**2), float(log_z - f_log_f / mass))
