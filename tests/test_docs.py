"""The code in the README and the docs runs as written."""

import importlib.util
import os
import re
import runpy
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import defer

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
# The extra that these examples need is too large to install for every test run.
HEAVY_IMPORTS = {"cosmology.py": "cobaya", "gravitational_waves.py": "lalsimulation"}


def python_blocks(page):
    """A block that cannot run here, such as one for a cluster, is fenced as `py`."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def output_of(script, *arguments, folder, on_warning="error"):
    """In a fresh interpreter."""
    result = subprocess.run(
        [sys.executable, "-W", on_warning, script, *arguments],
        cwd=folder,
        env=os.environ | {"MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture
def output_here(monkeypatch, capsys):
    """As `output_of`, but in this process: most scripts take less time than their imports."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")

    def output_here(script, *arguments, folder, on_warning="error"):
        monkeypatch.chdir(folder)
        monkeypatch.setattr(sys, "argv", [str(script), *arguments])
        with warnings.catch_warnings(action=on_warning), pyplot.rc_context():
            runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    yield output_here
    pyplot.close("all")


PAGES = [page for page in sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")]) if python_blocks(page)]
EXAMPLES = [path for path in sorted(DOCS.glob("examples/*.py")) if path.name != "airline.py"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_blocks_run_in_order(page, tmp_path, output_here):
    script = tmp_path / "page.py"
    script.write_text("\n".join(python_blocks(page)), "utf-8")
    output_here(script, folder=tmp_path)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
def test_an_example_prints_or_draws_its_result(script, tmp_path, output_here):
    if script.name in HEAVY_IMPORTS and not importlib.util.find_spec(HEAVY_IMPORTS[script.name]):
        pytest.skip("needs the benchmarks extra")
    run = output_of if script.name in HEAVY_IMPORTS else output_here
    if "--max-evals" in script.read_text("utf-8"):
        # So small a budget is rightly reported as unreliable.
        output = run(script, "--max-evals", "2000", folder=tmp_path, on_warning="ignore")
    else:
        output = run(script, folder=tmp_path)
    assert output or list(tmp_path.glob("*.png"))


def test_the_airline_example_finds_the_answers_known_from_quadrature(tmp_path):
    output = output_of(DOCS / "examples" / "airline.py", folder=tmp_path)

    def numbers_after(label):
        return [float(number) for number in re.findall(rf"{label} +(-?\d+\.\d+)", output)]

    assert numbers_after("log evidence") == pytest.approx([237.415231] * 2, abs=0.01)
    assert numbers_after(r"\ba") == pytest.approx([-0.392366] * 2, abs=0.003)
    assert numbers_after(r"\bb") == pytest.approx([-0.548645] * 2, abs=0.003)
    assert (tmp_path / "airline_corner.png").exists()


def test_the_reference_lists_everything_that_is_exported():
    listed = re.findall(r"^::: defer\.(\w+)$", (DOCS / "api.md").read_text("utf-8"), re.MULTILINE)
    assert set(listed) == set(defer.__all__)
