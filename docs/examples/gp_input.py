"""Which input to a Gaussian process gave an output that is itself uncertain?

With a uniform prior on the input x, and a belief q(y) about the output,

    p(x) is proportional to the integral of p(y | x, s) q(y) p(s | data) over y and s,

where s is the log of the kernel's length scale. `marginalize` integrates anew at each x.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import stats

import defer

INPUTS = np.array([-3.6, -2.9, -2.0, -1.3, -0.4, 0.3, 1.2, 2.1, 2.7, 3.7])
OUTPUTS = np.sin(1.4 * INPUTS) + 0.15 * INPUTS
NOISE = 0.05
BELIEF = stats.norm(0.7, 0.08)
BOUNDS = {"x": (-4, 4), "y": (0.2, 1.2), "log_length": (-1, 1)}


def predict(x: np.ndarray, log_length: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and standard deviation of the output at each x, and the data's log likelihood."""
    # The inner runs all cut the same box, so they share few length scales.
    log_lengths, which = np.unique(log_length, return_inverse=True)
    gaps = (INPUTS[:, None] - INPUTS) / np.exp(log_lengths)[:, None, None]
    gram = np.exp(-0.5 * gaps**2) + NOISE**2 * np.eye(len(INPUTS))
    inverse = np.linalg.inv(gram)
    log_likelihood = -0.5 * (inverse @ OUTPUTS @ OUTPUTS + np.linalg.slogdet(gram)[1])

    cross = np.exp(-0.5 * ((x[:, None] - INPUTS) / np.exp(log_length)[:, None]) ** 2)
    weights = np.einsum("nij,nj->ni", inverse[which], cross)
    variance = 1 + NOISE**2 - (weights * cross).sum(axis=1)
    return weights @ OUTPUTS, np.sqrt(variance), log_likelihood[which]


def log_density(points: np.ndarray) -> np.ndarray:
    x, y, log_length = points.T
    mean, std, log_likelihood = predict(x, log_length)
    return stats.norm.logpdf(y, mean, std) + BELIEF.logpdf(y) + log_likelihood


def main() -> None:
    inputs = defer.marginalize(
        log_density, BOUNDS, "x", outer_evals=200, inner_evals=200, vectorized=True, rng=0
    )
    print(f"P(x > 0) = {inputs.probability({'x': (0, np.inf)}):.3f}")

    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(6.5, 4.8), layout="constrained")
    lengths = defer.approximate(
        lambda s: predict(np.zeros(len(s)), s[:, 0])[2],
        BOUNDS["log_length"],
        max_evals=200,
        vectorized=True,
    )
    x = np.linspace(*BOUNDS["x"], 300)
    for log_length in lengths.sample(20, rng=0):
        mean, std, _ = predict(x, log_length.repeat(len(x)))
        above.fill_between(x, mean - 2 * std, mean + 2 * std, color="C0", alpha=0.03, linewidth=0)
    above.axhspan(*BELIEF.interval(0.95), color="C1", alpha=0.3, linewidth=0, label="the output")
    above.plot(INPUTS, OUTPUTS, "k.", label="data")
    above.set_ylabel("y")
    above.legend(frameon=False, loc="lower right")
    defer.plot.cells(inputs, ax=below)
    figure.savefig("gp_input.png", dpi=130)


if __name__ == "__main__":
    main()
