"""The estimate of log Z as a run went on."""

import math
from typing import TYPE_CHECKING

import numpy as np

from .._basics.tables import format_to_scale
from .._basics.typing import Floats
from .._inference.results.posterior import Posterior
from .._partition.approximation import Approximation
from ._canvas import axes_or_new, set_label, set_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The first estimates can be off by thousands, so the view fits those after this share of the run.
SETTLED_SHARE = 0.03
THIN_BAND = 0.04  # an error below this share of the curve's range gets an inset


def convergence(result: Approximation | Posterior, *, ax: "Axes | None" = None) -> "Axes":
    """Draw log Z against evaluations, with a band of one standard error where there is one.

    A level curve is no proof: it is also what a run shows while it misses a peak.

    Args:
        result: The result of a run. A derived approximation, such as a marginal, has no history.
        ax: Where to draw. By default, in a new figure.
    """
    if not isinstance(result, Approximation | Posterior):
        raise TypeError(
            f"expected an Approximation or a Posterior, but got {type(result).__name__}"
        )
    if len(result._history) == 0:
        raise ValueError("this result has no history: draw the run that it was derived from")
    history = result._history[np.isfinite(result._history[:, 1])]
    if len(history) == 0:
        raise ValueError("there is nothing to draw: the run found no mass")
    evals, log_z = history[:, 0], history[:, 1]
    errors = history[:, 2] if history.shape[1] > 2 else np.full(len(history), math.nan)
    errors = np.where(np.isfinite(errors), errors, math.nan)

    ax = axes_or_new(ax, (5.0, 3.2))
    earlier_view = (ax.get_xlim(), ax.get_ylim()) if ax.has_data() else None
    draw_curve(ax, evals, log_z, errors).set_label(summary(result))

    is_settled = evals >= SETTLED_SHARE * evals[-1]
    reach = np.nan_to_num(errors[is_settled])
    low, high = (log_z[is_settled] - reach).min(), (log_z[is_settled] + reach).max()
    margin = max(0.5 * (high - low), 1e-4, 1e-11 * abs(low))
    has_inset = (
        earlier_view is None
        and np.isfinite(errors).sum() > 1
        and 0 < errors[-1] < THIN_BAND * (high - low)
    )
    low, high = low - margin * (3 if has_inset else 1), high + margin
    first_seen = evals[np.argmax((low <= log_z) & (log_z <= high))]
    start, end = max(min(first_seen, SETTLED_SHARE * evals[-1]), 1) / 2, 1.5 * evals[-1]
    if earlier_view is not None:
        (left, right), (bottom, top) = earlier_view
        start, end = min(start, left if left > 0 else start), max(end, right)
        low, high = min(low, bottom), max(high, top)
    ax.set(xscale="log", xlabel="evaluations", xlim=(start, end), ylim=(low, high))
    set_ticks(ax.yaxis, low, high, 6)
    set_label(ax.yaxis, "log Z", low, high)
    ax.legend(loc="upper right", edgecolor="none", framealpha=0.9)
    if has_inset:
        draw_close_up(ax.inset_axes((0.55, 0.1, 0.41, 0.31)), evals, log_z, errors)
    return ax


def draw_curve(ax: "Axes", evals: Floats, log_z: Floats, errors: Floats) -> "Line2D":
    (line,) = ax.plot(evals, log_z, marker="o", markersize=4, markevery=[-1])
    color = line.get_color()
    ax.fill_between(evals, log_z - errors, log_z + errors, color=color, alpha=0.25, linewidth=0)
    ax.axhline(log_z[-1], color=color, linewidth=0.6, linestyle="--")
    return line


def draw_close_up(inset: "Axes", evals: Floats, log_z: Floats, errors: Floats) -> None:
    """The estimates that have an error, as differences from the last."""
    has_error = ~np.isnan(errors)
    draw_curve(inset, evals[has_error], log_z[has_error] - log_z[-1], errors[has_error])
    inset.locator_params(nbins=3)
    inset.tick_params(labelsize="x-small")
    inset.set_title("less the final value", fontsize="x-small", pad=2)


def summary(result: Approximation | Posterior) -> str:
    if isinstance(result, Approximation):
        return f"log Z = {result.log_z:z.4f}"
    value, error = (
        format_to_scale(number, result.log_z_err, digits=2)
        for number in (result.log_z, result.log_z_err)
    )
    return f"log Z = {value} ± {error}" + " (unreliable)" * (not result.reliable)
