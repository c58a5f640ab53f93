"""The bilby sampler plugin. Only bilby's entry point imports it: bilby parses `sys.argv`."""

import contextlib
import copy
import dataclasses
import functools
import math
import os
import signal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from bilby.core.sampler.base_sampler import NestedSampler, Sampler
from bilby.core.utils import logger
from pandas import DataFrame

from .._basics.typing import Floats, PathLike
from .._inference.infer import infer
from .._inference.results.posterior import Posterior
from .._loading import load
from .._partition.criteria import Criteria
from .._running.options import as_path
from .bilby_priors import Priors

N_TEST_DRAWS = 100


class Defer(NestedSampler):  # type: ignore[misc]
    """`defer.infer` as a bilby sampler: `bilby.run_sampler(..., sampler="defer")`.

    It takes the options of `defer.infer` that suit a likelihood of one point, with these
    differences:

    periodic:
        Names; by default, those of the priors with `boundary="periodic"`.
    npool, pool:
        bilby's names for `workers`.
    seed, sampling_seed:
        bilby's names for `rng`. A resumed run keeps the seed of its checkpoint.
    checkpoint:
        True (the default) for `{outdir}/{label}_resume.defer`, another path, or False.
    resume:
        False deletes the checkpoint first.
    """

    cached_result: Any
    sampler_name = "defer"
    external_sampler_name = "defer"
    sampling_seed_key = "rng"
    # None leaves the choice to `infer`.
    default_kwargs: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("max_evals", "tol", "rng", "criteria", "hints", "on_nan", "callback")),
        **dict.fromkeys(("max_time", "workers", "pool", "batch_size", "progress")),
        **dict.fromkeys(("n_eff", "smallest_basin", "periodic")),
        "checkpoint": True,
        "resume": True,
    }

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.result.sampler_kwargs = {key: as_plain(value) for key, value in self.kwargs.items()}
        cached = self.cached_result
        if cached is not None and (cached.meta_data or {}).get("defer", {}).get("stopped_early"):
            self.cached_result = None

    @functools.cached_property
    def _cube_priors(self) -> Priors:
        return Priors(self.priors, self.search_parameter_keys, self.parameters)

    @classmethod
    def get_expected_outputs(cls, outdir: str, label: str) -> tuple[list[str], list[str]]:
        """The files and folders that a scheduler must carry between jobs."""
        return [os.path.join(outdir, f"{label}_resume.defer")], []

    def prior_transform(self, theta: Floats) -> Floats:
        return self._cube_priors.transform(np.asarray(theta))

    def log_likelihood(self, theta: Floats) -> Any:
        if self.constraint_parameter_keys and not self._cube_priors.allows(theta):
            return -math.inf
        return Sampler.log_likelihood(self, theta)

    def run_sampler(self) -> Any:
        options = {key: value for key, value in self.kwargs.items() if value is not None}
        pool, resume = options.pop("pool", None), options.pop("resume", True)
        options.setdefault("workers", self.npool if pool is None else pool)
        path = options.pop("checkpoint", False)
        if path is True:
            (path,), _ = self.get_expected_outputs(self.outdir, self.label)
        if path and not resume:
            Path(as_path(path)).unlink(missing_ok=True)
        keys = options["names"] = self.search_parameter_keys
        options.setdefault("periodic", [self.priors[key].boundary == "periodic" for key in keys])
        if path and (saved := saved_posterior(path)) is not None:
            # bilby_pipe may restart a job with another seed.
            if (seed := options.pop("rng", None)) is not None:
                logger.info(f"Resuming {path} with the seed in that file, in place of seed {seed}")
            if saved.names is None:  # an older checkpoint has neither
                del options["names"], options["periodic"]
            del saved  # it may be large

        log_share, log_share_err = 0.0, 0.0
        if self.constraint_parameter_keys:
            log_share, log_share_err = self._cube_priors.log_allowed_share()
        with exiting_on_signals(self.exit_code):
            posterior = infer(
                self._for_workers().log_likelihood,
                self.prior_transform,
                n_dim=self.ndim,
                checkpoint=path or None,
                **options,
            )
        self._fill_result(posterior, log_share, log_share_err)
        return self.result

    def write_current_state(self) -> None:
        """Nothing is left to write: `infer` saves its checkpoint whenever it stops."""

    def _run_test(self) -> Any:
        """bilby's test mode checks a script's plumbing, with draws from the prior."""
        keys = self.search_parameter_keys
        draws = self.priors.sample_subset_constrained_as_array(list(keys), size=N_TEST_DRAWS).T
        self.result.samples = draws
        self.result.log_likelihood_evaluations = np.array([self.log_likelihood(x) for x in draws])
        self.result.log_evidence = self.result.log_evidence_err = math.nan
        self.result.meta_data = {**(self.result.meta_data or {}), "defer": {"stopped_early": True}}
        return self.result

    def _for_workers(self) -> "Defer":
        """A copy without the pool, the result and whatever else need not or cannot travel."""
        lean = copy.copy(self)
        lean.kwargs = {}
        lean.result = lean.cached_result = lean.meta_data = lean.likelihood_count = None
        lean._default_cosmology = DefaultCosmology()
        return lean

    def _fill_result(self, posterior: Posterior, log_share: float, log_share_err: float) -> None:
        if posterior.log_z == -math.inf:
            raise RuntimeError(posterior.message)
        if not posterior.reliable:
            logger.warning(posterior.message)
        result, weights = self.result, np.exp(posterior.log_weights)
        rows = posterior._resampled_rows(None, rng=0)  # the same after a restart
        result.samples = posterior.points[rows]
        result.log_likelihood_evaluations = posterior.log_likelihood[rows]
        result.nested_samples = DataFrame(posterior.points, columns=self.search_parameter_keys)
        result.nested_samples["weights"] = weights
        result.nested_samples["log_likelihood"] = posterior.log_likelihood
        result.log_evidence = posterior.log_z - log_share
        result.log_evidence_err = math.hypot(posterior.log_z_err, log_share_err)
        mean_log_likelihood = weights[weights > 0] @ posterior.log_likelihood[weights > 0]
        result.information_gain = float(mean_log_likelihood - result.log_evidence)
        result.num_likelihood_evaluations = posterior.n_evals
        result.meta_data = {
            **(result.meta_data or {}),
            "defer": {
                "reliable": posterior.reliable,
                "message": posterior.message,
                "n_eff": posterior.n_eff,
                "pareto_k": posterior.pareto_k,
                "stopped_early": posterior.stopped_early,
            },
        }


class DefaultCosmology:
    """bilby keeps it in a module's global. Loading this in a worker sets the same one there."""

    def __reduce__(self) -> tuple[Any, ...]:
        module = sys.modules.get("bilby.gw.cosmology")
        if module is None or module.DEFAULT_COSMOLOGY is None:
            return DefaultCosmology, ()
        return module.set_cosmology, (module.DEFAULT_COSMOLOGY,)


def saved_posterior(path: PathLike) -> Posterior | None:
    """None if the file holds no run. Should that be a fault, `infer` will name it."""
    with contextlib.suppress(OSError, ValueError):
        saved = load(as_path(path))
        return saved if isinstance(saved, Posterior) else None
    return None


def as_plain(option: object) -> object:
    """An option in a form that bilby's result files can hold."""
    if option is None or isinstance(option, bool | int | float | str):
        return option
    if isinstance(option, Criteria):
        return dataclasses.asdict(option)
    if isinstance(option, list | tuple):
        return [as_plain(item) for item in option]
    if isinstance(option, np.ndarray | np.generic):
        return option.tolist()
    return os.fspath(option) if isinstance(option, os.PathLike) else repr(option)


@contextlib.contextmanager
def exiting_on_signals(exit_code: int) -> Iterator[None]:
    """bilby_pipe ends a job by SIGTERM or SIGALRM, and restarts it if it exits with this code."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        previous[signal.SIGTERM] = signal.signal(signal.SIGTERM, lambda *_: sys.exit(exit_code))
        if sys.platform != "win32":
            # By way of SIGTERM, which a run holds back while it updates its state.
            previous[signal.SIGALRM] = signal.signal(
                signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGTERM)
            )
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
