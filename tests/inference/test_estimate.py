"""The estimate, on made-up ledgers."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from defer._inference.evidence.estimate import Estimate
from defer._inference.run.ledger import Batch, Kind, Ledger

pytestmark = pytest.mark.usefixtures("quiet_numpy")


def stage_of(number, shares, n, rng, masses=(0.5, 0.5)):
    """Draws from normals at -3 and 3 with these shares, for a target of two narrower ones."""
    z = rng.normal(rng.choice([-3, 3], n, p=shares), 0.6)
    log_proposals, values = (
        special.logsumexp(stats.norm.logpdf(z[:, None], [-3, 3], sd), b=b, axis=1)
        for b, sd in ((shares, 0.6), (masses, 0.5))
    )
    return Batch("", Kind.MEASURE, number, z[None], log_proposals, values, np.ones(n, bool))


def assert_unbiased(estimates):
    errors = np.exp([estimate.log_z for estimate in estimates]) - 1
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(errors))
    return errors.std()


def test_stages_are_combined_without_bias_and_the_scatter_is_the_error():
    rng = np.random.default_rng(0)
    stages = ([0.9, 0.1], 800), ([0.5, 0.5], 320), ([0.45, 0.55], 640)
    ledgers = ([stage_of(k, *each, rng) for k, each in enumerate(stages)] for _ in range(300))
    estimates = [Estimate(Ledger(1, batches)) for batches in ledgers]
    scatter = np.mean([each.scatter for each in estimates])
    assert assert_unbiased(estimates) == pytest.approx(scatter, rel=0.2)
    assert all(each.weights[:800].sum() < 0.3 for each in estimates)


def test_a_stage_that_meets_a_rare_gap_is_not_dropped_for_it():
    rng, rare, masses = np.random.default_rng(0), [0.9995, 0.0005], (0.9, 0.1)
    ledgers = ([stage_of(k, rare, 480, rng, masses) for k in range(3)] for _ in range(1000))
    estimates = [Estimate(Ledger(1, batches)) for batches in ledgers]
    assert assert_unbiased(estimates) / np.sqrt(1000) < 0.1 / 10


def test_a_stage_that_missed_a_mode_counts_for_little():
    rng = np.random.default_rng(0)
    estimate = Estimate(
        Ledger(1, [stage_of(0, [1, 0], 3200, rng), stage_of(1, [0.5, 0.5], 1600, rng)])
    )
    assert abs(estimate.log_z) < 3 * estimate.scatter < 0.03


def test_only_measuring_draws_since_the_last_restart_count_whoever_asked_for_them():
    rng = np.random.default_rng(0)
    batches = [stage_of(k, [0.5, 0.5], 160, rng) for k in range(4)]
    batches[1].kind, batches[2].kind = Kind.RESTART, Kind.LEARN
    assert (estimate := Estimate(Ledger(1, batches))).batches == batches[1::2]
    renamed = [
        replace(batch, step=step)
        for batch, step in zip(batches, ("bend", "anneal") * 2, strict=True)
    ]
    assert Estimate(Ledger(1, renamed)).log_z == estimate.log_z


def test_one_heavy_draw_of_an_old_stage_fades_if_a_later_one_is_sound():
    rng = np.random.default_rng(0)
    old, new = stage_of(0, [0.5, 0.5], 160, rng), stage_of(1, [0.5, 0.5], 16_000, rng)
    old.values[0] = old.log_proposals[0] + np.log(160)  # as much as all the mass
    assert Estimate(Ledger(1, [old, new])).weights[0] < 0.02
