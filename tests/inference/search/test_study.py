"""The problems of the search's study have the answers that they state, and the study runs."""

import numpy as np
import pytest
from scipy import special

import run
import store
from search_problems import FAMILIES, SHARES, make_modal


@pytest.mark.parametrize("family", FAMILIES)
def test_each_mode_has_its_share(family):
    problem, axis = make_modal(f"{family}2", 0), (np.arange(400) + 0.5) / 400
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    masses = np.exp(special.logsumexp(problem.terms(grid), axis=1)) / len(grid)
    assert masses == pytest.approx(SHARES, rel=2e-3)


def test_the_study_fills_its_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(store, "BENCHMARKS", tmp_path)
    run.main(["search", "--quick", "--parts", "basins", "periods"])
    text = capsys.readouterr().out
    assert "| `unequal6` | 5,000 |" in text
    assert "| `transit_search` | 5,000 |" in text
