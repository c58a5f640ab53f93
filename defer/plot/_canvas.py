"""What all the figures share: how they are opened, and how an axis is labelled."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, cast

from .._basics.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MINUS = "\N{MINUS SIGN}"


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

    def label(self, name: str) -> str:
        if self.origin:
            name = f"{name} {MINUS if self.origin > 0 else '+'} {abs(self.origin):.15g}"
        if self.unit != 1:
            name = f"({name}) / {self.unit:.0e}" if self.origin else f"{name} / {self.unit:.0e}"
        return name


def set_ticks(axis: "Axis", low: float, high: float, n_steps: int, *, inset: float = 0) -> None:
    """Round ticks in the units of this view. Those within `inset` of an end get no text."""
    ticker = matplotlib("ticker")
    axis.set_major_locator(ticker.MaxNLocator(n_steps, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(ticker.FuncFormatter(TickText(axis, Units.for_view(low, high), inset)))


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


def set_label(axis: "Axis", name: str, low: float, high: float, *, is_plain: bool = True) -> None:
    """A plain name stays text, whatever dollar signs or backslashes it holds."""
    as_text = {"parse_math": False, "usetex": False} if is_plain else {}
    axis.set_label_text(Units.for_view(low, high).label(name), **as_text)  # type: ignore[arg-type]
