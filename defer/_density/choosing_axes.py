"""Which map each axis gets. Families then compete on two choices: the straightest, and the one
under which the draws are most nearly normal."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .axis_maps import HeavyTailed, Linear, Logarithmic, Truncated, Unmapped
from .coordinates import Axis, Coordinates

# Mass leans on an edge if this share of it lies within this many widths.
LEANING_SHARE, LEANING_GAP = 5e-4, 0.2
LEAST_GAIN = 0.005  # in nats, to be worth bending an axis for
COMMON = 25  # draws of one discrete value


class Domain(NamedTuple):
    """What is known of a parameter before its draws are seen."""

    low: float = -math.inf
    high: float = math.inf
    is_periodic: bool = False
    is_discrete: bool = False


class Option(NamedTuple):
    axis: Axis
    images: Floats
    log_slope: float  # its mean


def discrete_axis(domain: Domain, values: Floats) -> Axis:
    """Whole numbers go on through what was not drawn, unless a common value borders on that."""
    distinct, counts = np.unique(values, return_counts=True)
    is_common, has_gap = counts >= COMMON, np.diff(distinct) > 1
    is_sparse = (has_gap & (is_common[1:] | is_common[:-1])).any()
    if (distinct % 1).any() or is_sparse:
        return Axis(Unmapped, domain.low, domain.high, listed=distinct)
    low = distinct[0] if is_common[0] else np.ceil(domain.low)
    return Axis(
        Unmapped, float(low), float(distinct[-1] if is_common[-1] else np.floor(domain.high))
    )


def continuous_axes(
    domains: list[Domain], draws: Floats, labels: NDArray[np.intp]
) -> list[tuple[Axis, ...]]:
    """One or two choices, for draws `(D, n)` of equal weight that are labelled by their modes."""
    options = [options_for(domain, row) for domain, row in zip(domains, draws, strict=True)]
    if not options:
        return [()]
    flat = [option for own in options for option in own]
    images = np.array([option.images for option in flat])
    for label in np.unique(labels):
        images[:, labels == label] -= images[:, labels == label].mean(axis=1, keepdims=True)
    cov = images @ images.T / images.shape[1]
    cov += 1e-14 * np.diag(cov.diagonal()) + 1e-300 * np.eye(len(cov))
    starts = np.cumsum([0, *map(len, options)])
    gains = np.array([option.log_slope for option in flat])
    gains[starts[:-1]] += LEAST_GAIN

    def score(choice: list[int]) -> float:
        return float(gains[choice].sum() - 0.5 * np.linalg.slogdet(cov[np.ix_(choice, choice)])[1])

    def improved(choice: list[int]) -> list[int]:
        for axis in [*range(len(choice))] * 2:
            rows = range(starts[axis], starts[axis + 1])
            choice = max(([*choice[:axis], row, *choice[axis + 1 :]] for row in rows), key=score)
        return choice

    # Axes that are only straight together, as two logarithms may be, need the second start.
    straight = starts[:-1].tolist()
    alone = [
        max(range(start, start + len(own)), key=lambda row: score([row]))
        for start, own in zip(straight, options, strict=True)
    ]
    normal = max(improved(straight), improved(alone), key=score)
    choices = [straight] if normal == straight else [normal, straight]
    return [tuple(flat[row].axis for row in choice) for choice in choices]


def options_for(domain: Domain, values: Floats) -> list[Option]:
    """The straightest comes first."""
    axis = Axis(Linear, domain.low, domain.high)
    if domain.is_periodic:
        axis = axis._replace(cut=emptiest_place(domain, values))
    turn = domain.high - domain.low
    low, high = axis.interval
    x = np.where(values < axis.cut, values + turn, values)
    below, centre, above = np.quantile(x, [0.16, 0.5, 0.84]).tolist()
    width = (above - below) / 2 or float(np.ptp(x)) / 2 or math.ulp(centre)
    axis = axis._replace(centre=centre, width=width)

    def option(own: Axis) -> Option:
        images, log_slopes = Coordinates((own,)).forward(values[None])
        return Option(own, images[0], float(log_slopes.mean()))

    heavy = [
        option(axis._replace(kind=HeavyTailed, width=min(k * width, turn / 2))) for k in (1, 3)
    ]
    others, first = [max(heavy, key=marginal_score)], option(axis)
    if math.isfinite(low) or math.isfinite(high):
        plain = option(axis._replace(kind=Logarithmic, centre=0.0, width=1.0))
        moments = {"centre": float(plain.images.mean()), "width": float(plain.images.std()) or 1.0}
        others.append(option(plain.axis._replace(**moments)))  # type: ignore[arg-type]
        if (np.minimum(x - low, high - x) < LEANING_GAP * width).mean() > LEANING_SHARE:
            first = option(truncated_normal(axis, x))
    options = [each for each in (first, *others) if math.isfinite(marginal_score(each))]
    return options or [option(axis)]


def marginal_score(option: Option) -> float:
    return float(option.log_slope - np.log(option.images.std()))


def emptiest_place(domain: Domain, values: Floats) -> float:
    """The middle of the longest arc that holds a hundredth of the draws."""
    turn, step = domain.high - domain.low, len(values) // 100 + 1
    ordered = np.sort(values)
    ends = np.append(ordered, ordered[:step] + turn)
    first = int((ends[step:] - ordered).argmax())
    widest = first + int(np.diff(ends[first : first + step + 1]).argmax())
    return domain.low + (float(ends[widest : widest + 2].mean()) - domain.low) % turn


def truncated_normal(axis: Axis, x: Floats) -> Axis:
    """The likeliest one, which may be all but flat or exponential."""
    from scipy.optimize import minimize

    origin = float(x.mean())
    spread = axis.width * float(((x - origin) / axis.width).std())
    low, high = ((end - origin) / spread for end in axis.interval)

    def fields(logs: Floats) -> tuple[float, float]:
        width = math.exp(logs[1])
        return float(np.clip(logs[0] * width**2, low - 10 * width, high + 10 * width)), width

    def loss(logs: Floats) -> float:
        return -Truncated(*np.array([low, high, *fields(logs)])).log_likelihood(0, 1)

    found = minimize(loss, np.zeros(2), method="L-BFGS-B", bounds=[(-50, 50), (-0.1, 3)])
    centre, width = fields(found.x)
    return axis._replace(kind=Truncated, centre=origin + spread * centre, width=spread * width)
