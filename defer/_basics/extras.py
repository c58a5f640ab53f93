"""Imports of the packages that only some features need."""

import importlib
from types import ModuleType


def import_extra(module_name: str, extra: str) -> ModuleType:
    """Import a module that the optional dependency group `extra` installs."""
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        package = module_name.partition(".")[0]
        # A package that is there, but broken, has an error of its own to tell.
        if (error.name or package).partition(".")[0] != package:
            raise
        raise ModuleNotFoundError(
            f"this needs {package}, which comes with defer's {extra!r} extra: "
            f'run `pip install ".[{extra}]"` in a clone of defer, or `pip install {package}`',
            name=package,
        ) from error
