"""Small tables, for a terminal, a notebook and a paper."""

import csv
import html
import io
import math
import os
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from . import latex
from .extras import import_extra
from .text import printable
from .typing import PathLike
from .warnings import ReliabilityWarning, warn

# A spreadsheet takes a cell that begins with one of these for a formula.
FORMULA_STARTS = "=", "+", "-", "@"
# These classes keep notebooks from reading dollar signs as mathematics.
NO_MATHS = "tex2jax_ignore mathjax_ignore"


@dataclass(frozen=True, repr=False)
class Table:
    """What `summary` and `compare` give. It prints in a terminal, and shows in a notebook.

    `table["mean"]` is a column, as a dict from each row's name to its value.
    """

    caption: str  # may have several lines. A table with no rows shows it alone.
    header: Sequence[str]
    rows: Sequence[Sequence[str]]  # as shown
    below: Sequence["Table"] = ()
    values: Sequence[Sequence[Any]] | None = None  # the rows before rounding
    reliable: bool = True

    def __getitem__(self, column: str) -> dict[str, Any]:
        if column not in self.header:
            raise KeyError(f"no column {column!r:.200}: the columns are {list(self.header)}")
        return {row[0]: row[self.header.index(column)] for row in self._values}

    def to_pandas(self) -> Any:
        """A `DataFrame` of the unrounded values, indexed by name. Needs the `pandas` extra."""
        frame = import_extra("pandas", "pandas").DataFrame(self._values, columns=self.header)
        frame = frame.set_index(self.header[0])
        frame.attrs.update(caption=self.caption, reliable=self.reliable)
        return frame

    def to_csv(self, path: PathLike | None = None) -> str:
        """The unrounded values as CSV, which is also written to `path` if there is one.

        A name that a spreadsheet would run as a formula gets a leading apostrophe.
        """
        if not self.reliable and "reliable" not in self.header:
            warn(f"CSV has no place for this table's flag. {self.caption}", ReliabilityWarning)
        stream = io.StringIO()
        csv.writer(stream).writerows(map(as_csv, row) for row in (self.header, *self._values))
        return written(stream.getvalue(), path)

    def to_latex(
        self, path: PathLike | None = None, *, labels: Mapping[str, str] | None = None
    ) -> str:
        """A `tabular` that needs no package, which is also written to `path` if there is one.

        Args:
            path: The file.
            labels: Your own LaTeX for some rows or columns, by name. All other names stay text.
        """
        labels = {} if labels is None else labels
        if not isinstance(labels, Mapping):
            raise TypeError(f"labels must map names to LaTeX, but got {labels!r:.200}")
        if unknown := set(labels) - {*self.header, *(row[0] for row in self.rows)}:
            raise ValueError(f"labels has {unknown.pop()!r:.200}, which is no row or column")
        header = [labels.get(name, latex.text(name)) for name in self.header]
        rows = [
            [labels.get(name, latex.text(name)), *map(latex.cell, cells, values[1:])]
            for (name, *cells), values in zip(self.rows, self._values, strict=True)
        ]
        footnote = "" if self.reliable else "Not reliable: a run was flagged."
        return written(latex.tabular(self.caption, header, rows, footnote), path)

    @property
    def _values(self) -> Sequence[Sequence[Any]]:
        return self.rows if self.values is None else self.values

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
            return f'<div class="{NO_MATHS}"><p>{caption}</p>{below}</div>'
        head = html_row("th", self.header)
        body = "".join(html_row("td", row) for row in self.rows)
        table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
        return f'<div class="{NO_MATHS}"><p>{caption}</p>{table}{below}</div>'

    def __repr__(self) -> str:
        return self.text()

    def _repr_html_(self) -> str:
        return self.html()


def written(text: str, path: PathLike | None) -> str:
    if path is not None:
        with open(os.path.expanduser(path), "w", encoding="utf-8", newline="") as stream:
            stream.write(text)
    return text


def as_csv(value: object) -> object:
    is_formula = isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS)
    return f"'{value}" if is_formula else value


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
