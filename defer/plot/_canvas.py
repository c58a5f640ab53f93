"""What all the figures share: how they are opened, and how an axis is labelled."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

from .._basics.extras import import_extra
from .._basics.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MINUS = "\N{MINUS SIGN}"
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


def matplotlib(module: str) -> Any:
    return import_extra(f"matplotlib.{module}", "plot")


def axes_or_new(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=size, layout="constrained")[1]
    elif not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(f"ax must be a Matplotlib Axes, but got {ax!r:.200}")
    return cast("Axes", ax)


@dataclass(frozen=True)
class Units:
    """Ticks read `(x - origin) / unit`, so they stay short. The data stay as the user has them."""

    origin: float
    unit: float

    @classmethod
    def for_view(cls, low: float, high: float) -> Self:
        width = high - low
        order = math.floor(math.log10(width))
        origin = round(low + width / 2, -order) if abs(low) > 1000 * width else 0.0
        return cls(origin, 1.0 if -3 < order < 4 else 10.0**order)

    def shown(self, x: float) -> float:
        return (x - self.origin) / self.unit

    def label(self, name: str, width: float = math.inf) -> str:
        """The units go on a line of their own if the last would otherwise pass `width`."""
        shift = f" {MINUS if self.origin > 0 else '+'} {abs(self.origin):.15g}" * bool(self.origin)
        units = shift + f" / {self.unit:.0e}" * (self.unit != 1)
        if self.origin and self.unit != 1:
            name, units = f"({name}", f"{shift}) / {self.unit:.0e}"
        if units and len(name.rpartition("\n")[2] + units) > width:
            return f"{name}\n{units.lstrip()}"
        return name + units


def set_ticks(
    axis: "Axis", low: float, high: float, n_steps: int, *, inset: float = 0, whole: bool = False
) -> None:
    """Round ticks in the units of this view. Those within `inset` of an end get no text."""
    ticker = matplotlib("ticker")
    margin = inset * (high - low)
    for n in range(n_steps, 2 * n_steps):
        locator = ticker.MaxNLocator(n, steps=[1, 2, 2.5, 5, 10], integer=whole)
        if sum(low + margin <= x <= high - margin for x in locator.tick_values(low, high)) > 2:
            break
    axis.set_major_locator(locator)
    axis.set_major_formatter(ticker.FuncFormatter(TickText(axis, Units.for_view(low, high), inset)))


def set_log_ticks(axis: "Axis", low: float, high: float, *, inset: float) -> None:
    """A few powers of ten, or with less than two decades, round numbers between them too."""
    ticker, (start, end) = matplotlib("ticker"), (math.log10(low), math.log10(high))
    start, end = start + inset * (end - start), end - inset * (end - start)
    if end - start >= 2:
        powers = ticker.MaxNLocator(4, steps=[1, 2, 3, 5, 10], integer=True).tick_values(start, end)
        ticks = {10.0**k: f"$10^{{{round(k)}}}$" for k in powers if start <= k <= end}
    else:
        if end - start >= 0.7:
            values = [
                m * 10.0**k for k in range(math.floor(start), int(end) + 2) for m in (1, 2, 5)
            ]
        else:
            values = ticker.MaxNLocator(3).tick_values(low, high)
        ticks = {x: f"{x:.12g}" for x in values if 10**start <= x <= 10**end}
    axis.set_ticks(list(ticks), list(ticks.values()))
    axis.set_minor_locator(ticker.NullLocator())


@dataclass(frozen=True)
class TickText:
    axis: "Axis"
    units: Units
    inset: float

    def __call__(self, x: float, position: int | None = None) -> str:
        low, high = sorted(self.axis.get_view_interval())
        if self.inset and min(x - low, high - x) < self.inset * (high - low):
            return ""
        ticks = [self.units.shown(tick) for tick in self.axis.get_majorticklocs()]
        slack = 1e-3 * (high - low) / self.units.unit
        decimals = 0
        while decimals < 17 and any(abs(round(tick, decimals) - tick) > slack for tick in ticks):
            decimals += 1
        return f"{self.units.shown(x):z.{decimals}f}".replace("-", MINUS)


def set_label(axis: "Axis", name: str, low: float, high: float) -> None:
    """The name stays text, whatever dollar signs or backslashes it holds."""
    axis.set_label_text(Units.for_view(low, high).label(printable(name)), **AS_TEXT)
