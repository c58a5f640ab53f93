"""A figure that a notebook shows once. Importing this imports Matplotlib."""

from matplotlib import pyplot
from matplotlib.figure import Figure


class CornerFigure(Figure):
    def _repr_mimebundle_(self, **_: object) -> dict[str, object]:
        """IPython calls this as it shows a cell's value, which it then draws as any figure.

        The inline backend would draw it again as the cell ends, if pyplot still held it.
        """
        if "inline" in pyplot.get_backend():
            pyplot.close(self)
        return {}
