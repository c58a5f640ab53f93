"""A first fit from the draws of an earlier posterior, at no evaluations."""

import numpy as np

from ..._basics.typing import Flags
from ..._learning.draws import Draws
from ..._learning.mixture import Match, ever_larger, normals_around
from ..settings import WarmStart
from .choosing_axes import likeliest_axes
from .cube import CubeTransform
from .laplace import max_components
from .parts import Fit, Part

EM_STEPS = 12


def warm_fit(warm: WarmStart, is_unbounded: Flags) -> Fit:
    """The mixture that Akaike's criterion prefers."""

    def draws_in(transform: CubeTransform) -> Draws:
        coordinates, log_prior = transform.forward(warm.z)
        values = warm.values + log_prior if np.isfinite(warm.values).all() else None
        return Draws(coordinates, warm.log_weights, values)

    transform, labels = CubeTransform(is_unbounded), np.zeros(len(warm.values), np.intp)
    draws = draws_in(transform := likeliest_axes(transform, warm.z, draws_in(transform), labels))
    n_each = (draws.n_dim + 1) * (draws.n_dim + 2) / 2
    n_most = int(min(max_components(draws.n_dim), draws.n_eff / (2 * n_each)))
    mixtures, losses = [], []
    for mixture in ever_larger(normals_around(draws, labels), draws, n_most, EM_STEPS):
        match = Match(mixture, draws)
        price = min(0.05 + 2 * match.misfit, 1) * n_each / draws.n_eff
        mixtures.append(mixture)
        losses.append(match.loss(0) + price * len(mixture.weights))
        if match.misfit < 0.02 or np.argmin(losses) < len(losses) - 2:
            break
    return (Part(transform, mixtures[np.argmin(losses)]),)
