"""Figures of results. They need Matplotlib, the `plot` extra, which is imported on first use."""

from ._cells import cells
from ._convergence import convergence
from ._corner import corner

__all__ = ["cells", "convergence", "corner"]
