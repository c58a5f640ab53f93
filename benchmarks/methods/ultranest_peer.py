"""UltraNest's reactive sampler at its defaults, vectorised."""

import logging

import numpy as np
import ultranest

from measure import Estimate, Target, afresh, from_draws

# With a handler in place, UltraNest adds none of its own and stays quiet.
logging.getLogger("ultranest").addHandler(logging.NullHandler())


@afresh
def run(target: Target, budget: int, seed: int) -> Estimate:
    """Run to the default tolerances or to the budget."""
    np.random.seed(seed)  # noqa: NPY002 (it draws from the global generator)
    sampler = ultranest.ReactiveNestedSampler(
        [f"x{axis}" for axis in range(target.n_dim)],
        lambda points: np.maximum(target(points), -1e100),  # it refuses -inf
        vectorized=True,
    )
    result = sampler.run(max_ncalls=budget, show_status=False, viz_callback=False)
    draws = result["weighted_samples"]
    return from_draws(
        result["logz"],
        draws["points"],
        draws["logw"] + draws["logl"],
        draws["logl"],
        log_z_err=float(result["logzerr"]),
        status="converged" if target.n_evals < budget else "budget",
    )
