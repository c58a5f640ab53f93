"""Markdown tables, and their places in the docs.

A table replaces the text between `<!-- table: name -->` and `<!-- end -->`, in the README, in
any page of the docs, or in a page of `benchmarks/tables/`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Lay out one table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def verdict(is_met: bool) -> str:
    """Say whether a target is met."""
    return "met" if is_met else "**missed**"


def all_pages() -> list[Path]:
    """List the pages that may hold tables."""
    folders = ROOT / "docs", ROOT / "benchmarks" / "tables"
    return [ROOT / "README.md", *sorted(page for each in folders for page in each.glob("*.md"))]


def publish(tables: Mapping[str, str], quick: bool) -> None:
    """Print the tables and, unless they come from a quick run, write them into their pages."""
    for name, table in tables.items():
        print(f"\n{name}\n\n{table}")
    if quick:
        return

    def filled(match: re.Match[str]) -> str:
        name = match[1]
        return f"<!-- table: {name} -->\n\n{tables[name]}\n\n<!-- end -->"

    names = "|".join(tables)
    for page in all_pages():
        text = page.read_text("utf-8")
        updated = re.sub(f"<!-- table: ({names}) -->.*?<!-- end -->", filled, text, flags=re.DOTALL)
        if updated != text:
            page.write_text(updated, "utf-8")
            print(f"\nwrote {page}")
