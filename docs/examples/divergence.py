"""How much do more data teach? The divergence between two posteriors of a decay curve."""

import numpy as np

import defer

BOUNDS = {"amplitude": (0, 5), "rate": (0, 3)}
TRUTH = {"amplitude": 2.0, "rate": 0.7}
NOISE = 0.25


def posterior(times: np.ndarray, counts: np.ndarray) -> defer.Approximation:
    def log_likelihood(points: np.ndarray) -> np.ndarray:
        amplitude, rate = points.T[:, :, None]
        return -0.5 * (((counts - amplitude * np.exp(-rate * times)) / NOISE) ** 2).sum(axis=1)

    # The prior is uniform on the box, so the posterior is the normalised likelihood.
    return defer.approximate(log_likelihood, BOUNDS, max_evals=20_000, vectorized=True, rng=0)


def main() -> None:
    rng = np.random.default_rng(0)
    times = rng.uniform(0, 4, 60)
    counts = rng.normal(TRUTH["amplitude"] * np.exp(-TRUTH["rate"] * times), NOISE)
    early, final = posterior(times[:10], counts[:10]), posterior(times, counts)
    print(f"the last 50 points bring {final.kl_divergence(early):.2f} nats")
    print(
        f"about the rate alone, {final.marginal('rate').kl_divergence(early.marginal('rate')):.2f}"
    )
    figure = defer.plot.corner({"10 points": early, "60 points": final}, truths=TRUTH)
    figure.savefig("divergence.png", dpi=130)


if __name__ == "__main__":
    main()
