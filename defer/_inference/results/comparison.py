"""Models of the same data: their odds, and the average over them."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._basics.checks import as_number_above
from ..._basics.tables import Table, format_share, format_to_scale
from ..._basics.typing import Floats
from ..._basics.warnings import ReliabilityWarning, warn
from ..._basics.weights import log_sum, normalised
from .contents import Findings
from .messages import message_of
from .pooling import findings_of, inherited_faults, on_columns, pooled
from .posterior import Posterior

HEADER = "model", "log_z", "log_z_err", "log_bayes_factor", "error", "probability", "reliable"


def compare(models: Mapping[str, Posterior], *, odds: Mapping[str, float] | None = None) -> Table:
    """A table of each model's evidence, Bayes factor and probability, in the order given.

    `log_bayes_factor` is against the highest evidence, and `error` is its standard error. If a run
    is flagged, so is the table, with a `ReliabilityWarning`.

    Args:
        models: Runs on the same data, by name. Their likelihoods must keep the same constants.
        odds: The models' prior probabilities, on any scale. By default they are equal.
    """
    runs, log_priors = as_models(models, odds, "compare")
    best, rows, values = max(runs, key=lambda name: runs[name].log_z), [], []
    for (name, found), probability in zip(
        runs.items(), probabilities(runs, log_priors), strict=True
    ):
        log_factor = found.log_z - runs[best].log_z
        error = 0.0 if name == best else math.hypot(found.log_z_err, runs[best].log_z_err)
        pairs = (found.log_z, found.log_z_err), (log_factor, error)
        shown = [format_to_scale(each, pair[1], digits=2) for pair in pairs for each in pair]
        rows.append([name, *shown, f"{probability:#.3g}", "yes" if found.reliable else "NO"])
        values.append([name, *pairs[0], *pairs[1], probability, found.reliable])
    caption = f"Models against {best!r}, at {'equal' if odds is None else 'the given'} prior odds"
    if faults := inherited_faults(runs):
        warn(message := message_of(faults, []), ReliabilityWarning)
        caption += f"\nNOT RELIABLE: {message}"
    return Table(caption, HEADER, rows, (), values, not faults)


def average(
    models: Mapping[str, Posterior], *, odds: Mapping[str, float] | None = None
) -> Posterior:
    """The posterior of the parameters and blobs that all models have, with each at its probability.

    Its evidence is the mean of theirs, at the prior odds. A parameter that a model fixes keeps
    that value there. The arguments are those of `compare`.
    """
    runs, log_priors = as_models(models, odds, "average")
    all_names = [found.names or () for found in runs.values()]
    shared = [name for name in all_names[0] if all(name in names for names in all_names)]
    if not shared:
        raise ValueError(
            "an average needs a parameter's name that all models share, but they have "
            f"{all_names!r:.500}. Name them in the priors, or add one with derive."
        )
    parts = [
        on_columns(found, [names.index(name) for name in shared])
        for found, names in zip(runs.values(), all_names, strict=True)
    ]
    # With the other parameters gone, the prior's density at a draw no longer tells the posterior's.
    whole = pooled([replace(part, log_prior=None) for part in parts], log_priors)
    is_derived = np.all([part.flags("derived") for part in parts], axis=0)
    shares = zip(runs, map(format_share, probabilities(runs, log_priors)), strict=True)
    remark = f"It is the average of {', '.join(f'{name!r} at {share}' for name, share in shares)}."
    faults = inherited_faults(runs)
    return Posterior._with_any_warning(
        replace(
            whole,
            reliable=not faults,
            message=message_of(faults, [remark]),
            smallest_basin=max(part.smallest_basin for part in parts),
            derived=None if is_derived.all() else is_derived,
            ordered=None,
            approximation=None,
            has_cube=False,
            cube_names=None,
            cube_draws=None,
            cube_scores=None,
            cube_weights=None,
            cube_images=None,
        )
    )


def as_models(models: object, odds: object, caller: str) -> tuple[dict[str, Findings], Floats]:
    """The runs, and the logs of their prior probabilities."""
    if not (isinstance(models, Mapping) and all(isinstance(name, str) for name in models)):
        raise TypeError(
            f"{caller} takes a dict from each model's name to its result, but got {models!r:.200}"
        )
    runs = findings_of(models, caller)
    if not any(found.log_z > -math.inf for found in runs.values()):
        raise ValueError(f"{caller} needs a model that has mass, but got {list(runs)!r:.200}")
    odds = dict.fromkeys(runs, 1) if odds is None else odds
    if not isinstance(odds, Mapping) or odds.keys() != runs.keys():
        raise ValueError(
            f"odds must give a number for each of {list(runs)!r:.200}, but got {odds!r:.200}"
        )
    logs = np.log([as_number_above(f"the odds of {name!r}", odds[name], 0) for name in runs])
    return runs, logs - log_sum(logs)


@np.errstate(under="ignore")
def probabilities(runs: Mapping[str, Findings], log_priors: Floats) -> list[float]:
    return list(normalised(log_priors + [found.log_z for found in runs.values()]).tolist())
