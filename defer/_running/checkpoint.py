"""Resuming a job from its file, and keeping that file up to date."""

import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import numpy as np

from .._basics.typing import Floats
from .._basics.warnings import warn
from .._files.container import (
    JOURNAL,
    Record,
    Truncated,
    blaming,
    fingerprint,
    read_file,
    write_file,
)
from .._files.journal import Journal, is_empty_file, is_unborn_journal
from .._files.replacing import check_replaceable, remove_drafts
from .engine import GrowingJob, Job
from .probes import Probes

# The gap between writes is this many times the length of one, within these limits.
GAP_PER_WRITE = 200
GAP_SECONDS = (5.0, 30.0)
# Probes are picked from this many new values at once: it costs about as much as from one.
MAX_UNSIFTED = 1024
# Appending costs the same in all however it is cut up, so a fast run is spared long pauses.
MAX_UNSAVED = 20_000

OTHER_HINTS = "it was started with other hints"
OTHER_SEED = "it was started from another seed (rng=None accepts any)"

logger = logging.getLogger("defer")


class Checkpoint:
    """A job's own record, with probes added. `due` is the time of the next write."""

    def __init__(self, path: str, job: Job) -> None:
        self._path, self._job = path, job
        self._probes = Probes(*job._known_values())
        self._unsifted: list[tuple[Floats, Floats]] = []
        self._n_unsifted = 0
        self.due = perf_counter() + GAP_SECONDS[0]
        self._n_saved = self._n_tried = 0
        self._is_growing = isinstance(job, GrowingJob)
        self._has_warned = False
        self._journal: Journal | None = None
        self._bookmark: object = None
        self._is_outdated = False  # in its settings, however many evaluations it holds
        self._fingerprint: object = None  # as this run last saw the file
        self._is_shared = False

    def resume(self, evaluate: Callable[[Floats], Floats]) -> None:
        """Bring the job up to the file, if there is one. A file that does not fit is left alone."""
        self._prepare_folder()
        self._fingerprint = fingerprint(self._path)
        with blaming(f"the checkpoint {self._path!r}"):
            if (record := self._read()) is None:
                return
            saved = self._job._saved_as(record)
            probes = stored_probes(record) or Probes(*saved._known_values())
        if fault := "; ".join(self._job._differences(saved)) or probes.disagreement(evaluate):
            raise ValueError(
                f"the checkpoint {self._path!r} is of another run: {fault}. To resume it, repeat "
                "the call that made it; to start afresh, delete it or choose another path."
            )
        n_saved = saved._engine.n_evals
        if isinstance(self._job, GrowingJob):
            self._is_outdated = not self._job._has_head_of(saved)
        if n_saved >= self._job._engine.n_evals:
            self._probes, self._n_saved = probes, n_saved
        if n_saved > self._job._engine.n_evals:
            if record.kind == JOURNAL and isinstance(saved, GrowingJob) and not self._is_outdated:
                self._journal, self._bookmark = (
                    Journal(self._path, record.n_bytes),
                    saved._bookmark(),
                )
            self._job._adopt(saved)
            logger.info("resumed from %s at %d evaluations", self._path, n_saved)

    def notice(self, points: Floats, values: Floats) -> None:
        """Take in new values, of which NaN are not evaluated."""
        self._unsifted.append((points, values))
        self._n_unsifted += len(values)
        if self._n_unsifted >= MAX_UNSIFTED:
            self._sift()
        if self._is_growing and self._job._engine.n_evals >= self._n_tried + MAX_UNSAVED:
            self.due = 0.0

    def save(self) -> None:
        """A failure is only a warning: the run is still worth finishing, and the disk may clear."""
        started, n_evals = perf_counter(), self._job._engine.n_evals
        self._n_tried = n_evals
        was_shared = self._is_shared
        if n_evals > self._n_saved or self._is_outdated:
            self._sift()
            if fingerprint(self._path) not in (None, self._fingerprint):
                # Appending to another run's journal would spoil it for both.
                self._journal, self._is_shared = None, True
            arrays = {"points": self._probes.points, "values": self._probes.values}
            try:
                self._write(Record("probes", {}, arrays))
            except OSError as error:
                self._report(error)
            else:
                self._n_saved, self._has_warned, self._is_outdated = n_evals, False, False
                logger.debug("saved %d evaluations to %s", n_evals, self._path)
            finally:
                self._fingerprint = fingerprint(self._path)
        if self._is_shared and not was_shared:
            warn(
                f"another run is writing to the checkpoint {self._path!r}, which holds only the "
                "one that wrote last. Give each run a path of its own.",
                RuntimeWarning,
            )
        now = perf_counter()
        self.due = now + min(max(GAP_PER_WRITE * (now - started), GAP_SECONDS[0]), GAP_SECONDS[1])

    def _read(self) -> Record | None:
        """None if no evaluation has reached the file. Schedulers make empty ones beforehand."""
        if not os.path.exists(self._path) or is_empty_file(self._path):
            return None
        try:
            return read_file(self._path)
        except Truncated:
            if self._is_growing and is_unborn_journal(self._path):
                return None
            raise

    def _write(self, probes: Record) -> None:
        job = self._job
        if not isinstance(job, GrowingJob):
            write_file(self._path, job._to_record().with_part("probes", probes))
            return
        if self._journal is not None and self._journal.is_as_left():
            blocks = job._blocks_since(self._bookmark)
            self._journal.append(block.with_part("probes", probes) for block in blocks)
        else:
            blocks = (block.with_part("probes", probes) for block in job._blocks_since(None))
            write_file(self._path, replace(job._to_record(), blocks=blocks))
            self._journal = Journal(self._path, os.path.getsize(self._path))
        self._bookmark = job._bookmark()

    def _sift(self) -> None:
        if self._unsifted:
            self._probes.notice(*map(np.concatenate, zip(*self._unsifted, strict=True)))
            self._unsifted, self._n_unsifted = [], 0

    def _report(self, error: OSError) -> None:
        if not self._has_warned:
            self._has_warned = True
            warn(
                f"the checkpoint could not be written, and holds {self._n_saved} of "
                f"{self._job._engine.n_evals} evaluations: {error}",
                RuntimeWarning,
            )

    def _prepare_folder(self) -> None:
        """Fail now and not an hour into the run."""
        target = Path(os.path.realpath(self._path))
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            check_replaceable(target)
        except OSError as error:
            raise OSError(
                error.errno, f"cannot write the checkpoint: {error.strerror}", self._path
            ) from error
        remove_drafts(target)


def differences(here: Mapping[str, object], there: Mapping[str, object]) -> list[str]:
    """Say which settings of this call are not those of the checkpoint."""
    return [
        f"it has {name}={there[name]!r:.300}, and this call has {value!r:.300}"
        for name, value in here.items()
        if value != there[name]
    ]


def stored_probes(record: Record) -> Probes | None:
    *_, last = record, *record.blocks
    if "probes" not in last.fields:
        return None
    part = last.part("probes")
    values = part.array("values", np.float64, None)
    return Probes(part.array("points", np.float64, len(values), None), values)
