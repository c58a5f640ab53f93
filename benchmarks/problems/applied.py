"""Thirteen more of posteriordb's models: regressions, hidden Markov models and ODEs.

A flat prior has become a wide uniform one, and an order among parameters a cut in the likelihood.
Each log Z is from importance sampling with Student's t, which owes nothing to this library, and is
good to 0.005.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from problems import Array, Problem
from problems.everyday import HALF_CAUCHY, log_normals, model, regression
from problems.shapes import posteriordb


def positive_normal(mean: float, sd: float) -> Any:
    return stats.truncnorm(-mean / sd, np.inf, mean, sd)


def earnings(folder: Path) -> Problem:
    """Fit earnings in dollars to height."""
    earned, height = posteriordb(folder, "earnings", "earn", "height")
    return regression(earned, [height], (-1e6, 1e6), (0, 1e6), -13448.553)


def log_earnings(folder: Path) -> Problem:
    """Fit their logarithm, with an interaction that is nearly collinear with its terms."""
    earned, height, male = posteriordb(folder, "earnings", "earn", "height", "male")
    return regression(
        np.log(earned), [height, male, height * male], (-100, 100), (0, 100), -1579.157
    )


def kidiq(folder: Path) -> Problem:
    """Fit children's test scores to their mothers' alone."""
    score, iq = posteriordb(folder, "kidiq", "kid_score", "mom_iq")
    return regression(score, [iq], (-500, 500), HALF_CAUCHY, -1895.478)


def log_mesquite(folder: Path) -> Problem:
    """Fit the weights of bushes by a power law."""
    sizes = "diam1", "diam2", "canopy_height", "total_height", "density"
    weight, *columns, group = posteriordb(folder, "mesquite", "weight", *sizes, "group")
    return regression(np.log(weight), [*np.log(columns), group], (-100, 100), (0, 100), -62.219)


def sblrc(folder: Path) -> Problem:
    """Fit five correlated predictors, whose slopes are known to a ten thousandth of the prior."""
    x, y = posteriordb(folder, "sblrc", "X", "y")

    def log_likelihood(points: Array) -> Array:
        squares = np.square(points[:, :-1] @ x.T - y).sum(axis=1)
        return log_normals(squares, len(y), points[:, -1])

    prior = {f"b{k}": stats.norm(0, 10) for k in range(1, 6)}
    return model(prior | {"sd": stats.halfnorm(scale=10)}, log_likelihood, -194.968)


def diamonds(folder: Path) -> Problem:
    """Fit 5,000 prices to 24 predictors. The data are the triangular factor of their table."""
    n, factor = posteriordb(folder, "diamonds", "n", "r")

    def log_likelihood(points: Array) -> Array:
        squares = np.square(points[:, :-1] @ factor[:, :-1].T - factor[:, -1]).sum(axis=1)
        return log_normals(squares, int(n), points[:, -1])

    prior: dict[str, Any] = {f"b{k}": stats.norm() for k in range(1, 25)}
    prior |= {"intercept": stats.t(3, 8, 10), "sd": stats.halfcauchy(scale=10)}
    return model(prior, log_likelihood, 3190.453)


def gp_regression(folder: Path) -> Problem:
    """Fit the three hyperparameters of a Gaussian process."""
    x, y = posteriordb(folder, "gp_pois_regr", "x", "y")

    def log_likelihood(points: Array) -> Array:
        length, height, nugget = points.T[:, :, None, None]
        kernels = height**2 * np.exp(-0.5 * ((x[:, None] - x) / length) ** 2)
        variances, axes = np.linalg.eigh(kernels + nugget * np.eye(len(x)))
        return log_normals(np.square(y @ axes), 1, np.sqrt(variances)).sum(axis=1)

    prior = {"length": stats.gamma(25, scale=1 / 4), "height": stats.halfnorm(scale=2)}
    return model(prior | {"nugget": stats.halfnorm()}, log_likelihood, -27.555)


def two_normals(folder: Path) -> Problem:
    """Fit a mixture to 1,000 values, with its means in order."""
    (y,) = posteriordb(folder, "low_dim_gauss_mix", "y")

    def log_likelihood(points: Array) -> Array:
        low, high, low_sd, high_sd, share = points.T[:, :, None]
        lows = np.log(share) + log_normals((y - low) ** 2, 1, low_sd)
        highs = np.log1p(-share) + log_normals((y - high) ** 2, 1, high_sd)
        return np.where(low[:, 0] < high[:, 0], np.logaddexp(lows, highs).sum(axis=1), -np.inf)

    prior = dict.fromkeys(("low", "high"), stats.norm(0, 2))
    prior |= dict.fromkeys(("low_sd", "high_sd"), stats.halfnorm(scale=2))
    return model(prior | {"share": stats.beta(5, 5)}, log_likelihood, -2115.683)


def log_two_states(log_emissions: Array, stays: Array) -> Array:
    """Sum over the paths of a Markov chain, from `(points, 2, times)` and `(points, 2)`."""
    tops = log_emissions.max(axis=1)
    emissions = np.exp(log_emissions - tops[:, None]).T.copy()
    total, (first, second) = tops.sum(axis=1), emissions[0]
    for of_first, of_second in emissions[1:]:
        flux = first * (1 - stays[:, 0]) - second * (1 - stays[:, 1])
        first, second = (first - flux) * of_first, (second + flux) * of_second
        scale = first + second
        first, second, total = first / scale, second / scale, total + np.log(scale)
    return total


def hmm(folder: Path) -> Problem:
    """Fit a hidden Markov model of two levels."""
    (y,) = posteriordb(folder, "hmm_example", "y")

    def log_likelihood(points: Array) -> Array:
        levels = points[:, 2:, None]
        total = log_two_states(log_normals((y - levels) ** 2, 1, np.ones(1)), points[:, :2])
        return np.where(points[:, 2] < points[:, 3], total, -np.inf)

    prior: dict[str, Any] = {"stay1": (0, 1), "stay2": (0, 1)}
    prior |= {"level1": positive_normal(3, 1), "level2": positive_normal(10, 1)}
    return model(prior, log_likelihood, -172.710)


def drives(
    series: list[Array], log_emission: Callable[[Array, Array], Array], law: Any, log_z: float
) -> Problem:
    """Fit two states of a basketball player to his slowness and his distance from the hoop."""

    def log_likelihood(points: Array) -> Array:
        stays, slowness, distance = np.split(points[:, :, None], 3, axis=1)
        log_emissions = log_emission(series[0], slowness) + log_emission(series[1], distance)
        is_in_order = (points[:, 2::2] < points[:, 3::2]).all(axis=1)
        return np.where(is_in_order, log_two_states(log_emissions, stays[:, :, 0]), -np.inf)

    prior = dict.fromkeys(("stay1", "stay2"), stats.beta(4, 2))
    prior |= {f"{name}{k + 1}": law(3 * k, 1) for name in ("slowness", "distance") for k in (0, 1)}
    return model(prior, log_likelihood, log_z)


def drives_exponential(folder: Path) -> Problem:
    """Give each state two rates."""
    series = posteriordb(folder, "bball_drive_event_0", "u", "v")
    return drives(series, lambda y, rate: np.log(rate) - rate * y, positive_normal, -1901.600)


def drives_normal(folder: Path) -> Problem:
    """Give each state two means, of the logarithms."""
    series, sd = posteriordb(folder, "bball_drive_event_1", "u", "v"), np.full(1, 0.1)
    return drives(
        series, lambda y, mean: log_normals((y - mean) ** 2, 1, sd), stats.norm, -6945.061
    )


def solved(
    slopes: Callable[[float, Array], Array], state: Array, step: float, n_steps: int
) -> Array:
    """Give the states from time 0, by the classical Runge-Kutta rule."""
    states = [state]
    for t in step * np.arange(n_steps):
        first = slopes(t, state)
        second = slopes(t + step / 2, state + step / 2 * first)
        third = slopes(t + step / 2, state + step / 2 * second)
        last = slopes(t + step, state + step * third)
        states.append(state := state + step / 6 * (first + 2 * (second + third) + last))
    return np.array(states)


def lynx_hare(folder: Path) -> Problem:
    """Fit Lotka and Volterra's cycles to 21 years of pelts."""
    log_pelts = np.log(posteriordb(folder, "hudson_lynx_hare", "hare", "lynx")).T[:, :, None]

    def log_likelihood(points: Array) -> Array:
        growths, couplings, starts, sds = np.split(points.T, 4)
        signs = np.array([[1], [-1]])
        log_counts = solved(
            lambda _, logs: signs * (growths - couplings * np.exp(logs[::-1])),
            np.log(starts),
            1 / 4,
            4 * (len(log_pelts) - 1),
        )[::4]
        return (log_normals((log_pelts - log_counts) ** 2, 1, sds) - log_pelts).sum(axis=(0, 1))

    laws = {"growth": positive_normal(1, 0.5), "coupling": positive_normal(0.05, 0.05)}
    laws |= {"start": stats.lognorm(1, scale=10), "sd": stats.lognorm(1, scale=np.exp(-1))}
    prior = {f"{kind}_{name}": law for name, law in laws.items() for kind in ("hare", "lynx")}
    return model(prior, log_likelihood, -146.684)


def drug(folder: Path) -> Problem:
    """Fit the absorption of a dose, and its elimination at a rate that saturates."""
    log_levels = np.log(posteriordb(folder, "one_comp_mm_elim_abs", "C_hat")).T
    dose, volume, step, n_between = 30, 2, 0.1, 5

    def log_likelihood(points: Array) -> Array:
        uptake, half_level, most_rate, sd = points.T
        level, levels = np.zeros(len(points)), []
        # Backward Euler steps, each a quadratic, since the equation is stiff in the prior's tails.
        for t in step * np.arange(n_between * len(log_levels)):
            level = level - dose / volume * np.exp(-uptake * t) * np.expm1(-uptake * step)
            half = (half_level + step * most_rate / volume - level) / 2
            root = np.sqrt(half**2 + half_level * level)
            levels.append(
                level := np.where(half > 0, half_level * level / (root + half), root - half)
            )
        squares = (log_levels - np.log(levels[n_between - 1 :: n_between])) ** 2
        return (log_normals(squares, 1, sd) - log_levels).sum(axis=0)

    prior = dict.fromkeys(("uptake", "half_level", "most_rate", "sd"), stats.halfcauchy())
    return model(prior, log_likelihood, -41.133)


APPLIED: dict[str, Callable[[Path], Problem]] = {
    each.__name__: each
    for each in (
        earnings,
        log_earnings,
        kidiq,
        log_mesquite,
        sblrc,
        diamonds,
        gp_regression,
        two_normals,
        hmm,
        drives_exponential,
        drives_normal,
        lynx_hare,
        drug,
    )
}
