"""The panels of a corner plot, and room for the text around them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

from ._canvas import AS_TEXT, Units, matplotlib, set_log_ticks, set_ticks
from ._layers import Scale
from ._text import folded, is_maths, set_legend_text

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.legend import Legend
    from matplotlib.text import Text

Panels: TypeAlias = dict[tuple[int, int], "Axes"]  # by row and column

TICK_INSET = 0.05  # keeps the tick labels of neighbouring panels apart
GAP = 0.06  # between panels, as a share of one
PAD_INCHES = 0.1
LETTERS_AN_INCH = 13


class Grid:
    """Panels keep their size in inches, and the figure grows to hold the text."""

    def __init__(self, figure: "Figure", scales: Sequence[Scale]) -> None:
        n = len(scales)
        self.figure, self.scales = figure, scales
        self.panel_inches = 2.6 if n == 1 else 1.6 if n <= 8 else 1.25
        self.side = self.panel_inches * (n + (n - 1) * GAP)
        figure.set_size_inches(self.side, self.side)
        self.spec = figure.add_gridspec(n, n, wspace=GAP, hspace=GAP)
        figure.subplots_adjust(0, 0, 1, 1)
        self.panels: Panels = {}
        for row in range(n):
            for column in range(row + 1):
                self.panels[row, column] = panel = figure.add_subplot(self.spec[row, column])
                set_scale(panel, "x", scales[column])
                if row > column:
                    set_scale(panel, "y", scales[row])
                else:
                    panel.set_yticks([])
                panel.tick_params(
                    direction="in",
                    labelsize="small",
                    labelbottom=row == n - 1,
                    labelleft=column == 0,
                )
        self.bottom = [self.panels[n - 1, column] for column in range(n)]
        self.left = [self.panels[row, 0] for row in range(1, n)]
        self.legend: Legend | None = None

    def label(self, texts: Sequence[str], *, may_be_maths: bool) -> None:
        for index, (text, scale) in enumerate(zip(texts, self.scales, strict=True)):
            is_plain = not (may_be_maths and is_maths(text))
            width = int(LETTERS_AN_INCH * self.panel_inches)
            if is_plain:
                lines = text.split("\n") if may_be_maths else [text]
                text = "\n".join(folded(line, width) for line in lines)
            if not scale.is_log:
                text = Units.for_view(*scale.limits).label(text, width if is_plain else math.inf)
            sides: list[Axis] = [self.bottom[index].xaxis]
            sides += [self.left[index - 1].yaxis] if index else []
            for axis in sides:
                self.shrink_to_fit(axis.set_label_text(text, **(AS_TEXT if is_plain else {})))

    def add_title(self, index: int, text: str) -> None:
        self.shrink_to_fit(self.panels[index, index].set_title(text, fontsize="medium"))

    def add_legend(self, entries: Sequence[tuple[str | None, str]]) -> None:
        """Each entry is a colour, or None for a remark, and its text."""
        patch = matplotlib("patches").Patch
        handles = [patch(color=color, alpha=0.6 if color else 0) for color, _ in entries]
        # Matplotlib would skip a text that starts with an underscore.
        self.legend = self.figure.legend(
            handles, ["text"] * len(entries), frameon=False, loc="upper right", borderaxespad=0
        )
        for shown, (_, text) in zip(self.legend.get_texts(), entries, strict=True):
            set_legend_text(shown, text)

    def make_room(self) -> None:
        if any(map(self.has_crowded_ticks, self.bottom)):
            for panel in self.bottom:
                panel.tick_params(axis="x", labelrotation=45)
        self.figure.align_xlabels(self.bottom)
        self.figure.align_ylabels(self.left)
        n = len(self.scales)
        outer = [*self.bottom, *self.left, self.panels[0, 0]]
        box = self.inches(matplotlib("transforms").Bbox.union([p.get_tightbbox() for p in outer]))
        left, bottom = PAD_INCHES - min(box.x0, 0), PAD_INCHES - min(box.y0, 0)
        width = left + max(box.x1, self.side) + PAD_INCHES
        height = bottom + max(box.y1, self.side) + PAD_INCHES
        if self.legend is not None:
            size, pitch = self.size_of(self.legend), self.side / n
            # It stands to the right of the rows that it reaches, and of the title below them.
            n_rows = min(math.ceil((size.height + 0.5) / pitch), n)
            width = max(width, left + n_rows * pitch + size.width + 2 * PAD_INCHES)
            lack = max(size.height + PAD_INCHES - bottom - self.side, 0)
            bottom, height = bottom + lack, height + lack
            self.legend.set_bbox_to_anchor((1 - PAD_INCHES / width, (bottom + self.side) / height))
        self.figure.set_size_inches(width, height)
        self.figure.subplots_adjust(
            left / width, bottom / height, (left + self.side) / width, (bottom + self.side) / height
        )

    def has_crowded_ticks(self, panel: "Axes") -> bool:
        low, high = panel.get_xlim()
        boxes = [
            self.size_of(text)
            for text in panel.get_xticklabels()
            if text.get_text() and low <= text.get_position()[0] <= high
        ]
        frame, slack = self.size_of(panel.patch), GAP / 2 * self.panel_inches
        ends = [frame.x0 - slack - 0.03, *(x for box in boxes for x in (box.x0, box.x1))]
        ends.append(frame.x1 + slack + 0.03)
        return any(start - end < 0.05 for end, start in zip(ends[::2], ends[1::2], strict=True))

    def shrink_to_fit(self, text: "Text") -> None:
        size = self.size_of(text)
        length = size.height if text.get_rotation() else size.width
        if length > self.panel_inches:
            text.set_fontsize(float(text.get_fontsize()) * 0.97 * self.panel_inches / length)

    def size_of(self, artist: "Artist") -> Any:
        return self.inches(artist.get_window_extent())

    def inches(self, box: Any) -> Any:
        return box.transformed(self.figure.dpi_scale_trans.inverted())


def set_scale(panel: "Axes", side: str, scale: Scale) -> None:
    axis, (low, high) = getattr(panel, f"{side}axis"), scale.limits.tolist()
    if scale.is_log:
        panel.set(**{f"{side}scale": "log"})
        set_log_ticks(axis, low, high, inset=TICK_INSET)
    else:
        set_ticks(axis, low, high, 4 if side == "x" else 5, inset=TICK_INSET, whole=scale.is_whole)
    panel.set(**{f"{side}lim": (low, high)})
