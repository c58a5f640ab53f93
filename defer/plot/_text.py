"""Users' text in a figure, and numbers with their intervals."""

import math
import re
from typing import TYPE_CHECKING

from .._basics.latex import tex
from .._basics.tables import format_to_scale
from .._basics.text import printable
from ._canvas import AS_TEXT, matplotlib

if TYPE_CHECKING:
    from matplotlib.text import Text

# As in Pandoc: dollar signs hug a formula, and no digit follows it, as in "$5 to $10".
FORMULA = re.compile(r"(?<!\\)\$(?!\s)[^$]+(?<![\s\\])\$(?!\d)")
LEGEND_LETTERS = 40
LOPSIDED = 30  # beyond this ratio of its sides, an interval is given by its ends


def is_maths(text: str) -> bool:
    """Whether it has formulas, and they can be drawn."""
    if matplotlib("pyplot").rcParams["text.usetex"]:
        return text.count("$") > 1
    try:
        matplotlib("mathtext").MathTextParser("path").parse(text.replace("\n", " "))
    except ValueError:
        return False
    return text.count("$") > 1


def is_meant_as_maths(text: str) -> bool:
    return "$" not in FORMULA.sub("", text) and is_maths(text)


def set_legend_text(shown: "Text", text: str) -> None:
    if is_meant_as_maths(text):
        shown.set_text(text)
    else:
        shown.set(text=folded(text, LEGEND_LETTERS), **AS_TEXT)


def as_label(text: str) -> str:
    """For a legend that the user may make again, so its text's settings are not ours to keep."""
    text = text if is_meant_as_maths(text) else printable(text).replace("$", r"\$")
    # Matplotlib would skip a text that starts with an underscore.
    return f" {text}" if text.startswith("_") else text


def folded(text: str, width: int) -> str:
    """Plain text in lines of at most `width`, broken after a separator where there is one."""
    pieces = re.findall(
        rf".{{1,{width}}}$|.{{1,{width - 1}}}[\s_./,-]|.{{{width}}}", printable(text)
    )
    return "\n".join(piece.strip() for piece in pieces)


def interval_title(low: float, median: float, high: float, *, is_exact: bool) -> str:
    """The true values, whatever units the axis is drawn in."""
    below, above = median - low, high - median
    if not math.isfinite(below + above):
        return f"{median:.3g}\n[{low:.3g}, {high:.3g}]"
    if is_exact or below == above == 0:
        return f"${tex(f'{median:z.12g}', grouped=True)}^{{+{above:.6g}}}_{{-{below:.6g}}}$"
    scale = min(below, above) or max(below, above)
    if max(below, above) > LOPSIDED * scale:
        start, middle, end = (
            tex(short(value, spread))
            for value, spread in ((low, below), (median, scale), (high, above))
        )
        return f"${middle}$\n$[{start},\\ {end}]$"
    power = math.floor(math.log10(max(abs(median), below, above)))
    if -3 < power < 5 or (power >= 5 and scale < 100):
        power = 0
    middle, plus, minus = (
        format_to_scale(value / 10.0**power, scale / 10.0**power, digits=2)
        for value in (median, above, below)
    )
    body = f"{tex(middle, grouped=True)}^{{+{tex(plus)}}}_{{-{tex(minus)}}}"
    return f"$({body}){{\\times}}10^{{{power}}}$" if power else f"${body}$"


def short(value: float, spread: float) -> str:
    """In two digits, or in as many more as tell it from a value `spread` away."""
    extra = math.log10(abs(value) / spread) if 0 < spread < abs(value) else 0
    return f"{float(f'{value:.{2 + int(extra)}g}'):z.{max(4, 2 + int(extra))}g}"
