"""Text and numbers as LaTeX that needs no package."""

import re
import unicodedata
from collections.abc import Sequence

from .text import printable

SPECIAL = {
    **{each: "\\" + each for each in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    # The default font has other signs in these places.
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "'": r"\textquotesingle{}",
    "\N{MINUS SIGN}": r"\ensuremath{-}",
    "\N{SUN}": r"\ensuremath{\odot}",
    "`": r"\textasciigrave{}",
}
# pdfTeX knows Greek letters only as mathematics, and has none for those that look Latin.
GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
LOOK_LATIN = {
    unicodedata.lookup(f"GREEK CAPITAL LETTER {name}"): latin
    for name, latin in zip(
        "ALPHA BETA EPSILON ZETA ETA IOTA KAPPA MU NU OMICRON RHO TAU CHI".split(),  # noqa: SIM905
        "ABEZHIKMNOPTX",
        strict=True,
    )
} | {"\N{GREEK SMALL LETTER OMICRON}": "o"}
SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
NOT_FINITE = {"inf": r"$\infty$", "-inf": r"$-\infty$", "nan": "--"}


def text(plain: str) -> str:
    escaped = "".join(map(character, printable(unicodedata.normalize("NFC", plain))))
    # Hyphens would join into a dash, and a row's first sign could become an option of `\\`.
    return re.sub(r"(?<=-)(?=-)|^(?=\s*[\[*])", "{}", escaped)


def character(each: str) -> str:
    if each in LOOK_LATIN:
        return LOOK_LATIN[each]
    if "\N{GREEK CAPITAL LETTER ALPHA}" <= each <= "\N{GREEK SMALL LETTER OMEGA}" and (
        letter := GREEK.fullmatch(unicodedata.name(each, ""))
    ):
        name = letter[2].lower().replace("lamda", "lambda")
        return rf"\ensuremath{{\{name if letter[1] == 'SMALL' else name.title()}}}"
    if (form := unicodedata.decomposition(each).partition(" ")[0]) in SCRIPTS:
        return f"{SCRIPTS[form]}{{{''.join(map(character, unicodedata.normalize('NFKC', each)))}}}"
    return SPECIAL.get(each, each)


def cell(shown: str, value: object) -> str:
    """A number is set as mathematics, for its minus sign and its power of ten."""
    if not isinstance(value, float):
        return text(shown)
    return NOT_FINITE.get(shown, f"${tex(shown)}$")


def tabular(caption: str, header: list[str], rows: Sequence[list[str]], footnote: str) -> str:
    """The caption becomes a comment. The cells are LaTeX already."""
    lines = [f"% {printable(line)}" for line in caption.strip().split("\n")]
    head, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline", head, r"\hline"]
    lines += [*body, r"\hline"]
    if footnote:
        lines.append(rf"\multicolumn{{{len(header)}}}{{l}}{{{text(footnote)}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def tex(number: str, *, grouped: bool = False) -> str:
    """With a power of ten in place of an `e`; if `grouped`, fit to take a superscript."""
    digits, _, power = number.partition("e")
    if not power:
        return digits
    product = f"{digits}{{\\times}}10^{{{int(power)}}}"
    return f"({product})" if grouped else product
