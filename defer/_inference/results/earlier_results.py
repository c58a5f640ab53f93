"""What it costs that a part of the prior is only a fit to an earlier result."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._basics.typing import Floats
from ..._basics.weights import effective_size, normalised
from ..._density.fitting import shuffled_picks
from ..._density.model import Model
from ..priors.base import Earlier
from .contents import Findings

N_DRAWS = 2000
MOST_SHARE_BEYOND = 0.2
LEAST_WITNESSES = 30  # of the earlier draws, to tell the fit's error in a region by
ASSUMED_SPREAD = 0.2  # of a fit's log errors, where they could not be measured


class Doubts(NamedTuple):
    faults: list[str]
    error: float  # in log Z

    def remark(self, own_error: float) -> str | None:
        if self.error <= own_error:
            return None
        return (
            f"The error bar includes {self.error:.1g} for the earlier result that is the prior; "
            "only a longer earlier run can lower that."
        )


def doubts_of_prior(found: Findings, earlier: Sequence[Earlier]) -> Doubts:
    faults, errors = [], []
    for columns, model in earlier:
        rows = found.points[shuffled_picks(found.log_weights, N_DRAWS)][:, columns]
        if model.source.fault:
            faults.append(f"the prior is an earlier result that is in doubt: {model.source.fault}")
        if (share := model.judged_logpdf(rows)[1].mean()) > MOST_SHARE_BEYOND:
            faults.append(
                f"{share:.0%} of the posterior lies where the earlier result that is its prior had "
                "few draws, so the evidence rests on an extrapolation. The data may be in "
                "tension: run both likelihoods together, under the first prior."
            )
        errors.append(local_error(model, rows))
    return Doubts(faults, math.hypot(*errors))


def local_error(model: Model, rows: Floats) -> float:
    """The fit's mean error over the new posterior, from the earlier draws that lie in that.

    Where few do, its errors do not average out, and their spread counts too.
    """
    witnesses, residuals = model.source.points, model.source.residuals
    if len(witnesses) < LEAST_WITNESSES:
        witnesses = model.drawn(np.random.default_rng(0).random((model.family.n_dim + 1, N_DRAWS)))
        residuals = np.full(N_DRAWS, math.nan)
    new, old = (
        np.nan_to_num(model.family.forward(model.images(each)[0])[0]).clip(-40, 40)
        for each in (rows, witnesses)
    )
    # In z the prior is a standard normal, and a normal stands in for the new posterior.
    offsets = old - new.mean(axis=1, keepdims=True)
    cov = np.atleast_2d(np.cov(new)) + 1e-12 * np.eye(len(new))
    log_weights = 0.5 * (old * old - offsets * np.linalg.solve(cov, offsets)).sum(axis=0)
    n_within = effective_size(log_weights)
    if not np.isfinite(residuals).all():
        return ASSUMED_SPREAD / math.sqrt(n_within)
    while effective_size(log_weights) < min(LEAST_WITNESSES, len(witnesses) / 2):
        log_weights = 0.7 * log_weights
    mean = (weights := normalised(log_weights)) @ residuals
    return math.sqrt(mean**2 + weights @ np.square(residuals - mean) / n_within)
