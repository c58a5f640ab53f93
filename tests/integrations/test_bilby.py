"""The sampler plugin, against the real bilby."""

import importlib.metadata
import math
import os
import signal
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import defer

pytestmark = pytest.mark.filterwarnings("ignore:::bilby", "ignore:::corner", "ignore:::arviz")
bilby = pytest.importorskip("bilby")
priors = bilby.core.prior
SD = 0.05
# Of a likelihood of peak 1 at (0.3, 0.2), under the uniform prior on the unit square.
LOG_Z = math.log(2 * math.pi * SD**2)


@pytest.fixture(autouse=True)
def plugin(monkeypatch):
    # bilby would start pip for each run, to list the environment.
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda **_: [])
    monkeypatch.setattr(bilby.core.utils.command_line_args, "clean", False)
    try:
        importlib.metadata.distribution("defer-density")
    except importlib.metadata.PackageNotFoundError:
        # A build that runs from the checkout has not registered its entry points.
        project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))
        target = project["project"]["entry-points"]["bilby.samplers"]["defer"]
        entry = importlib.metadata.EntryPoint("defer", target, "bilby.samplers")
        monkeypatch.setitem(bilby.core.sampler.IMPLEMENTED_SAMPLERS._samplers, "defer", entry)


def make_likelihood(on_call=lambda n_calls: None, log_noise=math.nan):
    # Local, so that workers get the class by value, as they would one from a notebook.
    class Peak(bilby.Likelihood):
        n_calls = 0

        def log_likelihood(self, parameters=None):
            self.n_calls += 1
            on_call(self.n_calls)
            return -0.5 * ((parameters["x"] - 0.3) ** 2 + (parameters["y"] - 0.2) ** 2) / SD**2

        def noise_log_likelihood(self):
            return log_noise

    return Peak()


def square():
    return {"x": priors.Uniform(0, 1), "y": priors.Uniform(0, 1)}


@pytest.fixture
def run(tmp_path):
    def run(likelihood=None, prior=None, **options):
        options = {"max_evals": 3000, "seed": 0, "save": False, "outdir": str(tmp_path), **options}
        return bilby.run_sampler(
            likelihood or make_likelihood(), prior or square(), sampler="defer", **options
        )

    return run


def assert_evidence(result, truth):
    assert result.log_evidence_err < 0.01
    assert abs(result.log_evidence - truth) < 4 * result.log_evidence_err + 1e-4


def test_evidence_and_posterior(run):
    result = run(prior={**square(), "fixed": 3.0})
    assert_evidence(result, LOG_Z)
    assert result.num_likelihood_evaluations <= 3000
    assert result.information_gain == pytest.approx(-1 - LOG_Z, abs=0.05)
    assert result.nested_samples["weights"].sum() == pytest.approx(1)
    table = result.posterior
    assert table[["x", "y"]].mean().tolist() == pytest.approx([0.3, 0.2], abs=0.01)
    assert table[["x", "y"]].std().tolist() == pytest.approx([SD, SD], rel=0.1)
    assert (table["fixed"] == 3).all()
    np.testing.assert_allclose(table["log_likelihood"], make_likelihood().log_likelihood(table))
    assert result.meta_data["defer"]["reliable"]
    assert 0 < result.sampling_time < 3600


@pytest.mark.parametrize(
    ("derive", "limit", "log_factor"),
    [
        # All the mass, in a quarter of the prior.
        (lambda p: np.maximum(p["x"], p["y"]), 0.5, math.log(4)),
        # Half the mass, in an eighth.
        (lambda p: p["x"] + p["y"] + p["fixed"], 3.5, math.log(8 / 2)),
    ],
    ids=["around the peak", "through the peak"],
)
def test_constraint(run, derive, limit, log_factor):
    prior = priors.PriorDict(
        {**square(), "fixed": 3.0, "derived": priors.Constraint(0, limit)},
        conversion_function=lambda p: {**p, "derived": derive({"fixed": 3.0, **p})},
    )
    result = run(prior=prior, max_evals=5000)
    assert_evidence(result, LOG_Z + log_factor)
    assert (derive(result.posterior) < limit).all()


def test_conditional_and_joint_priors(run):
    def up_to_one(reference, x):
        return {"minimum": x - 1, "maximum": x + 1}

    conditional = priors.ConditionalPriorDict(
        {
            "x": priors.Uniform(0, 1),
            "y": priors.ConditionalUniform(up_to_one, minimum=-1, maximum=2),
        }
    )
    assert_evidence(run(prior=conditional, label="conditional"), LOG_Z - math.log(2))

    normal = priors.MultivariateGaussianDist(["x", "y"], mus=[0.3, 0.2], covs=0.2**2 * np.eye(2))
    joint = {name: priors.MultivariateGaussian(normal, name) for name in "xy"}
    assert_evidence(run(prior=joint, label="joint"), math.log(SD**2 / (SD**2 + 0.2**2)))


def test_noise_evidence(run):
    result = run(make_likelihood(log_noise=-7.0))
    assert result.use_ratio
    assert_evidence(result, LOG_Z)
    assert result.log_bayes_factor == pytest.approx(result.log_evidence + 7)


@pytest.mark.parametrize("extension", ["json", "hdf5"])
def test_result_saves_and_plots(run, tmp_path, extension):
    pytest.importorskip("matplotlib").use("agg")
    stages = set()
    with ThreadPoolExecutor(2) as pool:
        result = run(
            save=extension,
            pool=pool,
            criteria=defer.Criteria(alpha=10),
            hints=np.array([[0.3, 0.2]]),
            callback=lambda state: stages.add(state.stage),
            checkpoint=tmp_path / "elsewhere",
        )
    assert len(stages) == 3
    assert defer.load(tmp_path / "elsewhere").log_z == result.log_evidence
    loaded = bilby.read_in_result(str(tmp_path / f"label_result.{extension}"))
    assert loaded.log_evidence == result.log_evidence
    assert loaded.sampler_kwargs["criteria"]["alpha"] == 10
    if extension == "json":
        loaded.plot_corner(dpi=30)
        assert (tmp_path / "label_corner.png").stat().st_size > 1000


def test_npool(run, tmp_path):
    def sign(n_calls):
        (tmp_path / f"pid {os.getpid()}").touch()

    pooled = run(make_likelihood(sign), npool=2, checkpoint=False)
    assert len(list(tmp_path.glob("pid *"))) >= 2
    assert not list(tmp_path.glob("*.defer"))
    assert pooled.log_evidence == run().log_evidence


@pytest.mark.parametrize("name", ["SIGTERM", "SIGALRM"])
def test_signal_and_resume(run, tmp_path, name):
    number = getattr(signal, name, None) or pytest.skip(f"no {name} here")
    handler = signal.getsignal(number)
    with pytest.raises(SystemExit) as caught:
        run(make_likelihood(lambda n: n == 2000 and signal.raise_signal(number)), exit_code=77)
    assert caught.value.code == 77
    assert signal.getsignal(number) == handler
    sampler = bilby.core.sampler.get_sampler_class("defer")
    (path,), _ = sampler.get_expected_outputs(str(tmp_path), "label")
    assert defer.load(path).n_evals > 1800

    resumed, afresh = make_likelihood(), make_likelihood()
    assert run(resumed).log_evidence == run(afresh, resume=False).log_evidence
    assert resumed.n_calls < afresh.n_calls - 1800


def test_starting_afresh_finds_a_checkpoint_in_the_home_folder(run, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "run.defer").write_text("of another run")
    result = run(checkpoint="~/run.defer", resume=False)
    assert defer.load(tmp_path / "run.defer").log_z == result.log_evidence


def test_an_unfinished_result_is_not_served_from_the_cache(run):
    def stop(state):
        if state.n_evals > 1000:
            raise StopIteration

    with pytest.warns(defer.ReliabilityWarning):
        early = run(save=True, callback=stop)
    assert not early.meta_data["defer"]["reliable"]
    assert_evidence(finished := run(save=True), LOG_Z)
    assert finished.num_likelihood_evaluations > early.num_likelihood_evaluations
    assert run(save=True, max_evals=9).log_evidence == finished.log_evidence


def test_bilbys_test_mode(run, monkeypatch):
    monkeypatch.setattr(bilby.core.utils.command_line_args, "bilby_test_mode", True)
    result = run(likelihood := make_likelihood())
    assert len(result.posterior) == 100
    assert math.isnan(result.log_evidence)
    assert likelihood.n_calls < 300
