"""Tables as LaTeX, CSV, HTML and pandas, in which users' names stay text."""

import csv
import html
import io
import re
import shutil
import subprocess

import pytest
from scipy import stats

import defer
from posteriors import evenly, from_draws

Z = evenly(stats.norm)
AS_LATEX = {
    "log_mass": r"log\_mass",
    "50%": r"50\%",
    "$5 to $10": r"\$5 to \$10",
    "a,b": "a,b",
    'say "it\'s"': r"say \texttt{\char34}it\textquotesingle{}s\texttt{\char34}",
    "two\nlines": r"two\textbackslash{}nlines",
    "=1+1": "=1+1",
    "[x] & <b>": r"{}[x] \& \textless{}b\textgreater{}",
    r"\input{a}^~#": r"\textbackslash{}input\{a\}\textasciicircum{}\textasciitilde{}\#",
    "H₀/s⁻¹": r"H\textsubscript{0}/s\textsuperscript{\ensuremath{-}}\textsuperscript{1}",
    "ΛCDM--é": r"\ensuremath{\Lambda}CDM-{}-é",
}
NAMES = list(AS_LATEX)


@pytest.fixture(scope="module", params=["summary", "compare"])
def table(request):
    if request.param == "summary":
        return from_draws({name: Z * 10.0 ** (-3 * k) for k, name in enumerate(NAMES)}).summary()
    return defer.compare({n: from_draws({"x": Z}, log_z=-9.0 * k) for k, n in enumerate(NAMES)})


def test_latex(table, tmp_path):
    text = table.to_latex(tmp_path / "table.tex")
    assert (tmp_path / "table.tex").read_text("utf-8") == text
    head, *rows = [line.split(" & ") for line in text.splitlines() if line.endswith(r" \\")]
    assert [row[0] for row in rows] == list(AS_LATEX.values())
    assert {len(row) for row in rows} == {len(head)}
    assert re.search(r"\$\d\.\d\d\{\\times\}10\^\{-\d+\}\$", text)
    assert table.to_latex(labels={"50%": r"$\Omega_m$"}).count("\n$\\Omega_m$ & ") == 1
    with pytest.raises(ValueError, match="'mass', which is no row or column"):
        table.to_latex(labels={"mass": "$m$"})


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs TeX")
def test_tex_compiles_it(table, tmp_path):
    table.to_latex(tmp_path / "table.tex")
    document = r"\documentclass{article}\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(document)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=300)
    assert result.returncode == 0, result.stdout[-1000:]


def test_csv_keeps_every_digit_and_holds_no_formula(table, tmp_path):
    text = table.to_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes() == text.encode()
    head, *rows = csv.reader(io.StringIO(text))
    assert [row[0] for row in rows] == [name.replace("=1", "'=1") for name in NAMES]
    assert [float(row[1]) for row in rows] == list(table[head[1]].values())


def test_html(table):
    page = table._repr_html_()
    cells = re.findall(r'<td style="text-align: left">([^<]*)</td>', page)
    assert [html.unescape(cell) for cell in cells] == [n.replace("\n", r"\n") for n in NAMES]
    assert page.startswith('<div class="tex2jax_ignore mathjax_ignore">')


def test_pandas(table):
    pytest.importorskip("pandas")
    frame = table.to_pandas()
    assert frame.to_dict() == {column: table[column] for column in table.header[1:]}
    assert list(frame.index) == NAMES


def test_a_summary_of_some_parameters():
    post = from_draws({"a": Z, "b": 2 * Z + 1, "c": Z})
    table = post.summary(dims=["b", "a"])
    assert list(table["std"]) == ["b", "a"]
    assert table["97.5%"]["b"] == pytest.approx(1 + 2 * 1.96, abs=0.001)
    assert r"b & $1.00$ & $2.00$ & $-2.92$ & $1.00$ & $4.92$ \\" in table.to_latex()
    with pytest.raises(KeyError, match="no column 'median'"):
        table["median"]


def test_a_flag_is_not_lost_on_the_way_to_a_paper():
    table = from_draws({"a": Z}, reliable=False, message="too few draws.").summary()
    assert "{Not reliable: a run was flagged.}" in table.to_latex()
    with pytest.warns(defer.ReliabilityWarning, match="too few draws"):
        table.to_csv()


def test_a_users_name_comes_before_one_of_ours():
    pytest.importorskip("anesthetic")
    with pytest.warns(UserWarning, match="the draws' own is 'weight_'"):
        frame = from_draws({"weight": Z}).to_pandas()
    assert (frame["weight"] == Z).all()
    assert frame["weight_"].sum() == pytest.approx(1)
    with pytest.raises(ValueError, match="keeps the name 'logL'"):
        from_draws({"logL": Z}).to_anesthetic()
