"""vegas as its tutorial advises: iterations that only adapt, then iterations that measure."""

import numpy as np
import vegas

from measure import Estimate, Target, afresh


@afresh
def run(target: Target, budget: int, seed: int) -> Estimate:
    """Adapt on 30% of the budget and discard it; average ten iterations over the rest."""
    integrand = vegas.lbatchintegrand(lambda points: np.exp(target(points)))
    generator = np.random.default_rng(seed).random
    integrator = vegas.Integrator([(0, 1)] * target.n_dim, ran_array_generator=generator)
    integrator(integrand, nitn=10, neval=int(0.03 * budget))
    mass = integrator(integrand, nitn=10, neval=int(0.07 * budget))
    if mass.mean <= 0:
        return Estimate(-np.inf)
    return Estimate(float(np.log(mass.mean)), mass.sdev / mass.mean)
