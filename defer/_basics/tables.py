"""Small tables, for a terminal and for a notebook."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, repr=False)
class Table:
    """A caption over rows of text, the first column to the left and the others to the right.

    The caption may have several lines. A table with no rows shows its caption alone.
    """

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self) -> str:
        lines = self.caption.splitlines()
        if self.rows:
            rows = [self.header, *self.rows]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            for first, *others in rows:
                padded = map(str.rjust, others, widths[1:])
                lines.append("  ".join([first.ljust(widths[0]), *padded]).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        caption = "<br>".join(map(html.escape, self.caption.splitlines()))
        if not self.rows:
            return f"<p>{caption}</p>"
        head = html_row("th", self.header)
        body = "".join(html_row("td", row) for row in self.rows)
        return (
            f"<div><p>{caption}</p><table><thead>{head}</thead><tbody>{body}</tbody></table></div>"
        )

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.html()


def html_row(tag: str, cells: Sequence[str]) -> str:
    first, *others = map(html.escape, cells)
    rest = "".join(f"<{tag}>{cell}</{tag}>" for cell in others)
    return f'<tr><{tag} style="text-align: left">{first}</{tag}>{rest}</tr>'


def format_to_scale(value: float, scale: float, digits: int = 3) -> str:
    """A number, down to the place where `scale`, its spread or error, has `digits` digits."""
    if not (math.isfinite(value) and 0 < scale < math.inf):
        return f"{value:.6g}"
    last_place = math.floor(math.log10(scale)) - digits + 1
    first_place = math.floor(math.log10(max(abs(value), scale)))
    if -5 < first_place < 16 and -13 < last_place < 5:
        return f"{value:z.{max(0, -last_place)}f}"
    if abs(value) < 10.0**last_place:
        return "0"
    return f"{value:.{min(max(math.floor(math.log10(abs(value))) - last_place, 0), 16)}e}"


def format_bound(value: float, width: float) -> str:
    """An end of an interval, in enough digits to tell it from the other end."""
    return f"{value:z.{min(5 + math.ceil(math.log10(max(abs(value) / width, 1))), 17)}g}"
