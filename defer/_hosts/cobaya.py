"""The Cobaya sampler, which Cobaya finds through `defer.get_cobaya_class`."""

import logging
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.conventions import Extension
from cobaya.log import LoggedError
from cobaya.model import get_model
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump_file

import defer

from .._basics.typing import Floats
from .._inference.inference import Inference
from .._inference.results.posterior import Posterior
from .cobaya_ranks import Ranks, serve

# These may change when a run resumes. None leaves the choice to `infer`.
GOALS = ("max_evals", "tol", "n_eff", "smallest_basin")
RUN_OPTIONS = (*GOALS, "max_time", "on_nan", "workers", "progress")
# A resumed run keeps these as they first were.
START = ("seed", "hints")
# A `ref` may be centred on the edge of the prior, or beyond. Its hint is kept this far inside.
EDGE_QUANTILE = 1e-6


class Integrand:
    """The likelihoods times the external priors, with the chain's other columns as a blob."""

    # Under MPI every rank has built the model already, so only the name of this travels.
    of_this_rank: ClassVar["Integrand | None"] = None

    def __init__(self, model: Any, packages_path: str | None) -> None:
        self._model, self._packages_path = model, packages_path
        self._n_derived = len(model.parameterization.derived_params())
        self._n_columns = self._n_derived + len(model.prior) + len(model.likelihood)

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        result = self._model.logposterior(point)
        if result.logpost == -math.inf:
            return -math.inf, np.full(self._n_columns, math.nan)
        columns = np.array([*result.derived, *result.logpriors, *result.loglikes], np.float64)
        # The first of the priors is the product of the parameters' own, which `infer` applies.
        return float(columns[self._n_derived + 1 :].sum()), columns

    def split(self, columns: Floats) -> dict[str, Floats]:
        """A blob, as arguments of `SampleCollection.add`."""
        ends = self._n_derived, self._n_derived + len(self._model.prior)
        return dict(zip(("derived", "logpriors", "loglikes"), np.split(columns, ends), strict=True))

    def __reduce__(self) -> tuple[Any, ...]:
        if self is Integrand.of_this_rank:
            return getattr, (Integrand, "of_this_rank")
        # Theory codes hold memory of their own, which cannot be pickled.
        stops = all(component.stop_at_error for component in self._model.components)
        return rebuilt, (self._model.info() | {"stop_at_error": stops}, self._packages_path)


def rebuilt(info: Mapping[str, Any], packages_path: str | None) -> Integrand:
    """The integrand in a worker process."""
    mpi.set_mpi_disabled()
    model = get_model(info, packages_path=packages_path, debug=logging.ERROR)
    return Integrand(model, packages_path)


class Defer(Sampler):  # type: ignore[misc]
    """`defer.infer` as a Cobaya sampler: `sampler: {defer: {max_evals: 50000}}`.

    `max_evals`, `tol`, `n_eff`, `smallest_basin`, `max_time`, `on_nan`, `workers`, `batch_size`
    and `progress` are those of `defer.infer`, and `seed` is its `rng`. `hints` is a list of points,
    each a mapping from name to value; `ref` for the centre of the parameters' `ref`; or null.
    """

    # Cobaya takes every public attribute of the class for an option.
    max_evals: float | None = None
    tol: float | None = None
    n_eff: float | None = None
    smallest_basin: float | None = None
    max_time: float | None = None
    on_nan: str | None = None
    workers: int | None = None
    batch_size: int | None = None
    progress: bool | None = None
    hints: Any = "ref"
    seed: Any = None
    sampler_type: str = "nested"  # tells GetDist that rows are weighted, and no Markov chain
    supports_periodic_params: bool = True

    # Cobaya restores an old value only if it is not null, so START must also be free to differ.
    _at_resume_prefer_new: ClassVar[list[str]] = [
        *Sampler._at_resume_prefer_new,
        *RUN_OPTIONS,
        *START,
    ]
    _at_resume_prefer_old: ClassVar[list[str]] = [*Sampler._at_resume_prefer_old, *START]

    def initialize(self) -> None:
        if self.workers not in (None, 1) and mpi.more_than_one_process():
            raise LoggedError(self.log, "Under MPI the ranks are the workers: leave out `workers`.")
        self._integrand = Integrand(self.model, self.packages_path)
        self._hints = self._hinted_points()
        self._summary: dict[str, Any] = {}
        self.collection: Any = None
        self.posterior: Posterior | None = None
        self.logZ = self.logZstd = math.nan

    def run(self) -> None:
        if not mpi.more_than_one_process():
            self._summary = self._run_on(self.workers)
        else:
            Integrand.of_this_rank, ranks = self._integrand, Ranks()
            try:
                is_first = mpi.is_main_process()
                self._summary = ranks.drive(lambda: self._run_on(ranks)) if is_first else serve()
            finally:
                Integrand.of_this_rank = None
        self.logZ, self.logZstd = self._summary["logZ"], self._summary["logZstd"]

    def samples(
        self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False
    ) -> Any:
        """The weighted draws. Only the first rank has them, unless `combined` or `to_getdist`."""
        if skip_samples:
            self.mpi_warning("Weighted draws have no burn-in, so `skip_samples` is ignored.")
        if not (combined or to_getdist):
            return self.collection
        has_chain = self.collection is not None
        return mpi.share(
            self.collection.to_getdist() if to_getdist and has_chain else self.collection
        )

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, as from `samples`; the entries of the `.logZ` file; and defer's `posterior`."""
        return {"sample": self.samples(**options), **self._summary, "posterior": self.posterior}

    def get_version(self) -> str:
        return defer.__version__

    @classmethod
    def output_files_regexps(
        cls, output: Any, info: Any = None, minimal: bool = False
    ) -> list[tuple[re.Pattern[str], None]]:
        names = [checkpoint_name(output)] + ([] if minimal else [evidence_name(output)])
        patterns = [re.compile(re.escape(name) + "$") for name in names]
        return [(pattern, None) for pattern in [*patterns, output.collection_regexp(name=None)]]

    def _hinted_points(self) -> list[list[float]] | None:
        prior, hints = self.model.prior, self.hints
        if hints == "ref":
            return centre_of_refs(prior)
        if not hints:
            return None
        for hint in hints if isinstance(hints, list | tuple) else [None]:
            if not isinstance(hint, Mapping) or set(hint) != set(prior.params):
                raise LoggedError(
                    self.log,
                    "`hints` must be `ref`, null, or a list of points that each give %s by name, "
                    "but got %r",
                    prior.params,
                    hints,
                )
        return [[hint[name] for name in prior.params] for hint in hints]

    def _run_on(self, workers: Any) -> dict[str, Any]:
        prior, infos = self.model.prior, self.model.parameterization.sampled_params_info()
        output = self.output
        options = {name: getattr(self, name) for name in RUN_OPTIONS} | {"workers": workers}
        run = Inference(
            dict(zip(prior.params, prior.pdf, strict=True)),
            periodic=[name for name in prior.params if infos[name].get("periodic")] or None,
            rng=self.seed,
            hints=self._hints,
            batch_size=self.batch_size,
            blobs=True,
        )
        run._job.takes_saved_start = True
        posterior = self.posterior = run.run(
            self._integrand,
            checkpoint=Path(output.folder, checkpoint_name(output)) if output else None,
            **{name: value for name, value in options.items() if value is not None},
        )
        if posterior.log_z == -math.inf:
            raise LoggedError(self.log, "%s", posterior.message)
        self._write_chain(posterior)
        summary = {
            "logZ": float(posterior.log_z),
            "logZstd": float(posterior.log_z_err),
            "reliable": bool(posterior.reliable),
            "message": posterior.message,
            "n_evals": int(posterior.n_evals),
            "n_eff": float(posterior.n_eff),
        }
        if output:
            path = str(Path(output.folder, evidence_name(output)))
            yaml_dump_file(path, summary, comment="log-evidence", error_if_exists=False)
        self._report(posterior)
        return summary

    def _write_chain(self, posterior: Posterior) -> None:
        weights, blobs = np.exp(posterior.log_weights), np.asarray(posterior.blobs)
        rows = np.flatnonzero(weights)
        # With room for all rows at once: each time that its cache fills, it copies the table.
        self.collection = SampleCollection(
            self.model, self.output, cache_size=len(rows), name="1", sample_type="nested"
        )
        for row in rows:
            columns = self._integrand.split(blobs[row])
            self.collection.add(posterior.points[row], weight=weights[row], **columns)
        self.collection.out_update()

    def _report(self, posterior: Posterior) -> None:
        self.log.info(
            "log(Z) = %.4f +/- %.4f, from %d evaluations and %.0f effective draws",
            posterior.log_z,
            posterior.log_z_err,
            posterior.n_evals,
            posterior.n_eff,
        )
        if external := list(self.model.prior.external):
            self.log.info(
                "That includes the external priors %s as they are. If they are not normalised, "
                "subtract the log(Z) of a run with the likelihood `one`.",
                external,
            )
        if not posterior.reliable:
            self.log.warning("%s", posterior.message)


def checkpoint_name(output: Any) -> str:
    return f"{output.prefix}.resume.defer" if output.prefix else "resume.defer"


def evidence_name(output: Any) -> str:
    return f"{output.prefix}{Extension.evidence}"


def centre_of_refs(prior: Any) -> list[list[float]] | None:
    """As a list of one hint. A parameter with no `ref` is at its prior's median."""
    centres = [ref.median() if hasattr(ref, "median") else ref for ref in prior.ref_pdf]
    if np.isnan(centres).all():
        return None
    return [
        [
            float(pdf.median())
            if math.isnan(centre)
            else float(np.clip(centre, pdf.ppf(EDGE_QUANTILE), pdf.isf(EDGE_QUANTILE)))
            for centre, pdf in zip(centres, prior.pdf, strict=True)
        ]
    ]
