"""The score's problems state true answers, and its comparison tells change from chance."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special
from scipy.stats import qmc

import run
import score_cases
import store
from defer._inference.priors.prior import as_prior
from problems.outside import OUTSIDE, make_outside
from problems.random_blocks import FAMILIES
from score_cases import Case, cases, measured
from score_tables import change_in, comparison, is_confident_miss, paired, passes


def row(seed, error=0.0, bar=0.01, reliable=1):
    figures = {"error": error, "error_bar": bar, "reliable": reliable, "faults": "none"}
    return Case("group", "problem", seed)._asdict() | figures | {"n_evals": 9, "own_seconds": 1.0}


@pytest.mark.parametrize("name", ["moons2", "sir2", "product2", "gmm2"])
def test_outside_answers_by_a_grid(name):
    shape, axis = make_outside(name, Path()), (np.arange(600) + 0.5) / 600
    values = shape.log_likelihood(np.array(np.meshgrid(axis, axis)).reshape(2, -1).T)
    assert special.logsumexp(values) - math.log(len(values)) == pytest.approx(shape.log_z, abs=0.01)


# Too narrow, or too far out in the prior, for so few of its draws.
UNSAMPLED = {"needle", "conflict", "corner"}


@pytest.mark.parametrize("family", dict.fromkeys(FAMILIES), ids=lambda family: family.__name__)
def test_random_answers_by_draws_from_the_prior(family):
    n_dim = 1 if family.__name__ in UNSAMPLED else 2
    block = family(np.random.default_rng(1), n_dim)
    prior = as_prior(block.entries, None, None)
    scores = special.ndtri(qmc.Sobol(prior.n_dim, rng=0).random(2**16).T)
    with np.errstate(all="ignore"):
        values = block.log_likelihood(prior.parameters(scores))
    assert special.logsumexp(values) - 16 * math.log(2) == pytest.approx(block.log_z, abs=0.05)


def test_what_passes_and_what_is_a_confident_miss():
    runs = (
        row(0, 0.09),
        row(1, 0.2),
        row(2, 0.2, bar=0.05),
        row(3, 0.2, reliable=0),
        row(4, math.nan),
    )
    assert list(map(passes, runs)) == [True, False, False, False, True]
    assert list(map(is_confident_miss, runs)) == [False, True, False, False, False]


@pytest.mark.parametrize(
    ("n_lost", "n_gained", "text"),
    [
        (0, 0, "40 → 40"),
        (6, 0, "46 → 40"),
        (7, 0, "47 → 40, **worse**"),
        (1, 12, "41 → 52, better"),
    ],
)
def test_only_the_seeds_that_changed_count(n_lost, n_gained, text):
    flags = [(1, 1)] * 40 + [(1, 0)] * n_lost + [(0, 1)] * n_gained
    old, new = ([row(k, reliable=pair[side]) for k, pair in enumerate(flags)] for side in (0, 1))
    pairs = paired(old[::-1], [*new, row(999)])
    assert change_in(pairs, passes, True) == text
    assert text in comparison(pairs)["score"]


def test_the_stored_baseline_has_every_run_of_both_tiers():
    from studies.score import BASELINE

    stored = {
        Case(r["group"], r["problem"], r["seed"])
        for r in store.Store("score", False).rows(BASELINE)
    }
    assert set(cases(False, True)) < set(cases(True, True)) == stored


def test_a_run_that_raises_is_a_fault(monkeypatch):
    monkeypatch.setattr(score_cases, "set_up", lambda *_: 1 / 0)
    found = measured(Case("ridge", "redundant_ramp", 0), Path())
    assert (found["faults"], found["reliable"]) == ("ZeroDivisionError", 0)


def test_the_study_resumes_and_compares(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(store, "BENCHMARKS", tmp_path)
    command = ["score", "--quick", "--groups", "outside, a tenth"]
    command += ["--problems", "spikeslab20", "asymgauss16"]
    with pytest.raises(SystemExit, match="no runs with the label"):
        run.main(command)
    run.main([*command, "--label", "old", "--baseline", "old", "--keep"])
    for _ in range(2):
        run.main([*command, "--baseline", "old"])
    assert len(store.Store("score", quick=True).rows()) == 2
    assert (
        "| outside, a tenth: `asymgauss16` | 1 | 1 → 1 | 0 → 0 | 0 → 0 |" in capsys.readouterr().out
    )


def test_a_peer_is_judged_by_its_own_error_bar(tmp_path, monkeypatch, capsys):
    from studies.score import CURRENT

    monkeypatch.setattr(store, "BENCHMARKS", tmp_path)
    cases = {"moons2": (0.2, "converged"), "sir2": (0.9, "converged"), "gmm2": (0, "time limit")}
    for name, (error, status) in cases.items():
        store.Store("score", False).append(
            CURRENT, [row(0) | {"group": "outside", "problem": name}]
        )
        figures = {"log_z": OUTSIDE[name].log_z + error, "error_bar": 0.1, "status": status}
        figures |= {"n_evals": 2000, "own_seconds": 5}
        store.Store("peers", True).append("dynesty", [{"problem": name, "seed": 0} | figures])
    run.main(["peers", "--quick", "--data", ".", "--methods"])
    text = capsys.readouterr().out
    assert "| dynesty | 3 | 0 | 1 | 1 | 1 | 2,000 | 5.0 |" in text
    assert "dynesty at its defaults is right on 1 and `infer` on 3" in text


def test_a_ridge_followed_in_wide_batches_keeps_to_its_allowance():
    assert measured(Case("random", "random", 960), Path())["faults"] == "none"
