"""Files of every kind, written on one platform and then opened and resumed on another.

Usage: exchange.py write FOLDER, or exchange.py resume FOLDER...
"""

import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import defer

BOUNDS = {"a": (-4, 4), "масса": (0, 3)}
PRIOR = {"a": stats.norm(0, 2), "масса": (0, 3)}
CENTRE, SD = np.array([0.7, 1.3]), 0.1
LOG_Z = stats.norm.logpdf(CENTRE[0], 0, np.hypot(2, SD)) - np.log(3)
BUDGET = 6000
# In the search, and once it measures.
STOPS = 150, 3000


class Peak:
    """A normal density that counts its evaluations, and fails once it has made `limit` of them."""

    def __init__(self, limit: float = np.inf) -> None:
        self.limit, self.n_evals = limit, 0

    def __call__(self, points: Any) -> Any:
        if self.n_evals >= self.limit:
            raise InterruptedError
        self.n_evals += len(points)
        return stats.norm.logpdf(points, CENTRE, SD).sum(axis=1)


def blobs_at(points: Any) -> dict[str, Any]:
    return {"sum": points.sum(axis=1), "side": np.where(points[:, 0] < 0.7, "левая", "right")}


def infer(peak: Peak, path: Path) -> defer.Posterior:
    options = {"max_evals": BUDGET, "rng": 0, "vectorized": True, "max_batch": 100, "blobs": True}
    return defer.infer(lambda x: (peak(x), blobs_at(x)), PRIOR, checkpoint=path, **options)


def approximate(peak: Peak, path: Path) -> defer.Approximation:
    return defer.approximate(
        peak, BOUNDS, max_evals=BUDGET, rng=0, vectorized=True, checkpoint=path
    )


def figures(result: Any) -> list[float]:
    density = result.density if isinstance(result, defer.Posterior) else result
    return [result.log_z, *result.mean(), float(density.logpdf(CENTRE + SD))]


def write(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for fit in approximate, infer:
        for stop in STOPS:
            with np.testing.assert_raises(InterruptedError):
                fit(Peak(stop), folder / f"{fit.__name__}_{stop}.defer")
    posterior = infer(Peak(), folder / "infer_finished.defer")
    results = {
        "approximation": approximate(Peak(), folder / "approximate_finished.defer"),
        "density": posterior.density,
        "posterior": posterior,
    }
    for name, result in results.items():
        result.save(folder / f"{name}.defer")
    expected = {name: figures(result) for name, result in results.items()}
    (folder / "figures.json").write_text(json.dumps(expected))


def resume(folder: Path) -> None:
    for name, expected in json.loads((folder / "figures.json").read_text()).items():
        result = defer.load(folder / f"{name}.defer")
        assert result.names == tuple(BOUNDS)
        assert_allclose(figures(result), expected, rtol=1e-6, atol=1e-9, err_msg=name)
    for fit in approximate, infer:
        for stop in *STOPS, "finished":
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(shutil.copy(folder / f"{fit.__name__}_{stop}.defer", scratch))
                n_saved, peak = defer.load(path).n_evals, Peak()
                result = fit(peak, path)
                # Nothing is evaluated again but the three points that recognise the function.
                assert n_saved >= STOPS[0] and peak.n_evals <= result.n_evals - n_saved + 3
                assert abs(defer.load(path).log_z - result.log_z) < 1e-12
            if isinstance(result, defer.Posterior):
                assert abs(result.log_z - LOG_Z) < 5 * result.log_z_err < 0.1
                assert_array_equal(result.blobs["side"], blobs_at(result.points)["side"])
            else:
                assert abs(result.log_z) < 0.02
    print(f"Opened and resumed the files of {folder.name}")


if __name__ == "__main__":
    warnings.simplefilter("error")
    for name in sys.argv[2:]:
        {"write": write, "resume": resume}[sys.argv[1]](Path(name))
