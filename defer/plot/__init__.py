"""Figures of results. They need Matplotlib, the `plot` extra, which is imported on first use."""

from ._band import band
from ._cells import cells
from ._convergence import convergence
from ._corner import corner

__all__ = ["band", "cells", "convergence", "corner"]
