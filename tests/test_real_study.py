"""The study of real models, on a made-up data set in the challenge's layout."""

import numpy as np
import pytest
from scipy import special, stats

import run
import store
from real_problems import keplerian_velocities
from search_problems import NARROW_PERIODS, eprv3
from studies.real import BEST_ENTRY


@pytest.fixture
def folder(tmp_path):
    rng = np.random.default_rng(0)
    columns = np.sort(rng.uniform(0, 600, 20)), rng.normal(0, 2, 20), np.ones(20)
    np.savetxt(tmp_path / "eprv3_rvs_0001.csv", np.transpose(columns), delimiter=",", header="t")
    (tmp_path / "eprv3_entries.csv").write_text(
        f"set,prior,planets,entry,log_z\n1,narrow,0,{BEST_ENTRY},-50\n1,narrow,0,other,-51\n"
    )
    return tmp_path


def test_the_narrow_prior_changes_only_the_periods(folder):
    narrow = np.random.default_rng(0).random((5, 17))
    shortest, longest = np.log(NARROW_PERIODS[0]).T
    broad = narrow.copy()
    log_periods = shortest + (longest - shortest) * narrow[:, 2::5]
    broad[:, 2::5] = (log_periods - np.log(1.25)) / np.log(8000)
    expected = eprv3(folder, 1, 3).log_density(broad)
    assert eprv3(folder, 1, 3, narrow=True).log_density(narrow) == pytest.approx(expected)


@pytest.mark.parametrize("e", [0, 0.2, 0.7, 0.99])
def test_orbits_follow_keplers_equation(e):
    eccentric, period, amplitude, omega, phase = np.linspace(-9, 9, 301), 17.0, 3.0, 1.1, 0.4
    times = 300 + period / (2 * np.pi) * (eccentric - e * np.sin(eccentric) - phase)
    true_anomaly = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))
    expected = amplitude * (np.cos(true_anomaly + omega) + e * np.cos(omega))
    twins = np.tile([period, amplitude / 2, e, omega, phase], (3, 2, 1))
    assert keplerian_velocities(times, twins) == pytest.approx(np.tile(expected, (3, 1)), abs=1e-8)


def test_the_study_sets_its_evidence_beside_the_entries(folder, monkeypatch, capsys):
    monkeypatch.setattr(store, "BENCHMARKS", folder)
    run.main(["real", "--quick", "--methods", "infer", "--data", str(folder)])
    assert "| 0 of 1 | -50.00 | -51.00 to -50.00 |" in capsys.readouterr().out

    points = stats.qmc.Sobol(2, rng=0).random(2**14)
    points[:, 0] = 0.495 + 0.01 * points[:, 0]  # offsets beyond 10 hold no mass
    log_z = special.logsumexp(eprv3(folder, 1, 0).log_density(points), b=0.01 / len(points))
    (row,) = store.Store("real", quick=True).rows()
    assert row["log_z"] == pytest.approx(log_z, abs=0.01)
