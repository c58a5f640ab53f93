"""The planted modes have the shares that they state, and their study runs."""

import numpy as np
import pytest
from scipy import special

import run
import store
from problems.search import FAMILIES, SHARES, make_modal


@pytest.mark.parametrize("family", FAMILIES)
def test_each_mode_has_its_share(family):
    problem, axis = make_modal(f"{family}2", 0), (np.arange(400) + 0.5) / 400
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    masses = np.exp(special.logsumexp(problem.terms(grid), axis=1)) / len(grid)
    assert masses == pytest.approx(SHARES, rel=2e-3)


def test_the_study_fills_its_tables(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(store, "BENCHMARKS", tmp_path)
    run.main(["basins", "--quick"])
    assert "| `unequal6` |" in capsys.readouterr().out
    rows = store.Store("basins", quick=True).rows()
    assert [row["share"] for row in rows] == SHARES.tolist()
