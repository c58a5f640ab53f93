"""The planets' likelihood, on a made-up data set in the layout of the EPRV3 challenge."""

import numpy as np
import pytest
from scipy import stats

from problems.planets import eprv3, keplerian_velocities


@pytest.mark.parametrize("e", [0, 0.2, 0.7, 0.99])
def test_orbits_follow_keplers_equation(e):
    eccentric, period, amplitude, omega, phase = np.linspace(-9, 9, 301), 17.0, 3.0, 1.1, 0.4
    times = 300 + period / (2 * np.pi) * (eccentric - e * np.sin(eccentric) - phase)
    true_anomaly = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))
    expected = amplitude * (np.cos(true_anomaly + omega) + e * np.cos(omega))
    twins = np.tile([period, amplitude / 2, e, omega, phase], (3, 2, 1))
    assert keplerian_velocities(times, twins) == pytest.approx(np.tile(expected, (3, 1)), abs=1e-8)


def test_the_likelihood_is_the_normal_density_of_the_residuals(tmp_path):
    rng = np.random.default_rng(0)
    days, velocity, error = np.sort(rng.uniform(0, 600, 20)), rng.normal(size=20), np.ones(20)
    columns = np.column_stack([days, velocity, error])
    np.savetxt(tmp_path / "eprv3_rvs_0001.csv", columns, delimiter=",", header="days")
    offset, jitter, period, amplitude = 0.3, 1.5, 42.0, 2.0
    circular = offset + amplitude * np.cos(0.5 + 1.0 + 2 * np.pi * (days - 300) / period)
    lag = days[:, None] - days
    cov = 3 * np.exp(-2 * np.sin(np.pi * lag / 20) ** 2 - lag**2 / 5000) + 3.25 * np.eye(20)
    logs = np.log([1 + jitter, period / 1.25, 1 + amplitude]) / np.log([100, 8000, 1000])
    point = np.array([[0.5 + offset / 2000, *logs, 0, 0.5 / (2 * np.pi), 1 / (2 * np.pi)]])
    expected = stats.multivariate_normal.logpdf(velocity, circular, cov)
    assert eprv3(tmp_path, 1, 1).log_likelihood(point) == pytest.approx([expected])
