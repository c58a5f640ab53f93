"""The best of all a run's evaluations. In many dimensions, no draw comes near the top."""

from dataclasses import replace

import numpy as np

from ..priors.prior import Prior, box_parameters
from ..run.data import RunData
from ..run.ledger import joined
from ..saving.writing import grouped
from .contents import Findings
from .evaluations import Evaluations


def with_peaks(found: Findings, data: RunData, prior: Prior | None) -> Findings:
    if not len(found.points):
        return found
    facts, tops = data.settings.prior, [found.draws.best()]
    for group in grouped(data.batches, data):
        whole = joined(group)
        rows = np.flatnonzero(whole.log_likelihoods > -np.inf)
        if not len(rows):
            continue
        if facts.is_box or found.log_prior is None:  # the likelihood alone decides
            rows = rows[[whole.log_likelihoods[rows].argmax()]]
        whole = whole.take(rows)
        points = box_parameters(facts.support, whole.z) if facts.is_box else whole.parameters
        assert points is not None
        log_prior = whole.log_priors if prior is None else prior.log_density(points)
        if facts.is_box and found.log_prior is not None:
            log_prior = found.log_prior[:1]
        elif log_prior is None and found.log_prior is not None:
            log_prior = np.full(len(points), -np.inf)
        tops.append(Evaluations(points, whole.log_likelihoods, log_prior, whole.blobs).best())
    return replace(found, peaks=Evaluations.joined(tops).best())
