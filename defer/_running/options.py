"""The options of a run that leave its result alone: declared once, and checked once."""

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypedDict, TypeVar, cast

from .._basics.checks import as_count, as_flag, as_number_above
from .._basics.typing import Count, OnNan, PathLike
from .engine import RunState
from .function import nan_is_zero
from .keywords import refuse_unknown, with_keywords

MAX_WORKERS = 4096
# A fixed batch is allocated whole, however few points there are to fill it.
MAX_FIXED_BATCH = 1_000_000

Entry = TypeVar("Entry", bound=Callable[..., Any])


class HasMap(Protocol):
    @property
    def map(self) -> Callable[..., Any]: ...


Workers: TypeAlias = Count | HasMap | Callable[..., Any] | None


class RunOptions(TypedDict, total=False):
    """To be taken as `**options: Unpack[RunOptions]`. See `approximate` for their meaning."""

    vectorized: bool
    by_name: bool
    max_batch: Count | None
    fixed_batch: bool
    on_nan: OnNan
    callback: Callable[[RunState], object] | None
    max_time: float | None
    workers: Workers
    checkpoint: PathLike | None
    progress: bool | None


DEFAULTS: Mapping[str, object] = dict.fromkeys(RunOptions.__annotations__) | {
    "vectorized": False,
    "by_name": False,
    "fixed_batch": False,
    "on_nan": "raise",
}


def takes_run_options(entry: Entry) -> Entry:
    """Decorates a function that takes `**options: Unpack[RunOptions]`.

    Its signature then shows each option with its default, and an unknown keyword is refused, with
    a suggestion, before the function starts. See `keywords.with_keywords` for a constructor.
    """
    return cast("Entry", with_keywords(entry, DEFAULTS, RunOptions.__annotations__))


@dataclass(frozen=True, slots=True, kw_only=True)
class CheckedOptions:
    vectorized: bool
    by_name: bool
    max_batch: int | None
    fixed_batch: bool
    on_nan: str
    callback: Callable[[RunState], object] | None
    max_time: float
    workers: Any
    checkpoint: str | None
    progress: bool | None


def as_options(options: Mapping[str, object]) -> CheckedOptions:
    """Check the run options of a call, and fill in the others."""
    refuse_unknown("run", options, DEFAULTS)
    given: dict[str, Any] = {**DEFAULTS, **options}

    def unless_none(name: str, check: Callable[[str, Any], Any]) -> Any:
        return None if given[name] is None else check(name, given[name])

    checked = CheckedOptions(
        vectorized=as_flag("vectorized", given["vectorized"]),
        by_name=as_flag("by_name", given["by_name"]),
        max_batch=unless_none("max_batch", as_count),
        fixed_batch=as_flag("fixed_batch", given["fixed_batch"]),
        on_nan="zero" if nan_is_zero(given["on_nan"]) else "raise",
        callback=unless_none("callback", as_callback),
        max_time=unless_none("max_time", as_seconds) or math.inf,
        workers=unless_none("workers", as_workers),
        checkpoint=unless_none("checkpoint", lambda _, path: as_path(path)),
        progress=unless_none("progress", as_flag),
    )
    if checked.fixed_batch:
        if checked.max_batch is None:
            raise ValueError("fixed_batch=True needs max_batch, the number of points in each call")
        if not checked.vectorized:
            raise ValueError("fixed_batch=True needs vectorized=True, a function of many points")
        as_count("max_batch", checked.max_batch, most=MAX_FIXED_BATCH)
    return checked


def as_callback(name: str, callback: object) -> object:
    if not callable(callback):
        raise TypeError(f"{name} must be a function or None, but got {callback!r}")
    return callback


def as_seconds(name: str, seconds: object) -> float:
    return math.inf if seconds == math.inf else as_number_above(name, seconds, 0)


def as_workers(name: str, workers: object) -> object:
    """A number above one, a pool, or None for this process alone."""
    if isinstance(workers, numbers.Real):
        if workers == -1:
            from loky import cpu_count  # which knows of affinity masks and container limits

            workers = cpu_count()
        count = as_count(name, workers, most=MAX_WORKERS)
        return count if count > 1 else None
    # multiprocessing.Pool is a method that stands for a class.
    is_class = isinstance(workers, type) or getattr(workers, "__name__", None) == "Pool"
    if is_class and workers is not map:
        raise TypeError(f"{name} must be a pool and not its class, but got {workers!r}")
    if not callable(getattr(workers, "map", workers)):
        raise TypeError(
            f"{name} must be a number, a pool with a `map` method, a Dask Client or None, "
            f"but got {workers!r:.200}"
        )
    return workers


def as_path(path: object) -> str:
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(f"checkpoint must be the path of a file or None, but got {path!r}")
    # Absolute, since the user's function may change the working directory.
    return os.path.abspath(os.path.expanduser(os.fsdecode(path)))
