"""`infer` for a study, which records the flag and has no use for the warning."""

import warnings
from typing import Any

import defer
from problems import LogDensity


def quiet_infer(log_likelihood: LogDensity, prior: Any, **options: Any) -> defer.Posterior:
    """Run without the warning and the progress bar."""
    with warnings.catch_warnings(action="ignore", category=defer.ReliabilityWarning):
        return defer.infer(log_likelihood, prior, progress=False, **options)
