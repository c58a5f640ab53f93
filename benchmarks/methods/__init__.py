"""Every method under comparison, behind one interface. A package is imported only when it runs."""

import importlib
from dataclasses import dataclass
from importlib import metadata

from measure import Runner


@dataclass(frozen=True)
class Method:
    """Where a method's runner lives, what it needs, and how much of it the suite can afford."""

    location: str  # "module.runner" in this package
    distribution: str
    n_seeds: int = 1
    cpu_limit: float = 60  # seconds, for all the budgets of one problem and seed together
    stops_itself: bool = False  # it has a stopping rule, which it is also allowed to reach

    @property
    def version(self) -> str | None:
        """The installed version, or None."""
        try:
            return metadata.version(self.distribution)
        except metadata.PackageNotFoundError:
            return None

    def load(self) -> Runner:
        """Import the runner, and its package with it, before any clock starts."""
        module, name = self.location.split(".")
        runner: Runner = getattr(importlib.import_module(f"methods.{module}"), name)
        return runner


METHODS = {
    "infer": Method("ours.infer", "defer-density", n_seeds=5),
    "approximate": Method("ours.approximate", "defer-density", n_seeds=5),
    "nautilus": Method("nautilus_peer.run", "nautilus-sampler"),
    "dynesty-static": Method("dynesty_peer.static", "dynesty", cpu_limit=120, stops_itself=True),
    "dynesty-evidence": Method("dynesty_peer.evidence_mode", "dynesty", cpu_limit=120),
    "dynesty-posterior": Method("dynesty_peer.posterior_mode", "dynesty", cpu_limit=120),
    "ultranest": Method("ultranest_peer.run", "ultranest"),
    "deference": Method("deference_peer.default", "deference", cpu_limit=150),
    "deference-explore": Method("deference_peer.exploring", "deference", cpu_limit=150),
    "grid": Method("baselines.grid", "numpy", n_seeds=10),
    "rejection": Method("baselines.rejection", "numpy", n_seeds=10),
    "ptmcmc": Method("ptmcmc_peer.run", "ptmcmcsampler"),
    "zeus": Method("zeus_peer.run", "zeus-mcmc"),
}
