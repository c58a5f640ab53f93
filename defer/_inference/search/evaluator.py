"""Asking for values within the search's allowance."""

import numpy as np

from ..._basics.typing import Floats
from ..run.requests import Asking, Context, Request
from .transform import SearchTransform

LEAST_TURNS = 10


class Evaluator:
    """Callers see to it that `n_left` covers what they ask for."""

    def __init__(self, context: Context, transform: SearchTransform, n_allowed: int) -> None:
        self.transform = transform
        self.rng, self.n_dim = context.rng, context.n_dim
        # Idle workers are better than a search that has few turns.
        self.batch_size = min(context.settings.batch_size, n_allowed // LEAST_TURNS + 1)
        self.n_allowed = self.n_left = n_allowed
        self.step = "search"  # labels the batches

    def asked(self, request: Request) -> Asking[Floats]:
        self.n_left -= request.z.shape[1]
        return (yield request) if request.z.size else np.empty(0)

    def values(self, z: Floats, *, goes_far: bool = False) -> Asking[Floats]:
        """The log likelihoods at points `(..., D)`."""
        columns = np.ascontiguousarray(z.reshape(-1, self.n_dim).T)
        values = yield from self.asked(Request(self.step, columns, goes_far=goes_far))
        return values.reshape(z.shape[:-1])

    def about_one(self, *shape: int) -> Floats:
        """Factors for lengths, so that a run which has lost its cache repeats no point."""
        return self.rng.uniform(0.98, 1.02, shape)
