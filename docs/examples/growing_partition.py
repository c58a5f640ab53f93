"""Watch the partition grow on a 2-D density: a ring, and a narrow peak beside it."""

import matplotlib.pyplot as plt
import numpy as np

import defer


def log_density(points: np.ndarray) -> np.ndarray:
    x, y = points.T
    ring = -0.5 * ((np.hypot(x + 0.6, y + 0.4) - 1.7) / 0.12) ** 2 + 0.8 * y
    peak = -0.5 * ((x - 2.1) ** 2 + (y - 2.0) ** 2 - 1.2 * (x - 2.1) * (y - 2.0)) / 0.1**2 + 2
    return np.logaddexp(ring, peak)


def main() -> None:
    sampler = defer.Sampler({"x": (-3, 3), "y": (-3, 3)}, rng=0)
    figure, panels = plt.subplots(1, 3, figsize=(10, 3.7), sharey=True, layout="constrained")
    for panel, n_evals in zip(panels, (100, 600, 3000), strict=True):
        approx = sampler.run(log_density, max_evals=n_evals, vectorized=True)
        defer.plot.cells(approx, ax=panel, colorbar=False)
        panel.set(title=f"{n_evals:,} evaluations", aspect="equal")
        panel.label_outer()
        print(f"{n_evals:5} evaluations: log Z = {approx.log_z:.3f}")
    figure.savefig("growing_partition.png", dpi=130)


if __name__ == "__main__":
    main()
