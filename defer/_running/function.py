"""From what the user passes as a log density to the core's `Function`."""

import sys
from typing import TYPE_CHECKING, Any, TypeGuard

from .._basics.checks import as_flag
from .._basics.typing import LogDensity
from .._basics.warnings import warn
from .._core.calling import CompiledFunction, Function, PythonFunction

if TYPE_CHECKING:
    from scipy import LowLevelCallable

# A vectorised function gets whole steps, or even shares of them. A call that would keep a clock
# waiting for longer than this is cut, but not below this size.
BATCH_SECONDS = 10.0
MIN_BATCH_EVALS = 128


def nan_is_zero(on_nan: object) -> bool:
    if on_nan not in ("raise", "zero"):
        raise ValueError(f'on_nan must be "raise" or "zero", but got {on_nan!r}')
    return on_nan == "zero"


def is_compiled(log_density: object) -> TypeGuard["LowLevelCallable[Any, Any]"]:
    # Without importing SciPy, which would delay each worker's start.
    return isinstance(log_density, getattr(sys.modules.get("scipy"), "LowLevelCallable", ()))


def as_function(log_density: LogDensity, vectorized: object, on_nan: object) -> Function:
    takes_batches = as_flag("vectorized", vectorized)
    if is_compiled(log_density):
        return CompiledFunction(log_density, nan_is_zero(on_nan))
    if not callable(log_density):
        raise TypeError(
            "the log density must be a function or a scipy.LowLevelCallable, "
            f"but got {log_density!r:.200}"
        )
    return PythonFunction(log_density, takes_batches, nan_is_zero(on_nan))


def warn_of_invalid_values(n_invalid: int) -> None:
    if n_invalid:
        warn(
            f"the log density was NaN or +inf at {n_invalid} point{'s' * (n_invalid > 1)}, "
            'taken as zero density (on_nan="zero")',
            RuntimeWarning,
        )
