"""How each family is fitted to a fixed set of draws. The work depends on the draws alone, never on
a clock, so the same draws give the same density."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .._basics.typing import Floats
from .._basics.weights import capped
from .._families.autoregressive import Autoregressive
from .._families.base import Family
from .._families.flow import Flow
from .._families.mixture import NormalMixture
from .._families.weighted_sum import WeightedSum
from . import autoregressive_training, flow_training
from .contest import Contest, Entry, View
from .draws import Draws
from .flow_starts import rescaling, whitenings
from .mixture import ever_larger, modes_of, normals_around

MOST_BYTES = 750_000  # of a family, in a file
# Of a mixture: enough to tell the modes apart, and the most unless there are more modes than that.
FIRST_COMPONENTS, MOST_COMPONENTS, EM_STEPS = 4, 64, 24
COMPONENTS_TIMES_DIM = 240  # beyond this, doubling takes long and gains little
MOST_FLOWS, LEAST_DRAWS_PER_DIM = 8, 30
MOST_BLOCKS = 24  # of all flows together, which keeps the density at a point within a millisecond
# Flows' starts race for a few steps. The winner then gains a block in each of some longer rounds.
HEAT_STEPS, ROUND_STEPS, N_ROUNDS = 250, 1000, 4
# Beyond this many dimensions a step is so dear that the rounds are fewer and shorter.
CHEAP_DIM = 20
ANCHORING = 0.4
# Values count by this power of the weights, and none for more than one in this share of the draws.
TAIL_POWER, SPREAD_SHARE = 0.4, 0.3
# In nats. The network is for many modes, where all other fits stay worse than this.
FAIR_MISFIT = 0.02
LEAST_ROUND_GAIN = 0.004


def best_fit(
    views: Sequence[View],
    labels: NDArray[np.intp],
    limits: Floats,
    least_loss: float,
    rng: np.random.Generator,
) -> Entry:
    """`labels` are those of the training draws' modes, as far as known.

    `limits` are those of the discrete axes, which only a mixture can hold.
    """
    contest = Contest(views, least_loss)
    if views[0].training.n_dim == 1 and not len(limits):
        # One axis's map may be all the fit that it needs, and has the least noise at an edge.
        for view in range(len(views)):
            contest.enter(view, NormalMixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1))))
    mixtures = [Growth(contest, view, labels, limits) for view in range(len(views))]
    for growth in mixtures:
        growth.grow(FIRST_COMPONENTS)
        growth.part_modes()
    if not len(limits):
        fit_flows(contest, [growth.latest for growth in mixtures], rng)
    for growth in sorted(mixtures, key=lambda growth: min(growth.losses)):
        growth.grow(COMPONENTS_TIMES_DIM // views[0].training.n_dim)
    if not len(limits) and contest.misfit > FAIR_MISFIT and mixtures[0].n_modes > MOST_FLOWS:
        fit_network(contest, contest.best.view, rng)
    return contest.best


class Growth:
    """A mixture that can be grown further."""

    def __init__(
        self, contest: Contest, view: int, labels: NDArray[np.intp], limits: Floats
    ) -> None:
        draws = contest.views[view].training
        n_affordable = MOST_BYTES // (4 * (draws.n_dim + 1) * (draws.n_dim + 2))
        ranks = np.argsort(np.argsort(-np.bincount(labels, draws.weights), kind="stable"))
        start = normals_around(draws, np.minimum(ranks[labels], n_affordable - 1))
        n_most = min(max(MOST_COMPONENTS, 2 * len(start.weights)), n_affordable)
        self._mixtures = ever_larger(replace(start, limits=limits), draws, n_most, EM_STEPS)
        self._contest, self._view = contest, view
        self.latest = next(self._mixtures)
        self.losses = [contest.enter(view, self.latest)]

    @property
    def n_modes(self) -> int:
        return int(modes_of(self.latest, self._contest.views[self._view].training).max()) + 1

    def grow(self, n_wanted: int) -> None:
        while len(self.latest.weights) < n_wanted and self._contest.is_worth_going_on(self.losses):
            if not self._double():
                return

    def part_modes(self) -> None:
        """Go on while most components are modes of their own, since each may still hold several."""
        while 2 * self.n_modes > len(self.latest.weights) and not self._contest.is_settled:
            if not self._double():
                return

    def _double(self) -> bool:
        if (larger := next(self._mixtures, None)) is None:
            return False
        self.latest = larger
        self.losses.append(self._contest.enter(self._view, larger))
        return True


def fit_flows(contest: Contest, mixtures: list[NormalMixture], rng: np.random.Generator) -> None:
    """One for each heavy mode of a view's mixture. The other modes keep their normals."""
    heats = []
    with contextlib.suppress(np.linalg.LinAlgError):
        for view, mixture in enumerate(mixtures):
            if contest.is_settled or not (flows := Flows(contest.views[view], mixture, rng)).parts:
                continue
            heats.append((contest.enter(view, flows.whole()), view, flows))
        if not heats:
            return
        loss, view, flows = min(heats, key=lambda heat: heat[0])
        losses = [loss]
        for number in range(N_ROUNDS - (mixtures[0].n_dim > CHEAP_DIM)):
            # A fit may match every value, and still be leaking mass that another round would save.
            is_gaining = number > 0 and losses[-2] - losses[-1] > LEAST_ROUND_GAIN
            if is_gaining or (number < 2 and not contest.is_settled):
                flows.train(deepens=number > 0)
                losses.append(contest.enter(view, flows.whole()))
            else:
                return


class Flows:
    def __init__(self, view: View, mixture: NormalMixture, rng: np.random.Generator) -> None:
        self._rng, n_dim = rng, mixture.n_dim
        self._n_units = 24 + 2 * n_dim
        modes = modes_of(mixture, view.training)
        shares = [mixture.responsibilities(draws.points)[1] for draws in view[:2]]
        masses = np.bincount(modes, shares[0] @ view.training.weights)
        block_bytes = 4 * (3 * n_dim + 1) * (1 + n_dim + self._n_units)
        self._most_blocks = min(MOST_BYTES // block_bytes, MOST_BLOCKS)
        self.parts: list[Flow] = []
        self._draws: list[list[Draws]] = []
        is_left, self._masses = np.ones(len(modes), bool), []
        for mode in np.argsort(-masses, kind="stable")[: min(MOST_FLOWS, self._most_blocks)]:
            own = [
                draws.times(np.log(each[modes == mode].sum(axis=0)))
                for draws, each in zip(view[:2], shares, strict=True)
            ]
            if own[0].n_eff > LEAST_DRAWS_PER_DIM * n_dim and len(own[1]):
                self._draws.append(own)
                self._masses.append(masses[mode])
                is_left[modes == mode] = False
        self._rest: list[Family] = []
        if is_left.any():
            weights = mixture.weights[is_left]
            components = mixture.means[is_left], mixture.scales[is_left]
            self._rest = [NormalMixture(weights / weights.sum(), *components)]
            self._masses.append(weights.sum())
        # Several flows share the time of about two.
        self._effort = min(1, 2 / max(len(self._draws), 1))
        self.parts = [self._best_start(*own) for own in self._draws]

    def whole(self) -> Family:
        parts, masses = (*self.parts, *self._rest), np.array(self._masses)
        return WeightedSum(masses / masses.sum(), parts) if len(parts) > 1 else parts[0]

    def train(self, deepens: bool) -> None:
        n_dim = self.parts[0].n_dim
        deepens &= sum(len(flow.blocks) + 1 for flow in self.parts) <= self._most_blocks
        n_steps = ROUND_STEPS * self._effort * max(min(CHEAP_DIM / n_dim, 1), 0.3)
        for number, (training, held_out) in enumerate(self._draws):
            flow = self.parts[number]
            better = self._trained(flow, training, n_steps, deepens)
            self.parts[number] = min(flow, better, key=held_out.loss)

    def _best_start(self, training: Draws, held_out: Draws) -> Flow:
        starts = whitenings(training.points, training.weights)[: training.n_dim]
        if training.n_dim > 3 and 3 * len(self._draws) <= self._most_blocks:
            starts.append(rescaling(starts[0], self._rng))
        n_steps = HEAT_STEPS * max(self._effort, 0.5)
        return min((self._trained(s, training, n_steps, True) for s in starts), key=held_out.loss)

    def _trained(self, flow: Flow, draws: Draws, n_steps: float, deepens: bool) -> Flow:
        weights = draws.weights
        if draws.values is not None:
            weights = capped(TAIL_POWER * draws.log_weights, SPREAD_SHARE * len(draws))
        training = flow_training.TrainingSet(draws.points, draws.values, weights, draws.weights)
        start = flow.deepened(self._n_units, self._rng) if deepens else flow
        return flow_training.trained(start, training, int(n_steps), ANCHORING, self._rng)


def fit_network(contest: Contest, view: int, rng: np.random.Generator) -> None:
    losses: list[float] = []
    with contextlib.suppress(np.linalg.LinAlgError):
        for network in networks(contest.views[view].training, rng):
            losses.append(contest.enter(view, network))
            # It shows most of its worth at once, so one that is well behind never catches up.
            if losses[-1] > contest.best.loss + 0.2 * (len(losses) == 1):
                return


def networks(draws: Draws, rng: np.random.Generator) -> Iterator[Autoregressive]:
    network = Autoregressive.broad(draws.n_dim, 1.0, rng)
    if 4 * (network.output.size + sum(layer.size for layer in network.hidden)) > MOST_BYTES:
        return
    values = draws.log_weights if draws.values is None else draws.values
    log_weights = np.log(draws.weights * len(draws) + 1e-300)
    for n_steps in 300, 600, 900:
        shape = int(n_steps * min(10 / draws.n_dim, 1)), 256
        # The trainer compares the network with the proposal, so both must be normalised.
        misses = draws.misses(network.log_density(draws.points))
        log_z = draws.weights @ misses - min(draws.misfit(values - misses), 1)
        by_likelihood = draws.values is None or n_steps == 300
        densities = values - log_z, values - log_z - log_weights
        network = autoregressive_training.trained(
            network, draws.points, *densities, shape, rng, by_likelihood=by_likelihood
        )
        yield network
