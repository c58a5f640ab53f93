"""The sampler plugin, against the real bilby."""

import importlib.metadata
import itertools
import math
import os
import shutil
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
    assert result.log_evidence_err < 0.02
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


def joint_normal(**means):
    dist = priors.MultivariateGaussianDist(
        list(means), mus=list(means.values()), covs=0.2**2 * np.eye(len(means))
    )
    return {name: priors.MultivariateGaussian(dist, name) for name in means}


def cube_priors(prior):
    from defer._hosts.bilby_priors import Priors

    return Priors(prior, [key for key in prior if not prior[key].is_fixed], {})


@pytest.mark.parametrize("kind", ["PriorDict", "ConditionalPriorDict"])
def test_each_value_of_joint_priors_reaches_its_name(kind):
    entries = {**joint_normal(x=10, y=20), **joint_normal(v=40, w=50), "z": priors.Uniform(29, 31)}
    means = {"x": 10, "y": 20, "z": 30, "v": 40, "w": 50}
    cube = np.random.default_rng(0).uniform(0.1, 0.9, (5, 3))
    for order in itertools.permutations(entries):
        transform = cube_priors(getattr(priors, kind)({k: entries[k] for k in order})).transform
        together = transform(cube)
        np.testing.assert_allclose(together.T, [[means[key] for key in order]] * 3, atol=1)
        np.testing.assert_allclose(transform(cube[:, 1]), together[:, 1])


def test_a_prior_conditional_on_a_joint_one():
    def around(reference, x):
        return {"minimum": x + 99, "maximum": x + 101}

    joint = joint_normal(x=10, y=20)
    entries = {"z": priors.ConditionalUniform(around, minimum=0, maximum=1)}
    prior = priors.ConditionalPriorDict({**entries, "y": joint["y"], "x": joint["x"]})
    assert cube_priors(prior).transform(np.full(3, 0.5)) == pytest.approx([110, 20, 10])


def test_half_of_a_joint_prior_is_refused():
    prior = priors.PriorDict({"x": joint_normal(x=0, y=0)["x"], "y": priors.Uniform(0, 1)})
    with pytest.raises(ValueError, match=r"\['y'\] are not sampled"):
        cube_priors(prior)


def test_a_joint_prior_out_of_order_with_a_constraint(run, monkeypatch):
    # For the result's column of log priors, bilby would take half a minute over this.
    monkeypatch.setattr(priors.PriorDict, "normalize_constraint_factor", lambda *_, **__: 1)
    joint = joint_normal(x=0.3, y=0.2)
    prior = priors.PriorDict(
        {"y": joint["y"], "z": priors.Uniform(5, 6), "x": joint["x"], "c": priors.Constraint(0, 9)},
        conversion_function=lambda p: {**p, "c": p["x"] - 0.1},
    )
    result = run(prior=prior, max_evals=5000)
    # The constraint keeps x from one sd of the prior below its mean, and four of the likelihood.
    assert_evidence(result, math.log(SD**2 / (SD**2 + 0.2**2) / 0.841345))
    assert result.posterior[["x", "y", "z"]].mean().tolist() == pytest.approx([0.3, 0.2, 5.5], 0.05)


def test_a_joint_mixture_is_a_function_of_the_cube(run):
    dist = priors.MultivariateGaussianDist(
        ["x", "y"],
        nmodes=2,
        mus=[[9, 9], [0.3, 0.2]],
        covs=[0.2**2 * np.eye(2)] * 2,
        weights=[3, 1],
    )
    prior = {name: priors.MultivariateGaussian(dist, name) for name in "xy"}
    assert_evidence(run(prior=prior), math.log(SD**2 / (SD**2 + 0.2**2) / 4))


@pytest.mark.parametrize("slow_part", ["prior", "conversion"])
def test_the_allowed_share_takes_few_points_if_they_go_one_at_a_time(slow_part):
    calls = itertools.count()

    def one_number(value, part):
        if part != slow_part:
            return value
        next(calls)
        return math.fabs(value)

    class Plain(priors.Uniform):
        def rescale(self, val):
            return one_number(val, "prior")

    prior = priors.PriorDict(
        {"x": Plain(0, 1), "y": priors.Uniform(0, 1), "sum": priors.Constraint(0, 1)},
        conversion_function=lambda p: {**p, "sum": one_number(p["x"], "conversion") + p["y"]},
    )
    log_share, error = cube_priors(prior).log_allowed_share()
    assert abs(log_share - math.log(0.5)) < 4 * error < 0.01
    assert next(calls) < 50_000


@pytest.mark.parametrize(("given", "expected"), [(None, ["x"]), (["y"], ["y"]), ([], [])])
def test_periodic_boundaries_and_a_goal_are_passed_on(run, tmp_path, given, expected):
    prior = {
        "y": priors.Uniform(0, 1, boundary="reflective"),
        "x": priors.Uniform(0, 1, boundary="periodic"),
    }
    result = run(prior=prior, periodic=given, n_eff=500, max_evals=50_000, save="hdf5")
    assert result.log_evidence == pytest.approx(LOG_Z, abs=0.1)
    assert result.meta_data["defer"]["n_eff"] >= 500
    assert result.num_likelihood_evaluations < 20_000
    saved = defer.load(tmp_path / "label_resume.defer")
    assert list(itertools.compress(saved.names, saved._found.periodic)) == expected


def test_a_checkpoint_of_the_last_release_resumes(run, tmp_path):
    """It has neither names nor periodic axes."""
    released = Path(__file__).parents[1] / "files" / "version_2" / "bilby_resume.defer"
    shutil.copy(released, tmp_path / "label_resume.defer")
    prior = {**square(), "x": priors.Uniform(0, 1, boundary="periodic")}
    result = run(likelihood := make_likelihood(), prior)
    assert_evidence(result, LOG_Z)
    afresh = run(again := make_likelihood(), prior, resume=False)
    saved = result.num_likelihood_evaluations - likelihood.n_calls
    assert saved > afresh.num_likelihood_evaluations - again.n_calls + 100


def test_an_empty_checkpoint_is_a_fresh_start_with_this_seed(run, tmp_path):
    (tmp_path / "label_resume.defer").touch()
    assert run().log_evidence == run(resume=False).log_evidence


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


def test_workers_share_the_default_cosmology(run):
    pytest.importorskip("astropy")
    from bilby.gw import cosmology

    class Hubble(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            from bilby.gw.cosmology import get_cosmology

            return -0.5 * ((parameters["x"] - get_cosmology().h) / 0.005) ** 2

    before = cosmology.get_cosmology()
    cosmology.set_cosmology("WMAP9")
    try:
        result = run(Hubble(), {"x": priors.Uniform(0, 1)}, npool=2, max_evals=1000)
    finally:
        cosmology.set_cosmology(before)
    assert result.posterior["x"].mean() == pytest.approx(0.6932, abs=0.001)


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


def test_a_job_restarted_with_another_seed_keeps_the_first(run, monkeypatch):
    with pytest.raises(SystemExit):
        run(make_likelihood(lambda n: n == 2000 and signal.raise_signal(signal.SIGTERM)))
    messages = []
    monkeypatch.setattr(bilby.core.utils.logger, "info", messages.append)
    restarted = run(likelihood := make_likelihood(), seed=1)
    assert any("in place of seed 1" in str(message) for message in messages)
    assert likelihood.n_calls < 1500
    unbroken = run(resume=False)
    assert restarted.log_evidence == unbroken.log_evidence
    assert restarted.posterior.equals(unbroken.posterior)


def test_starting_afresh_finds_a_checkpoint_in_the_home_folder(run, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "run.defer").write_text("of another run")
    result = run(checkpoint="~/run.defer", resume=False)
    assert defer.load(tmp_path / "run.defer").log_z == result.log_evidence


def test_an_unfinished_result_is_not_served_from_the_cache(run):
    def stop(state):
        if state.stage == "adapt":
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
