"""The options of a run that leave its result alone, checked once."""

import math
import numbers
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from .._basics.checks import as_count, as_flag, as_number_above
from .._basics.typing import Count
from .engine import RunState
from .function import nan_is_zero

MAX_WORKERS = 4096


class HasMap(Protocol):
    @property
    def map(self) -> Callable[..., Any]: ...


Workers: TypeAlias = Count | HasMap | Callable[..., Any] | None


@dataclass(slots=True, kw_only=True)
class RunOptions:
    """See `approximate` for their meaning."""

    vectorized: bool
    on_nan: str
    callback: Callable[[RunState], object] | None
    max_time: float
    workers: Any
    checkpoint: str | None
    progress: bool | None


def as_options(
    *,
    vectorized: object,
    on_nan: object,
    callback: Callable[[RunState], object] | None,
    max_time: object,
    workers: object,
    checkpoint: object,
    progress: object,
) -> RunOptions:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None, but got {callback!r}")
    has_time_limit = max_time is not None and max_time != math.inf
    return RunOptions(
        vectorized=as_flag("vectorized", vectorized),
        on_nan="zero" if nan_is_zero(on_nan) else "raise",
        callback=callback,
        max_time=as_number_above("max_time", max_time, 0) if has_time_limit else math.inf,
        workers=None if workers is None else as_workers(workers),
        checkpoint=None if checkpoint is None else as_path(checkpoint),
        progress=None if progress is None else as_flag("progress", progress),
    )


def as_workers(workers: object) -> object:
    """A number above one, a pool, or None for this process alone."""
    if isinstance(workers, numbers.Real):
        if workers == -1:
            from loky import cpu_count  # which knows of affinity masks and container limits

            workers = cpu_count()
        count = as_count("workers", workers, most=MAX_WORKERS)
        return count if count > 1 else None
    # multiprocessing.Pool is a method that stands for a class.
    is_class = isinstance(workers, type) or getattr(workers, "__name__", None) == "Pool"
    if is_class and workers is not map:
        raise TypeError(f"workers must be a pool and not its class, but got {workers!r}")
    if not callable(getattr(workers, "map", workers)):
        raise TypeError(
            "workers must be a number, a pool with a `map` method, a Dask Client or None, "
            f"but got {workers!r:.200}"
        )
    return workers


def as_path(checkpoint: object) -> str:
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise TypeError(f"checkpoint must be the path of a file or None, but got {checkpoint!r}")
    # Absolute, since the user's function may change the working directory.
    return os.path.abspath(os.path.expanduser(os.fsdecode(checkpoint)))
