"""Whether two data sets agree, by the statistics of Handley and Lemos (2019)."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._basics.tables import Table, format_to_scale
from ..._basics.warnings import ReliabilityWarning, warn
from .contents import Findings
from .information import Moments, check_prior_is_apart, moments_of
from .messages import message_of
from .pooling import findings_of, have_same_range, inherited_faults
from .posterior import Posterior

# A mean of the joint log likelihood this far above the sum of the two best is no product of them.
MOST_EXCESS = 1.0
LEAST_DIMENSIONALITY = 0.1  # or twice its error; below that, the p-value has no meaning


@dataclass(frozen=True, repr=False)
class Tension:
    """What `tension` gives. Each `_err` is a standard error.

    Attributes:
        log_r: log Z of both, less that of each. Below 0 is tension, but wider priors raise it.
        suspiciousness: `log_r` with the priors' volume taken out.
        dimensionality: The number of parameters that both data sets constrain.
        p_value: The chance of so low a suspiciousness, if the posteriors are roughly normal.
        sigma: The distance from a normal's mean that has that two-sided p-value.
        reliable: Whether all three runs are, and they fit together. If not, `message` says why.
    """

    log_r: float
    log_r_err: float
    suspiciousness: float
    suspiciousness_err: float
    dimensionality: float
    dimensionality_err: float
    p_value: float
    p_value_err: float
    sigma: float
    sigma_err: float
    reliable: bool
    message: str

    def summary(self) -> Table:
        """A table of each statistic and its error."""
        names = "log_r", "suspiciousness", "dimensionality", "p_value", "sigma"
        values: list[list[Any]] = [
            [name, getattr(self, name), getattr(self, f"{name}_err")] for name in names
        ]
        rows = [
            [name, *(format_to_scale(each, error, digits=2) for each in (value, error))]
            for name, value, error in values
        ]
        caption = "Tension" if self.reliable else f"Tension\nNOT RELIABLE: {self.message}"
        return Table(caption, ["statistic", "value", "error"], rows, (), values, self.reliable)

    def __repr__(self) -> str:
        return self.summary().text()

    def _repr_html_(self) -> str:
        return self.summary().html()


def tension(a: Posterior, b: Posterior, joint: Posterior) -> Tension:
    """How far two independent data sets disagree under one model.

    Args:
        a: The run with the first likelihood. It may have parameters that `b` lacks.
        b: The run with the second, under the same prior for the parameters that they share.
        joint: The run with the sum of the two log likelihoods, under those priors.
    """
    runs = findings_of({"a": a, "b": b, "joint": joint}, "tension")
    for name, found in runs.items():
        if not len(found.points):
            raise ValueError(f"{name!r} has no mass: {found.message}")
        check_prior_is_apart(found, "a tension")
    of_a, of_b, of_both = map(moments_of, runs.values())
    with np.errstate(all="ignore"):
        change = Moments(
            of_both.values - of_a.values - of_b.values, of_both.cov + of_a.cov + of_b.cov
        )
    log_r, log_s, d = change.combined(1, 0, 0), change.combined(0, 1, 0), change.combined(0, 0, -1)

    faults = [*inherited_faults(runs), *prior_faults(runs)]
    highest = sum(runs[name].best().log_likelihood[0] for name in ("a", "b"))
    if of_both.values[1] > highest + MOST_EXCESS:
        faults.append(
            "the log likelihood of 'joint' is higher than those of 'a' and 'b' can add up to. Keep "
            "the same constants in all three, and give the joint run last."
        )
    p_value = p_value_err = sigma = sigma_err = math.nan
    if d.value > max(LEAST_DIMENSIONALITY, 2 * d.error if d.error < math.inf else 0):
        p_value, sigma = significance(log_s.value, d.value)
        # Across one error in each, since a tail's probability is far from linear.
        steps = log_s.error, min(d.error, d.value / 2)
        by_s, by_d = (
            np.subtract(
                significance(log_s.value + ds, d.value - dd),
                significance(log_s.value - ds, d.value + dd),
            )
            / (2 * (ds + dd) or 1)
            for ds, dd in np.diag(np.nan_to_num(steps, posinf=1)).tolist()
        )
        p_value_err, sigma_err = (
            change.combined(0, *slopes).error for slopes in zip(by_s, by_d, strict=True)
        )
    else:
        faults.append(
            f"the shared dimensionality is {d.value:.2g} +/- {d.error:.1g}, which gives no "
            "p-value: the data sets constrain nothing in common, or are far from normal."
        )
    message = message_of(faults, [])
    if faults:
        warn(message, ReliabilityWarning)
    return Tension(*log_r, *log_s, *d, p_value, p_value_err, sigma, sigma_err, not faults, message)


def prior_faults(runs: dict[str, Findings]) -> list[str]:
    """As far as names and ranges can show that the priors differ."""
    joint = runs["joint"]
    for label in "a", "b":
        found = runs[label]
        if found.names is None or joint.names is None:
            continue
        for column in np.flatnonzero(~found.flags("derived")).tolist():
            name, own = found.names[column], found.support[column]
            if name not in joint.names:
                if own[0] < own[1]:
                    return [f"'joint' lacks the parameter {name!r} of {label!r}."]
            elif not have_same_range(own, joint.support[joint.names.index(name)]):
                return [f"{name!r} has another prior range in {label!r} than in 'joint'."]
    return []


def significance(suspiciousness: float, dimensionality: float) -> tuple[float, float]:
    """The p-value and the sigma. d - 2 log S follows a chi-square of d degrees of freedom."""
    from scipy.special import gammaincc, ndtri_exp

    shape, x = dimensionality / 2, max(dimensionality / 2 - suspiciousness, 0)
    if (p_value := float(gammaincc(shape, x))) > 1e-290:
        log_p = math.log(p_value)
    else:  # the tail's leading terms
        log_p = (shape - 1) * math.log(x) - x - math.lgamma(shape) - math.log1p((1 - shape) / x)
    return p_value, abs(float(ndtri_exp(log_p - math.log(2))))
