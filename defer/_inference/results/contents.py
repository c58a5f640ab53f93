"""The data that a Posterior holds, and its form in a file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._basics.box import Names, as_names
from ..._basics.checks import as_count, as_flag
from ..._basics.typing import Floats
from ..._basics.weights import pareto_k
from ..._density.density import Density
from ..._files.container import Record
from ..._partition.approximation import Approximation
from ..._running.blobs import Blobs
from ..run.ledger import N_REPLICATES
from .evaluations import Evaluations
from .transform_density import LiveTransform

NUMBERS = "log_z", "log_z_err", "pareto_k"
MOST_GAP_OF_CELLS = 0.02  # in log Z
STALE_CELLS = (
    "these cells are the run's first partition, which disagrees with its result. Use the "
    "Posterior's `density`."
)


@dataclass(frozen=True, eq=False)
class Findings:
    """The contents of a Posterior: n draws of P parameters, of which D are free."""

    log_z: float
    log_z_err: float
    pareto_k: float
    reliable: bool
    stopped_early: bool
    message: str
    n_evals: int
    names: Names
    points: Floats  # (n, P); a derived parameter may be NaN or infinite
    log_weights: Floats
    log_likelihood: Floats
    log_prior: Floats | None
    support: Floats  # of the prior, (P, 2)
    history: Floats  # rows of (evaluations, log Z, its error or NaN)
    # A function is called at first need. With None, it is fitted to `cube_scores`.
    approximation: Approximation | Callable[[], Approximation] | None
    smallest_basin: float = 1.0
    mode_labels: NDArray[np.int32] | None = None  # (n,); 0 is the heaviest separate mode
    mode_errors: Floats | None = None  # of each mode's log Z, by label
    periodic: NDArray[np.bool_] | None = None  # (P,); the support of each is one period
    discrete: NDArray[np.bool_] | None = None  # (P,)
    blobs: Blobs | None = None  # a row for each draw
    in_vector: NDArray[np.bool_] | None = None  # (P,): part of an entry given as a vector
    cube_names: Names = None  # of the cube's axes
    cube_draws: Floats | None = None  # (k, D): a few draws of each mode, in the unit cube
    cube_scores: Floats | None = None  # (m, D): some thousands of the run's draws, in z
    cube_weights: Floats | None = None  # (m,)
    cube_images: Floats | None = None  # (m, D): under a transform, their free parameters
    derived: NDArray[np.bool_] | None = None  # (P,): known to follow from the other parameters
    density: Density | None = None
    transform: LiveTransform | None = None
    has_cube: bool = True  # False if the cube's draws or cells no longer stand for this result
    ordered: NDArray[np.bool_] | None = None  # (P,): the prior keeps it above the column before
    replicates: NDArray[np.int8] | None = None  # (n,): the independent group that a draw is in
    peaks: Evaluations | None = None  # the best of all the run's evaluations
    has_flat_prior: bool = False  # so the log likelihood holds some of the true prior

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @property
    def draws(self) -> Evaluations:
        return Evaluations(self.points, self.log_likelihood, self.log_prior, self.blobs)

    def best(self) -> Evaluations:
        return Evaluations.joined([self.draws.best(), *filter(None, [self.peaks])]).best()

    def with_draws(self, draws: Evaluations) -> "Findings":
        return replace(self, **vars(draws))

    def take(self, rows: NDArray[np.intp], log_weights: Floats) -> "Findings":
        """These draws, with new weights. What is not known draw by draw stays that of the run."""
        return replace(
            self.with_draws(self.draws.take(rows)),
            log_weights=log_weights,
            pareto_k=pareto_k(log_weights),
            mode_labels=None if self.mode_labels is None else self.mode_labels[rows],
            mode_errors=None,
            replicates=None if self.replicates is None else self.replicates[rows],
            transform=self.transform and self.transform.take(rows),
            history=np.empty((0, 3)),
            density=None,
        )

    def flags(self, name: str) -> NDArray[np.bool_]:
        """One of the flags by column, which an older file may lack."""
        known = getattr(self, name)
        return np.zeros(len(self.support), bool) if known is None else known

    def periods_by_column(self) -> list[tuple[float, float] | None]:
        """The range of each periodic parameter whose range is known, and None for the others."""
        if self.periodic is None:
            return [None] * len(self.support)
        return [
            (low, high) if is_periodic and 0 < high - low < math.inf else None
            for (low, high), is_periodic in zip(self.support.tolist(), self.periodic, strict=True)
        ]


def record_of(found: Findings, approximation: Approximation | None) -> Record:
    fields = {
        "names": found.names,
        "cube_names": found.cube_names,
        "n_evals": found.n_evals,
        "reliable": found.reliable,
        "stopped_early": found.stopped_early,
        "message": found.message,
        "smallest_basin": float(found.smallest_basin),
        "has_cube": found.has_cube,
        "has_flat_prior": found.has_flat_prior,
    }
    arrays = {
        name: value.astype(np.int8) if value.dtype == bool else value  # files have no booleans
        for name, value in vars(found).items()
        if type(value) is np.ndarray
    }
    if found.mode_labels is not None:
        arrays["mode_labels"] = found.mode_labels.astype(np.int32, copy=False)
    arrays["numbers"] = np.array([getattr(found, name) for name in NUMBERS], np.float64)
    record = Record("posterior", fields, arrays)
    for name, rows in ("blobs", found.blobs), ("peaks", found.peaks):
        if rows is not None:
            record = record.with_part(name, rows.to_record())
    for name, part in ("approximation", approximation), ("density", found.density):
        if part is not None:
            record = record.with_part(name, part._to_record())
    return record


def findings_from(record: Record) -> Findings:
    """The record may be damaged, or come from a release that knew fewer entries."""

    def optional(name: str, dtype: type[np.generic], *shape: int | None) -> NDArray[Any] | None:
        return record.array(name, dtype, *shape) if name in record.arrays else None

    def flags(name: str) -> NDArray[np.bool_] | None:
        stored = optional(name, np.int8, len(support))
        return None if stored is None else stored.astype(bool)

    fields, support = record.fields, record.array("support", np.float64, None, 2)
    points = record.array("points", np.float64, None, len(support))
    log_z, log_z_err, k = record.array("numbers", np.float64, len(NUMBERS)).tolist()
    cube = optional("cube_scores", np.float64, None, None)
    found = Findings(
        log_z=log_z,
        log_z_err=log_z_err,
        pareto_k=k,
        reliable=as_flag("reliable", fields["reliable"]),
        stopped_early=as_flag("stopped_early", fields["stopped_early"]),
        message=str(fields["message"]),
        n_evals=as_count("n_evals", fields["n_evals"], least=0, most=2**63),
        names=as_names(fields["names"], len(support)),
        points=points,
        log_weights=record.array("log_weights", np.float64, len(points)),
        log_likelihood=record.array("log_likelihood", np.float64, len(points)),
        log_prior=optional("log_prior", np.float64, len(points)),
        support=support,
        history=record.array("history", np.float64, None, 3),
        approximation=None,
        smallest_basin=float(fields.get("smallest_basin", 1.0)),
        mode_labels=optional("mode_labels", np.int32, len(points)),
        mode_errors=optional("mode_errors", np.float64, None),
        periodic=flags("periodic"),
        discrete=flags("discrete"),
        in_vector=flags("in_vector"),
        blobs=Blobs.from_record(record.part("blobs")) if "blobs" in fields else None,
        cube_draws=optional("cube_draws", np.float64, None, None),
        cube_names=None if cube is None else as_names(fields["cube_names"], cube.shape[1]),
        cube_scores=cube,
        cube_weights=None if cube is None else record.array("cube_weights", np.float64, len(cube)),
        cube_images=None if cube is None else optional("cube_images", np.float64, *cube.shape),
        derived=flags("derived"),
        density=Density._from_record(record.part("density")) if "density" in fields else None,
        has_cube=as_flag("has_cube", fields.get("has_cube", True)),
        has_flat_prior=as_flag("has_flat_prior", fields.get("has_flat_prior", False)),
        ordered=flags("ordered"),
        replicates=optional("replicates", np.int8, len(points)),
    )
    if "peaks" in fields:
        found = replace(found, peaks=Evaluations.from_record(record.part("peaks"), found.draws))
    check(found)
    if not found.has_cube or (cube is not None and "approximation" not in fields):
        return found
    cells = Approximation._from_record(record.part("approximation"))
    if cells._origin.is_on_cube:
        return replace(found, approximation=cells)
    return with_former_cells(found, cells)


def with_former_cells(found: Findings, cells: Approximation) -> Findings:
    """Before format version 4, these were the run's first partition, however far off."""
    origin = replace(cells._origin, is_on_cube=True)
    if abs(cells.log_z - found.log_z) > MOST_GAP_OF_CELLS:
        is_free = found.support[:, 0] < found.support[:, 1]
        low, high = found.support[is_free].T
        with np.errstate(all="ignore"):
            log_box = -np.log(high - low).sum()
        is_box = found.log_prior is not None and np.allclose(found.log_prior, log_box, 0, 1e-9)
        if is_box and len(low) == cells.n_dim and len(found.points):
            from scipy.special import ndtri

            scores = ndtri(
                ((found.points[:, is_free] - low) / (high - low)).clip(1e-300, 1 - 2**-53)
            )
            weights = np.exp(found.log_weights)
            return replace(found, cube_names=cells.names, cube_scores=scores, cube_weights=weights)
        origin = replace(origin, fault=STALE_CELLS)
    cells = Approximation._of(cells._tree, cells.names, cells.n_evals, cells._history, origin)
    return replace(found, approximation=cells)


def check(found: Findings) -> None:
    with np.errstate(all="ignore"):
        total = np.exp(found.log_weights).sum()
    is_blank = found.points.size > 0 and np.isnan(found.points).all()
    if is_blank or not abs(total - math.isfinite(found.log_z)) < 1e-6:
        raise ValueError("its draws are not a weighted sample")
    if not 0 <= found.smallest_basin <= 1:
        raise ValueError("its smallest basin is not a share of the prior")
    if (labels := found.mode_labels) is not None:
        n_modes = math.inf if found.mode_errors is None else len(found.mode_errors)
        if not ((labels >= 0) & (labels < n_modes)).all():
            raise ValueError("its draws belong to modes that it does not list")
    if found.blobs is not None and len(found.blobs) != len(found.points):
        raise ValueError("its blobs are not one for each draw")
    if found.replicates is not None and not np.isin(found.replicates, range(N_REPLICATES)).all():
        raise ValueError("its draws belong to replicates that do not exist")
    if (cube := found.cube_draws) is not None and not ((cube >= 0) & (cube <= 1)).all():
        raise ValueError("its draws in the unit cube lie outside it")
    if (scores := found.cube_scores) is not None:
        weights = np.asarray(found.cube_weights)
        is_sound = 0 < scores.shape[1] <= len(found.support) and not np.isnan(scores).any()
        if not (is_sound and (weights >= 0).all() and 0 < weights.sum() < math.inf):
            raise ValueError("its draws in the unit cube are not a weighted sample")
