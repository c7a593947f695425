"""Tables and figures that are fit for a paper, and the cautions that go with them."""

import shutil
import subprocess

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import sbmd_jax as sbmd
from sbmd_jax._base.progress import progress_bar
from sbmd_jax.reports import charts, estimates, names, plots, tables
from tests.problems import bowl
from tests.studies.problems import SampleMean

pytestmark = pytest.mark.quick


def test_a_dozen_series_differ_in_colour_and_in_marker():
    every = [charts.Series(str(n), np.array([1, 10]), np.ones((2, 2))) for n in range(14)]
    ax = Figure().subplots()
    charts.means(ax, every, plots.Scale("steps", True), "error")
    looks = [(line.get_color(), line.get_marker(), line.get_linestyle()) for line in ax.lines]
    assert [len(set(column[:12])) for column in zip(*looks, strict=True)] == [12, 12, 1]
    assert len(set(looks)) == 14


def test_linear_convergence_gets_no_slope(x64):
    problem = bowl(sample=None, block_grad=lambda x, i, _: x[i] - 0.25)
    method = sbmd.composite(problem, stepsize=0.1, averaging=False)
    for horizons in [10, 100, 500], [10, 500]:
        study = sbmd.study(method, 0, 16, horizons)
        assert "do not follow a power law" in str(study)
        assert "slope" not in "".join(
            study.plot_rate(Figure().subplots()).get_legend_handles_labels()[1]
        )


@pytest.mark.parametrize(
    ("draw", "least", "most"),
    [
        (lambda random, size: random.standard_t(2.5, size) ** 2, 0.85, 1),
        (lambda random, size: random.lognormal(0, 2, size), 0.85, 1),
        (lambda random, size: random.chisquare(1, size), 0, 0.01),
        (lambda random, size: random.normal(size=size), 0, 0),
    ],
)
def test_heavy_tails_are_told_from_light_ones(draw, least, most):
    assert (
        least <= estimates.heavy_tailed(draw(np.random.default_rng(0), (256, 400))).mean() <= most
    )


def test_a_study_warns_of_a_heavy_tail():
    class Heavy(SampleMean):
        def sample(self, key):
            return jax.random.cauchy(key)

    with pytest.warns(UserWarning, match="heavy tail at 3 steps"):
        study = sbmd.study(Heavy(), 0, 256, 3)
    assert "unreliable" in str(study) and "% The errors have a heavy tail" in study.to_latex()


def test_a_latex_column_has_one_format_with_the_digits_that_its_intervals_need():
    estimate = sbmd.Estimate(
        [1.23456e-4, 0.5, 12340.0, np.inf, np.nan],
        [1.23401e-4, 0.25, 11000.0, 1.0, 0.0],
        [1.23512e-4, np.inf, 14000.0, np.inf, 1.0],
    )
    assert tables.latex_intervals(estimate) == [
        r"$1.235\,{\scriptstyle[1.234, 1.235]} \times 10^{-4}$",
        r"$5.000\,{\scriptstyle[2.500, \infty]} \times 10^{-1}$",
        r"$1.234\,{\scriptstyle[1.100, 1.400]} \times 10^{4}$",
        r"$\infty$",
        "--",
    ]
    assert tables.latex_numbers([0.5, 0.0123, 0.0]) == ["$0.5000$", "$0.0123$", "$0.0000$"]
    assert tables.latex_numbers([2.0, 0.001]) == [r"$2.00 \times 10^{0}$", r"$1.00 \times 10^{-3}$"]
    assert tables.amounts([0.1 * 3, 0.3, 1e6]) == ["0.3", "0.3", "1,000,000.0"]
    assert tables.amounts([1e-8, 0.25]) == ["1.0e-08", "2.5e-01"]
    assert tables.amounts([1000.1, 1000.2], latex=True) == ["$1{,}000.1$", "$1{,}000.2$"]


NAMES = {
    r"a_b & 5% \x": r"a\_b \& 5\% \textbackslash{}x",
    r"$\gamma_k$ = 1_0": r"$\gamma_k$ = 1\_0",
    "[a]": "{}[a]",
    "*b": "{}*b",
    "$5_$10": r"\$5\_\$10",
    "$a_$": r"\$a\_\$",
    "$a_b_c$": r"\$a\_b\_c\$",
    "$a_b^c$ or ${$": r"$a_b^c$ or \$\{\$",
}


def test_names_are_escaped_apart_from_their_formulas():
    assert {name: names.in_latex(name) for name in NAMES} == NAMES
    assert names.in_latex("$5") == r"\$5"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX with booktabs")
def test_a_table_compiles(tmp_path):
    estimate = sbmd.Estimate([1e-5, 0.5, np.inf, np.nan] * 2, [-np.inf] * 8, [np.inf] * 8)
    columns = {"name_": list(map(names.in_latex, NAMES)), "mean": tables.latex_intervals(estimate)}
    table = tables.latex(columns, ["a note\nof two lines, with a_b"])
    assert "{@{}lr@{}}" in table
    preamble = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(preamble + table + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_a_bar_stays_out_of_redirected_output_unless_it_is_asked_for(capsys):
    assert [progress_bar(1, "step", asked).disable for asked in (None, True)] == [True, False]
