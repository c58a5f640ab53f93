"""A model's curve, with the bands that the posterior allows it."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._basics.axes import as_level
from .._basics.checks import as_count, as_flag, as_floats, as_numbers
from .._basics.typing import Count, Floats
from .._basics.warnings import warn
from .._density.fitting import shuffled_picks
from .._inference.results.named import Named
from .._inference.results.posterior import Posterior
from ._canvas import axes_or_new
from ._text import as_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_DRAWS = 10**6


def band(
    post: Posterior,
    x: ArrayLike,
    model: Callable[[Any, Floats], ArrayLike],
    *,
    levels: float | Sequence[float] = (0.68, 0.95),
    by_name: bool = False,
    n: Count = 2000,
    ax: "Axes | None" = None,
    color: Any = None,
    label: str | None = None,
) -> "Axes":
    """Draw the median of `model(parameters, x)`, and its central intervals at each x.

    Args:
        post: The result. If it is unreliable, the legend says so.
        x: The places `(m,)` at which to draw the model.
        model: Takes one draw and all of `x`, and returns `(m,)`. For the bands of new data, have
            it add their noise. Where it is not finite for some draws, the bands have a gap.
        levels: The probability within each band.
        by_name: The model gets a dict of parameters and blobs, in place of a row of `points`.
        n: The number of draws, and so of calls of the model.
        ax: Where to draw. By default, in a new figure.
        color: By default the next of the axes.
        label: For the legend.
    """
    if not isinstance(post, Posterior):
        raise TypeError(f"expected a Posterior, but got {type(post).__name__}")
    if not callable(model):
        raise TypeError(f"model must be a function of (parameters, x), but got {model!r:.200}")
    places = as_floats("x", x)
    if places.ndim != 1 or len(places) < 2 or not np.isfinite(places).all():
        raise ValueError(f"x must be two or more finite numbers in a row, but got {x!r:.200}")
    shares = sorted(as_level("a level", each) for each in as_floats("levels", levels).ravel())
    n_draws = as_count("n", n, least=2, most=MOST_DRAWS)
    curves = curves_of(post, places, model, as_flag("by_name", by_name), n_draws)

    order = np.argsort(places, kind="stable")
    places, curves = places[order], np.where(np.isfinite(curves), curves, np.nan)[:, order]
    if (n_gaps := np.isnan(curves).any(axis=0).sum()) == len(places):
        raise ValueError("there is nothing to draw: at every x, the model is not always finite")
    if n_gaps:
        warn(
            f"the model is not always finite at {n_gaps} of x, so the bands have gaps", UserWarning
        )

    ax = axes_or_new(ax, (5.0, 3.2))
    (line,) = ax.plot(places, np.median(curves, axis=0), color=color, linewidth=1.2)
    for share in reversed(shares):
        low, high = np.quantile(curves, [(1 - share) / 2, (1 + share) / 2], axis=0)
        ax.fill_between(places, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if text := f"{'' if label is None else label}{' (unreliable)' * (not post.reliable)}".strip():
        line.set_label(as_label(text))
        ax.legend(frameon=False)
    return ax


def curves_of(
    post: Posterior, x: Floats, model: Callable[[Any, Floats], ArrayLike], by_name: bool, n: int
) -> Floats:
    """`(n, m)`, for draws of equal weight."""
    post._require_mass()
    draws = post._found.draws.take(shuffled_picks(post.log_weights, n))
    columns, curves = dict(Named(post._found, draws)), np.empty((n, len(x)))
    for row, point in enumerate(draws.points):
        parameters = {name: each[row] for name, each in columns.items()} if by_name else point
        try:
            curve = as_numbers("the result of model", model(parameters, x.copy()))
        except IndexError as error:
            error.add_note("For parameters and blobs by name, pass by_name=True.")
            raise
        if curve.shape not in (x.shape, ()):
            raise ValueError(
                f"model must return a value for each x, shape {x.shape}, but gave {curve.shape}"
            )
        curves[row] = curve
    return curves
