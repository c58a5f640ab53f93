"""Keeps old pickles opening. A pickle names the private module that its class was in."""

import sys

FORMER_MODULES = "_approximation", "_criteria", "_posterior", "_sampler", "_warnings"


def alias_former_modules() -> None:
    """Every class that those modules held is public, so the package stands in for them."""
    for name in FORMER_MODULES:
        sys.modules.setdefault(f"defer.{name}", sys.modules["defer"])
