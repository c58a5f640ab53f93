"""The Cobaya sampler, against the real Cobaya."""

import importlib.util
import logging
import math
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats

import defer

cobaya = pytest.importorskip("cobaya")
getdist = pytest.importorskip("getdist")
yaml = pytest.importorskip("cobaya.yaml")
LoggedError = pytest.importorskip("cobaya.log").LoggedError

needs_mpi = pytest.mark.skipif(
    not (shutil.which("mpiexec") and importlib.util.find_spec("mpi4py")), reason="needs MPI"
)

# Normal data of sd 0.1: x = 0.3 under a uniform prior, and y = 1 under a standard normal one.
LOG_Z = math.log(1 / 4) + stats.norm.logpdf(1, scale=math.sqrt(1.01))
MEANS, SDS = {"x": 0.3, "y": 1 / 1.01}, {"x": 0.1, "y": 0.1 / math.sqrt(1.01)}
INPUT = """
likelihood:
  first: "lambda x: -50 * (x - 0.3) ** 2 - np.log(0.02 * np.pi) / 2"
  second:
    external: import_module("peak_model").second
    output_params: [residual]
params:
  x: {prior: {min: -2, max: 2}, latex: '\\xi'}
  y: {prior: {dist: norm, loc: 0, scale: 1}}
  datum: 1
  residual:
  total: {derived: "lambda x, y: x + y"}
sampler:
  defer: {max_evals: 3e3, seed: 0}
output: chains/run
"""
MODULE = """
import math, os, signal

n_calls = 0

def second(y, datum):
    global n_calls
    n_calls += 1
    with open(f"calls.{os.getpid()}", "a") as file:
        file.write(".")
    if n_calls == int(os.environ.get("LAST_CALL", 0)):
        if os.environ["ENDING"] == "error":
            raise KeyError("no such table")
        # With the handler below, SIGINT only has the checkpoint written, as time would.
        signal.raise_signal(signal.SIGINT if os.environ["ENDING"] == "kill" else signal.SIGTERM)
    if os.environ.get("ENDING") == "kill" and n_calls == int(os.environ["LAST_CALL"]) + 500:
        os.kill(os.getpid(), signal.SIGKILL)
    return -50 * (y - datum) ** 2 - math.log(0.02 * math.pi) / 2, {"residual": y - datum}

if os.environ.get("ENDING") == "kill":
    signal.signal(signal.SIGINT, lambda *_: None)
"""
SHIFTED = """
from cobaya.likelihood import Likelihood

class Shifted(Likelihood):
    params = {"x": None}
    centre = 0.0

    def logp(self, x, **_):
        return -0.5 * (x - self.centre) ** 2
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "peak_model.py").write_text(MODULE)
    (tmp_path / "peak.yaml").write_text(INPUT)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    # Cobaya takes over the root logger and the handler of uncaught exceptions.
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))
    level = logging.root.level
    yield tmp_path
    logging.root.setLevel(level)
    sys.modules.pop("peak_model", None)


def run(options=None, *, info=None, **flags):
    info = info or yaml.yaml_load(INPUT)
    info["sampler"] = {"defer": {"max_evals": 3000, "seed": 0, **(options or {})}}
    return cobaya.run(info, no_mpi=True, **flags)[1]


def launch(*arguments, n_ranks=1, **environment):
    """What `cobaya-run peak.yaml` does."""
    command = [sys.executable, "-m", "cobaya", "run", "peak.yaml", *arguments]
    return subprocess.run(
        ["mpiexec", "-n", str(n_ranks), *command] if n_ranks > 1 else [*command, "--no-mpi"],
        env=os.environ | {"HYDRA_IFACE": "lo"} | environment,
        capture_output=True,
        text=True,
        timeout=120,
    )


def take_calls(folder):
    """The likelihood's calls in each process since the last look."""
    counts = [path.stat().st_size for path in folder.glob("calls.*")]
    for path in folder.glob("calls.*"):
        path.unlink()
    return counts


def written(folder):
    return [(folder / "chains" / name).read_text() for name in ("run.logZ", "run.1.txt")]


def assert_evidence(products, truth):
    assert products["reliable"]
    assert products["logZstd"] < 0.02
    assert abs(products["logZ"] - truth) < 4 * products["logZstd"] + 1e-4


def test_evidence_chain_and_derived_parameters(folder):
    sampler = run()
    products = sampler.products()
    assert_evidence(products, LOG_Z)
    assert yaml.yaml_load_file("chains/run.logZ")["logZ"] == products["logZ"] == sampler.logZ
    assert products["posterior"].log_z == defer.load("chains/run.resume.defer").log_z

    table = products["sample"].data
    np.testing.assert_allclose(table["total"], table["x"] + table["y"])
    np.testing.assert_allclose(table["residual"], table["y"] - 1)
    np.testing.assert_allclose(table["chi2__first"], -2 * stats.norm.logpdf(table["x"], 0.3, 0.1))
    np.testing.assert_allclose(table["minuslogprior"], math.log(4) - stats.norm.logpdf(table["y"]))

    for samples in (
        getdist.loadMCSamples(str(folder / "chains" / "run"), no_cache=True),
        cobaya.load_samples("chains/run", to_getdist=True),
        sampler.samples(to_getdist=True),
    ):
        for name in "xy":
            assert samples.mean(name) == pytest.approx(MEANS[name], abs=0.01)
            assert samples.std(name) == pytest.approx(SDS[name], rel=0.1)
        assert samples.paramNames.parWithName("x").label == r"\xi"
        assert samples.paramNames.parWithName("total").isDerived
    assert getdist.loadMCSamples(str(folder / "chains" / "run"), no_cache=True).sampler == "nested"


def test_an_external_prior_counts_as_it_is_and_can_be_normalised():
    # Half of the peak, at three times the density, in 1.7 of the prior's 4 units.
    info = yaml.yaml_load(INPUT) | {"output": None}
    info["prior"] = {"cut": lambda x: math.log(3) if x > 0.3 else -math.inf}
    products = run({"max_evals": 5000}, info=info).products()
    assert_evidence(products, LOG_Z + math.log(3 / 2))
    assert products["sample"].data["x"].min() > 0.3
    np.testing.assert_allclose(products["sample"].data["minuslogprior__cut"], -math.log(3))

    info["likelihood"], info["params"] = {"one": None}, {key: info["params"][key] for key in "xy"}
    assert_evidence(run({"max_evals": 5000}, info=info).products(), math.log(3 * 1.7 / 4))


def test_a_periodic_parameter():
    info = {
        "likelihood": {"ring": lambda phase: 20 * math.cos(phase)},
        "params": {"phase": {"prior": {"min": 0, "max": 2 * math.pi}, "periodic": True}},
    }
    products = run(info=info).products()
    assert_evidence(products, math.log(special.i0(20)))
    assert products["posterior"].std()[0] < 0.3  # around the circle; along the line it is 3


@pytest.mark.parametrize("by", ["ref", "hints"])
def test_a_needle_is_found_where_it_is_said_to_be(by):
    def needle(x, y):  # a floor of mass 1, and a needle of mass 9
        return np.logaddexp(
            0, math.log(9e10 / (2 * math.pi)) - 5e9 * ((x - 0.22) ** 2 + (y - 0.8) ** 2)
        )

    point = {"y": 0.80001, "x": 0.22001}
    params = {name: {"prior": [0, 1]} for name in "xy"}
    if by == "ref":
        params["x"]["ref"], params["y"]["ref"] = point["x"], [point["y"], 0.01]
    options = {"max_evals": 6000} | ({"hints": [point]} if by == "hints" else {})
    sampler = run(options, info={"likelihood": {"needle": needle}, "params": params})
    assert sampler.logZ == pytest.approx(math.log(10), abs=0.05)


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"hints": [{"x": 0}]}, LoggedError, r"each give \['x', 'y'\] by name"),
        ({"max_evals": -1}, ValueError, "max_evals"),
        ({"nlive": 100}, LoggedError, "nlive"),
    ],
)
def test_a_bad_option_is_named(options, error, text):
    with pytest.raises(error, match=text):
        run(options)


def test_old_output_is_kept_extended_or_replaced(folder):
    first = run().products()
    with pytest.raises(LoggedError, match="--force"):
        run()
    take_calls(folder)
    longer = run({"max_evals": 4000, "seed": 5}, resume=True).products()
    assert_evidence(longer, LOG_Z)
    assert 500 < longer["n_evals"] - first["n_evals"] <= sum(take_calls(folder)) + 50 < 1200
    assert len(cobaya.load_samples("chains/run")[0]) == len(longer["sample"])

    forced = run({"seed": 1}, force=True).products()
    assert sum(take_calls(folder)) > 2500
    assert forced["logZ"] != first["logZ"]
    assert len(cobaya.load_samples("chains/run")[0]) == len(forced["sample"])


@pytest.mark.parametrize("change", ["ref", "hints", "seed"])
def test_a_resumed_run_keeps_its_start(folder, change):
    first = run({"seed": None, "max_evals": 1500}).products()
    info, options = yaml.yaml_load(INPUT), {"seed": None}
    if change == "ref":
        info["params"]["x"]["ref"] = 0.25
    else:
        options |= {"seed": 3} if change == "seed" else {"hints": [{"x": 0.25, "y": 1}]}
    take_calls(folder)
    longer = run(options, info=info, resume=True, allow_changes=True).products()
    assert_evidence(longer, LOG_Z)
    assert sum(take_calls(folder)) < longer["n_evals"] - first["n_evals"] + 50 < 1600


def test_post_reweights_the_chain():
    run()
    added = {"likelihood": {"third": lambda x: -50 * (x - 0.4) ** 2}}
    info = {"output": "chains/run", "post": {"suffix": "more", "add": added}}
    sample = cobaya.run(info, no_mpi=True)[1].samples(combined=True)
    assert sample.mean()[0] == pytest.approx(0.35, abs=0.01)


def test_a_killed_run_resumes_to_the_same_files(folder):
    assert launch(ENDING="kill", LAST_CALL="1500").returncode == -signal.SIGKILL
    take_calls(folder)
    resumed = launch("--resume")
    assert resumed.returncode == 0, resumed.stdout + resumed.stderr
    assert sum(take_calls(folder)) < 1600
    assert_evidence(yaml.yaml_load_file("chains/run.logZ"), LOG_Z)
    files = written(folder)
    run(force=True)
    assert written(folder) == files


def test_workers_build_models_of_their_own(folder):
    run({"workers": 2})
    files = written(folder)
    # The first worker may finish so short a run before the second has started.
    (folder / f"calls.{os.getpid()}").unlink(missing_ok=True)
    assert sum(take_calls(folder)) > 2000
    run(force=True)
    assert written(folder) == files


def test_workers_refuse_a_model_that_was_changed_after_it_was_built(folder):
    from cobaya.sampler import get_sampler

    (folder / "shifted_model.py").write_text(SHIFTED)
    info = {
        "likelihood": {"shifted_model.Shifted": None},
        "params": {"x": {"prior": {"min": -2, "max": 2}}},
    }
    model = cobaya.get_model(info)
    model.likelihood["shifted_model.Shifted"].centre = 3.0
    sampler = get_sampler({"defer": {"max_evals": 1000, "workers": 2}}, model)
    with pytest.raises(ValueError, match="workers do not compute the same function"):
        sampler.run()


@needs_mpi
def test_two_ranks_share_the_work_and_write_the_same_files(folder):
    result = launch(n_ranks=2)
    assert result.returncode == 0, result.stdout + result.stderr
    files, calls = written(folder), take_calls(folder)
    assert len(calls) == 2
    assert min(calls) > 0.25 * sum(calls)
    run(force=True)
    assert written(folder) == files


@needs_mpi
@pytest.mark.parametrize("ending", ["error", "sigterm"])
def test_all_ranks_end_together_and_keep_the_work(folder, ending):
    (folder / "peak.yaml").write_text(INPUT + "stop_at_error: true\n")
    result = launch(n_ranks=2, ENDING=ending, LAST_CALL="800")
    assert result.returncode != 0
    assert ("no such table" in result.stdout + result.stderr) == (ending == "error")
    assert defer.load("chains/run.resume.defer").n_evals > 800
