"""Import the documentation's examples, so that studies measure the very code that users read."""

import runpy
from types import SimpleNamespace

from pages import ROOT


def load(name: str) -> SimpleNamespace:
    """Give the globals of `docs/examples/<name>.py`, without running its `main`."""
    return SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py")))
