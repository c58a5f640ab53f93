"""What was learnt of one mode serves those that are like it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from defer._families.flow import Flow
from defer._inference.fit.contest import Contest, learnt, with_modes
from defer._inference.fit.copying import copies
from defer._inference.fit.entrants import Aim
from defer._inference.fit.folding import Folding
from defer._inference.fit.laplace import KnownModes, Laplace
from defer._inference.fit.parts import normalised_fit
from rounds import modes_at, new_context, normals, play

pytestmark = pytest.mark.usefixtures("quiet_numpy")

SD = 0.01


def flow_at(centre, sd=SD):
    part = normals([centre], sd)
    return replace(part, family=Flow(part.family.means[0], np.eye(2) / sd, ()))


def known(centres, sds, masses, is_open=False):
    """Laplace's approximations, in the coordinates of the fits."""
    sds, no = np.array(sds), np.zeros(2, bool)
    values, scales = np.log(masses / (2 * np.pi * sds**2)), sds[:, None, None] * np.eye(2)
    return KnownModes(
        Laplace(np.array(centres) - 0.5, values, scales), Folding.none(2), no | is_open, no
    )


def test_a_copy_is_the_same_density_at_a_like_mode_and_an_unlike_one_gets_none():
    modes = known([[0.2, 0.3], [0.7, 0.9], [0.5, 0.5]], [SD, SD, 5 * SD], [1, 0.25, 0.5])
    (copy,) = copies((flow_at([0.2, 0.3]),), 0.0, modes)
    points = [0.7, 0.9] + SD * np.random.default_rng(0).standard_normal((20, 2))
    expected = stats.norm.logpdf(points, [0.7, 0.9], SD).sum(axis=1)
    assert copy.log_density(special.ndtri(points.T)) == pytest.approx(expected)
    assert copy.weight == pytest.approx(0.25)
    assert not copies(normalised_fit([flow_at([0.2, 0.3]), copy]), np.log(1.25), modes)


def test_a_part_that_spans_two_modes_is_not_copied():
    modes = known([[0.2, 0.3], [0.22, 0.3], [0.7, 0.9]], [SD] * 3, [1, 1, 1])
    assert not copies((flow_at([0.21, 0.3], 2 * SD),), np.log(2), modes)


def test_a_mode_far_out_on_an_open_axis_is_like_no_other():
    modes = known([[16.0, 0.5], [0.5, 0.5]], [SD, SD], [1, 0.5], is_open=True)
    source = replace(flow_at([16.0, 0.5]), transform=modes.transform)
    assert not copies((source,), 0.0, modes)


def test_one_batch_fits_heavy_tailed_modes_that_are_found_after_one_is_learnt():
    centres = np.random.default_rng(1).uniform(0.3, 0.7, (4, 12))

    def log_density(u):
        each = -1.5 * np.log1p(((u[:, None] - centres) / 1e-3) ** 2 / 2).sum(axis=2)
        return special.logsumexp(each, axis=1) - 12 * np.log(1e-3 * 8**0.5)

    context, contest = new_context(12), Contest()
    aim = Aim(0.6, 0.05, False, False, 100_000, lambda _: np.inf)
    for n_known, n_allowed in (1, 20_000), (4, 1500):
        modes = modes_at(centres[:n_known], 8e-4, log_density)
        contest, _ = with_modes(contest, modes, context)
        contest = play(learnt(contest, modes, context, n_allowed, aim), context, log_density)
        assert contest.leader.efficiency > 0.3
        assert contest.leader.log_z == pytest.approx(np.log(n_known), abs=0.2)
