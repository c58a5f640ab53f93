"""From what the user passes as a log density, or tells, to checked values and blobs."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

import numpy as np

from .._basics.typing import Floats, LogDensity
from .._basics.warnings import warn
from .._core.calling import CheckedFunction, CompiledFunction, PythonFunction
from .blobs import BlobRows, Blobs, Rows, blobs_of_batch

if TYPE_CHECKING:
    from scipy import LowLevelCallable

# A vectorised function gets whole steps, or even shares of them. A call that would keep a clock
# waiting for longer than this is cut, but not below this size.
BATCH_SECONDS = 10.0
MIN_BATCH_EVALS = 128

NO_BLOB = (
    "with blobs=True the function must return (log likelihood, blob) wherever the likelihood is "
    "not zero, but it returned no blob. A function without blobs needs blobs=False."
)


@dataclass(frozen=True, kw_only=True)
class Convention:
    """What a job, rather than one run of it, says about the function.

    Attributes:
        blobs: The function returns blobs after its value.
        layout: The column of each name, or the columns of a vector entry, for `by_name`.
            None if the parameters have no names.
        keeps_slopes: A value at or below -1e20 stays as it is, unless it is plainly a stand-in
            for -inf. Otherwise all such values become -inf.
    """

    blobs: bool = False
    layout: Mapping[str, int | slice] | None = None
    keeps_slopes: bool = False


@dataclass(frozen=True, kw_only=True)
class Calling:
    """All there is to know of how to call a function. It travels to the workers."""

    vectorized: bool = False
    by_name: bool = False
    max_batch: int | None = None
    fixed_batch: bool = False
    on_nan: str = "raise"
    convention: Convention = Convention()

    def whole_calls(self, n_wanted: int, n_most: int) -> int:
        """How many points to hand a vectorised function at once, so that few calls are short."""
        if self.max_batch is None:
            return min(max(n_wanted, MIN_BATCH_EVALS), n_most)
        if self.fixed_batch:
            n_most += -n_most % self.max_batch
        least = self.max_batch if self.fixed_batch else min(self.max_batch, MIN_BATCH_EVALS)
        if n_wanted > self.max_batch:
            n_wanted -= n_wanted % self.max_batch
        return min(max(n_wanted, least), n_most)


def nan_is_zero(on_nan: object) -> bool:
    if on_nan not in ("raise", "zero"):
        raise ValueError(f'on_nan must be "raise" or "zero", but got {on_nan!r}')
    return on_nan == "zero"


def is_compiled(log_density: object) -> TypeGuard["LowLevelCallable[Any, Any]"]:
    # Without importing SciPy, which would delay each worker's start.
    return isinstance(log_density, getattr(sys.modules.get("scipy"), "LowLevelCallable", ()))


def as_function(log_density: LogDensity, calling: Calling) -> CheckedFunction:
    convention, is_lenient = calling.convention, nan_is_zero(calling.on_nan)
    if is_compiled(log_density):
        if calling.by_name or convention.blobs:
            raise TypeError(
                "a LowLevelCallable takes an array and returns one number, so it needs "
                "by_name=False and blobs=False"
            )
        return CompiledFunction(log_density, is_lenient, convention.keeps_slopes)
    if not callable(log_density):
        raise TypeError(
            "the log density must be a function or a scipy.LowLevelCallable, "
            f"but got {log_density!r:.200}"
        )
    if calling.by_name and convention.layout is None:
        raise ValueError(
            "by_name=True needs names for the parameters: give the prior or the bounds as a dict, "
            "or pass names= to infer"
        )
    return PythonFunction(
        log_density,
        calling.vectorized,
        is_lenient,
        convention.keeps_slopes,
        layout=dict(convention.layout or {}) if calling.by_name else None,
        max_batch=calling.max_batch or 0,
        fixed_batch=calling.fixed_batch,
    )


class Caller:
    """Calls the function for one thread. `blobs` are of the last `fill`, even a failed one."""

    def __init__(self, log_density: Any, calling: Calling) -> None:
        self._log_density, self._calling = log_density, calling
        self.function = as_function(log_density, calling)
        if calling.convention.blobs:
            self.function = as_function(self._without_blob, calling)
        self.takes_batches = calling.vectorized and not self.function.releases_gil
        self.blobs: Blobs | None = None
        self._blob: Any = None  # of the last call

    def fill(self, points: Floats, values: Floats) -> None:
        """Evaluate into `values`, which arrive as NaN. After an exception, some still are."""
        self.blobs, points = None, np.ascontiguousarray(points)
        if not self._calling.convention.blobs:
            self.function.fill(points, values)
        elif self.takes_batches:
            self._fill_batches(points, values)
        else:
            self._fill_each(points, values)

    def _without_blob(self, argument: Any) -> object:
        result = self._log_density(argument)
        value, self._blob = split_batch(result) if self.takes_batches else split(result)
        return value

    def _fill_each(self, points: Floats, values: Floats) -> None:
        collected, value = BlobRows(len(points)), np.empty(1)
        try:
            for row in range(len(points)):
                self.function.fill(points[row : row + 1], value)
                if value[0] > -math.inf:
                    try:
                        collected.add(row, required(self._blob))
                    except Exception as error:
                        error.add_note(f"The function was evaluated at {points[row].tolist()}.")
                        raise
                values[row] = value[0]
        finally:
            # A value without its blob counts as not evaluated, should an interrupt land here.
            told, values[:] = values.copy(), np.nan
            self.blobs = collected.blobs()
            values[:] = told

    def _fill_batches(self, points: Floats, values: Floats) -> None:
        size, told = self._calling.max_batch or len(points), np.full(len(points), np.nan)
        pieces: list[tuple[Rows, Blobs | None]] = []
        first = None
        try:
            for start in range(0, len(points), size):
                rows = slice(start, start + size)
                new = np.full(len(points[rows]), np.nan)
                try:
                    self.function.fill(points[rows], new)
                finally:  # one NaN raises, and leaves the other values good
                    if (new > -math.inf).any():
                        n_given = size if self._calling.fixed_batch else len(new)
                        blobs = blobs_of_batch(required(self._blob), new, n_given)
                        assert blobs is not None
                        blobs.check_like(first)
                        first = blobs
                        pieces.append((rows, blobs))
                    told[rows] = new
        finally:
            self.blobs = Blobs.gathered(len(points), pieces)
            values[:] = told


def required(blob: object) -> object:
    if blob is None:
        raise TypeError(NO_BLOB)
    return blob


def split(result: Any) -> tuple[object, object]:
    """The value, and its blob: None if there is none, and a tuple if there are several."""
    if type(result) is np.ndarray and result.ndim == 1:
        result = list(result)
    if not isinstance(result, tuple | list) or not result:
        return result, None
    return result[0], (result[1] if len(result) == 2 else tuple(result[1:]) or None)


def split_batch(result: Any) -> tuple[object, object]:
    """As `split`. As for emcee, a list or an array may also have a row for each point."""
    if type(result) is np.ndarray and result.ndim == 2 and result.shape[1] > 1:
        result = tuple(result.T)
    if not isinstance(result, tuple | list):
        return result, None
    has_rows = all(isinstance(item, tuple) or np.isscalar(item) for item in result)
    if isinstance(result, tuple) or not has_rows:
        return split(result)
    pairs = [split(item) for item in result]
    blobs = [blob for _, blob in pairs]
    return [value for value, _ in pairs], blobs if any(b is not None for b in blobs) else None


class Told(NamedTuple):
    values: Floats
    blobs: Blobs | None
    n_invalid: int  # NaN and +inf that were taken as zero: see `warn_of_invalid_values`


def as_told(
    points: Floats, values: object, blobs: object, on_nan: object, convention: Convention
) -> Told:
    """Check and convert what a user tells for these points. It changes nothing.

    `blobs` is None, an array `(n, ...)`, a dict or tuple of such arrays, or a list of n blobs.
    """
    checker = CheckedFunction(nan_is_zero(on_nan), convention.keeps_slopes)
    checked = checker.checked(points, values)
    if not convention.blobs:
        if blobs is not None:
            raise TypeError("to tell blobs, start the run with blobs=True")
        return Told(checked, None, checker.n_invalid)
    if blobs is None and (checked > -math.inf).any():
        raise TypeError("this run has blobs=True, so tell needs them: tell(values, blobs=...)")
    return Told(checked, blobs_of_batch(blobs, checked, len(checked)), checker.n_invalid)


def warn_of_invalid_values(n_invalid: int) -> None:
    if n_invalid:
        warn(
            f"the log density was NaN or +inf at {n_invalid} point{'s' * (n_invalid > 1)}, "
            'taken as zero density (on_nan="zero")',
            RuntimeWarning,
        )
