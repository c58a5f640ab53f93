"""Evidence, posteriors and density approximations from a black-box log density."""

from importlib.util import find_spec as _find_spec

if _find_spec("defer._core.cython_runtime") is None:
    raise ImportError(
        "defer's compiled core is missing: Python has found the source folder, not an installed "
        "copy. Install it with `pip install .`, and start Python outside the checkout "
        "(or with `python -P`)."
    )

from . import plot
from ._basics.tables import Table
from ._basics.warnings import ReliabilityWarning
from ._density.density import Density
from ._former_names import alias_former_modules as _alias_former_modules
from ._inference.infer import infer
from ._inference.inference import Inference
from ._inference.priors.flat import flat
from ._inference.priors.ordered import ordered
from ._inference.results.comparison import average, compare
from ._inference.results.merging import merge
from ._inference.results.posterior import Posterior
from ._inference.results.tension import Tension, tension
from ._loading import load
from ._partition.approximation import Approximation, Cells
from ._partition.criteria import Criteria
from ._partition.marginalize import marginalize
from ._partition.sampler import Sampler, approximate
from ._running.engine import RunState

_alias_former_modules()

__version__ = "0.1.0"

__all__ = [
    "Approximation",
    "Cells",
    "Criteria",
    "Density",
    "Inference",
    "Posterior",
    "ReliabilityWarning",
    "RunState",
    "Sampler",
    "Table",
    "Tension",
    "approximate",
    "average",
    "compare",
    "flat",
    "infer",
    "load",
    "marginalize",
    "merge",
    "ordered",
    "plot",
    "tension",
]


def get_cobaya_class() -> type:
    """Cobaya calls this to find the sampler named `defer`."""
    from ._hosts.cobaya import Defer

    return Defer
