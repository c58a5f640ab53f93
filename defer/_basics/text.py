"""Users' text, made safe to show."""

import unicodedata


def printable(text: str) -> str:
    """With line breaks, terminal escapes and the like spelt out, as Python would."""
    return "".join(
        each if each.isprintable() or unicodedata.category(each) == "Zs" else ascii(each)[1:-1]
        for each in text
    )
