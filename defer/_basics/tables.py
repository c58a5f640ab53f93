"""Small tables, for a terminal and for a notebook."""

import html
import math
import unicodedata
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
    below: Sequence["Table"] = ()

    def text(self) -> str:
        lines = list(map(printable, self.caption.split("\n")))
        if self.rows:
            rows = [list(map(printable, row)) for row in (self.header, *self.rows)]
            widths = [max(map(width_of, column)) for column in zip(*rows, strict=True)]
            for row in rows:
                gaps = [" " * (most - width_of(c)) for c, most in zip(row, widths, strict=True)]
                others = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
                lines.append("  ".join([row[0] + gaps[0], *others]).rstrip())
        return "\n".join([*lines, *(table.text() for table in self.below)])

    def html(self) -> str:
        caption = "<br>".join(map(as_html, self.caption.strip().split("\n")))
        below = "".join(table.html() for table in self.below)
        if not self.rows:
            return f"<p>{caption}</p>{below}"
        head = html_row("th", self.header)
        body = "".join(html_row("td", row) for row in self.rows)
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
        # The classes keep notebooks from reading dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{caption}</p>{table}{below}</div>'

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.html()


def printable(text: str) -> str:
    """With line breaks, terminal escapes and the like spelt out, as Python would."""
    return "".join(
        each if each.isprintable() or unicodedata.category(each) == "Zs" else ascii(each)[1:-1]
        for each in text
    )


def width_of(text: str) -> int:
    """In a terminal, where an accent takes no column and an East Asian character two."""
    return sum(
        1 + (unicodedata.east_asian_width(each) in ("W", "F"))
        for each in text
        if unicodedata.category(each) not in ("Mn", "Me")
    )


def as_html(text: str) -> str:
    return html.escape(printable(text))


def html_row(tag: str, cells: Sequence[str]) -> str:
    first, *others = map(as_html, cells)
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


def format_share(share: float) -> str:
    """A percentage that shows neither a little as none nor most as all."""
    if share < 0.001:
        return f"{100 * share:.1g}%"
    if 0.9995 <= share < 1 - 1e-12:
        return ">99.9%"
    return f"{100 * share:.1f}%"


def format_bound(value: float, width: float) -> str:
    """An end of an interval, in enough digits to tell it from the other end."""
    return f"{value:z.{min(5 + math.ceil(math.log10(max(abs(value) / width, 1))), 17)}g}"
