"""Results on disk: one CSV file for each study and method, with a row a run and its commit."""

import csv
import io
import json
import os
import platform
import subprocess
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Row = dict[str, Any]

BENCHMARKS = Path(__file__).parent
TEXT_COLUMNS = "version", "commit"


def results_folder(quick: bool) -> Path:
    """Say where results go; quick runs stay apart from the published ones."""
    return BENCHMARKS / "quick" if quick else BENCHMARKS / "results"


def hardware() -> str:
    """Describe this computer in one line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    model = models[0] if models else platform.processor()
    system = f"{platform.system()} {platform.machine()}"
    return f"{model}, {os.cpu_count()} cores, {system}, Python {platform.python_version()}"


@cache
def library_commit() -> str:
    """Name the last commit that changed the library, with a + if it has been edited since."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments, "--", "../defer"]
        return subprocess.check_output(command, cwd=Path(__file__).parent, text=True).strip()

    try:
        return git("log", "-1", "--format=%h") + "+" * bool(git("status", "--porcelain"))
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _parse(text: str) -> int | float | str:
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    return text


class Store:
    """The rows of one study. A run's rows are written at once, so a killed study can resume."""

    def __init__(self, study: str, quick: bool) -> None:
        self.folder = results_folder(quick) / study

    def rows(self, name: str = "*") -> list[Row]:
        """Read the rows of one method, or of all."""
        return [
            {key: text if key in TEXT_COLUMNS else _parse(text) for key, text in row.items()}
            for path in sorted(self.folder.glob(f"{name}.csv"))
            for row in csv.DictReader(path.read_text().splitlines())
        ]

    def append(self, name: str, rows: list[Row]) -> None:
        """Add one run's rows to the file of method `name`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        computers = json.dumps(self.hardware() | {name: hardware()}, indent=0, sort_keys=True)
        (self.folder / "hardware.json").write_text(computers + "\n")
        rows = [row | {"commit": row.get("commit") or library_commit()} for row in rows]
        path, text = self.folder / f"{name}.csv", io.StringIO()
        writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
        if not path.exists():
            writer.writeheader()
        for row in rows:
            writer.writerow({k: f"{v:.7g}" if isinstance(v, float) else v for k, v in row.items()})
        with path.open("a") as file:
            file.write(text.getvalue())

    def save_array(self, name: str, array: NDArray[Any]) -> None:
        """Keep what a figure needs of method `name`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        np.save(self.folder / f"{name}.npy", array)

    def arrays(self) -> dict[str, NDArray[np.float64]]:
        """Read every kept array, by method."""
        return {path.stem: np.load(path).astype(float) for path in self.folder.glob("*.npy")}

    def forget(self, name: str) -> None:
        """Drop the rows of method `name`, so that it runs again."""
        for suffix in ("csv", "npy"):
            (self.folder / f"{name}.{suffix}").unlink(missing_ok=True)

    def hardware(self) -> dict[str, str]:
        """Say which computer wrote each method's latest rows."""
        path = self.folder / "hardware.json"
        return json.loads(path.read_text()) if path.exists() else {}
