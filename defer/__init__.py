"""Evidence, posteriors and density approximations from a black-box log density."""

from importlib.util import find_spec as _find_spec

if _find_spec("defer._core.cython_runtime") is None:
    raise ImportError(
        "defer's compiled core is missing: Python has found the source folder, not an installed "
        "copy. Install it with `pip install .`, and start Python outside the checkout "
        "(or with `python -P`)."
    )

from . import plot
from ._approximation import Approximation, Cells
from ._criteria import Criteria
from ._infer import infer
from ._loading import load
from ._marginalize import marginalize
from ._posterior import Posterior
from ._running.engine import RunState
from ._sampler import Sampler, approximate
from ._warnings import ReliabilityWarning

__version__ = "0.1.0"

__all__ = [
    "Approximation",
    "Cells",
    "Criteria",
    "Posterior",
    "ReliabilityWarning",
    "RunState",
    "Sampler",
    "approximate",
    "infer",
    "load",
    "marginalize",
    "plot",
]
