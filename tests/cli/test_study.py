import json
from pathlib import Path

import numpy as np
import pytest

import sbmd_jax as sbmd
from sbmd_jax.cli import main
from sbmd_jax.studies import archive
from sbmd_jax.studies.results import Study
from tests.studies import problems

SOURCE = """
from tests.studies import problems
print("chatter")
method, failing = problems.method(), problems.method(cliff=0.99)
problem = problems.quadratic()

def rows():
    import sbmd_jax as sbmd
    lasso = sbmd.models.lasso([[1], [2], [3]], [1, 2, 2], l1=0.1, sampled=True)
    return sbmd.composite(lasso, stepsize=0.1)

def broken():
    return 1 / 0

def tuned(stepsize, order):
    import sbmd_jax
    return sbmd_jax.nonsmooth(problem, stepsize=stepsize, order=order)
"""


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(SOURCE)


@pytest.fixture
def study(capsys, monkeypatch):
    """The JSON of `sbmd study`, without the cost of drawing."""
    monkeypatch.setattr(Study, "plot", lambda self, stream, title: stream.write(b"plot"))

    def run(arguments, code=0):
        assert main(["study", *arguments.split(), "--json"]) == code
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return run


@pytest.mark.quick
def test_the_default_problem_prints_a_table_and_saves_a_picture(capsys):
    assert main(["study", "--seeds", "16", "--steps", "1000", "1e4"]) == 0
    saved, text = sbmd.load_study("sbmd-study"), capsys.readouterr().out
    assert str(saved) in text
    assert all(word in text for word in ("mean error", "99th percentile", "bound", "Fitted rate"))
    assert 0 < saved.mean[1] < saved.mean[0] < saved.bound[0]
    assert Path("sbmd-study/study.png").read_bytes().startswith(b"\x89PNG")


def test_json_holds_the_python_results_and_nothing_else(study):
    report = study("own.py --seeds 20 --steps 100,10 --seed 5 --out a/b")
    expected = sbmd.study(problems.method(), 5, 20, [10, 100])
    assert (report["num_seeds"], report["steps"]) == (20, [10, 100])
    assert report["mean_error"] == expected.mean.tolist()
    assert report["percentile_99"] == expected.errors.max(axis=0).tolist()
    assert report["rate"] == expected.rate()._asdict()
    np.testing.assert_allclose(report["bound"], [72 / 11, 72 / 101])
    assert json.loads(Path("a/b/summary.json").read_text()) == report


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [("study", "own.py"), ("sweep", "own.py:tuned --grid stepsize=0.1,0.3 order=random")],
)
def test_a_summary_has_every_field_of_its_first_version(kind, arguments, study):
    old = json.loads((Path(__file__).parent / "summary_v1" / f"{kind}.json").read_text())
    new = study(f"{arguments} --seeds 4 --steps 10,100")
    assert (new["format"], new["version"]) == (old["format"], 1) and set(old) <= set(new)


def test_failed_runs_are_counted_in_strict_json(study):
    report = study("own.py:failing --seeds 20 --steps 10,5000")
    assert (report["mean_error"][1], report["num_failed"][1], report["rate"]) == (None, 20, None)
    assert "runs failed" in report["rate_reason"]


def test_the_default_folder_takes_any_sequence_of_commands(study):
    flags = ["", "", "--seeds 9 --steps 7", "--seed 1", "--seed 2", "--seed 1"]
    reports = [study(f"own.py --seeds 4 --steps 10 {more}") for more in flags]
    folders = [Path(report["out"]) for report in reports]
    assert folders[:3] == [Path("sbmd-study")] * 3
    assert folders[3] == folders[5] != folders[4]
    assert folders[3].parent == folders[0]
    assert reports[0] == reports[1]
    assert sbmd.load_study("sbmd-study").errors.shape == (9, 2)


def test_a_named_folder_keeps_other_studies_and_strangers_files(study, capsys):
    study("own.py --seeds 4 --steps 10 --out out")
    Path("study.png").write_text("mine")
    before = {path: path.read_bytes() for path in Path().rglob("s*.*")}
    for flags, message in ("--out out --x64", "another float type"), ("--out .", "would replace"):
        assert main(["study", "own.py", *flags.split()]) == 2
        assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("s*.*")} == before


def test_a_picture_that_cannot_be_saved_does_not_cost_the_answer(study):
    study("own.py --seeds 4 --steps 10")
    Path("sbmd-study/study.png").unlink()
    Path("sbmd-study/study.png").mkdir()
    assert study("own.py --seeds 5 --steps 10", code=2)["num_seeds"] == 5


@pytest.mark.quick
def test_list_names_the_examples(study):
    assert "SVM" in study("--list")["svm"]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("study svn", "Did you mean svm?"),
        ("study missing.py:method", "no Python file 'missing.py'"),
        ("study own.py:nothing", "Its methods are method, failing"),
        ("study own.py:problem", "needs a method"),
        ("study own.py:broken", "own.py, line 13: ZeroDivisionError"),
        ("study own.py --seeds 1e13", "GB are available"),
        ("study own.py --steps 1e10", "overflows the step counter"),
        ("study own.py --out own.py", "cannot be the output folder"),
        ("study --grid a=1", "needs a function of its names"),
        ("study own.py:tuned --grid stepsize=1", "must be a function of stepsize"),
        ("study own.py:tuned --grid stepsize=-1 order=random", "stepsize must be positive"),
        ("study own.py --steps 9 --passes 9", "not allowed with"),
        ("study --seeds 0", "argument --seeds: expected a whole number from 1"),
        ("study --steps 10,2.5", "got '2.5'"),
        ("study --steps 10,000", "a comma separates horizons"),
        ("study --steps 10 svm", "PROBLEM goes before --steps"),
        ("study --seed 4294967296", "below 2**32"),
        ("study --num-hosts 2", "Give all three"),
        ("study --coordinator 127.0.0.1 --num-hosts 2 --host-id 0", "must be HOST:PORT"),
        ("study --coordinator 127.0.0.1:7777 --num-hosts 2 --host-id 2", "from 0 to 1"),
        ("stud", "invalid choice"),
    ],
)
def test_a_users_error_is_one_line_and_leaves_nothing(arguments, message, capsys):
    assert main(arguments.split()) == 2
    output = capsys.readouterr()
    (line,) = output.err.replace("chatter\n", "").splitlines()
    assert line.startswith("sbmd: error: ")
    assert message in line
    assert not output.out
    assert not Path("sbmd-study").exists()


@pytest.mark.quick
def test_help_and_version(capsys):
    assert main([]) == 0
    assert "study" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.startswith("sbmd ")


def test_curves_and_passes(study):
    report = study("own.py --seeds 8 --passes 5,50 --trace-at 10,100")
    expected = sbmd.study(problems.method(), 0, 8, [10, 100], trace_at=[10, 100])
    assert (report["steps"], report["passes"]) == ([10, 100], [5, 50])
    assert report["curve"]["passes"] == [5, 50]
    assert report["curve"]["percentile_95"] == expected.traces["error"].max(axis=0).tolist()
    assert len(study("own.py --seeds 8 --steps 100")["curve"]["steps"]) == 50
    assert study("own.py --seeds 8 --steps 100 --trace-at 0")["curve"] is None


def test_epochs_count_the_rows_of_a_finite_sum(study, capsys):
    summary = study("own.py:rows --seeds 2 --epochs 2 --trace-at 0")
    assert (summary["steps"], summary["passes"], summary["epochs"]) == ([6], [6], [2])
    assert main(["study", "own.py", "--axis", "epochs"]) == 2
    assert "--axis epochs has no meaning here" in capsys.readouterr().err


@pytest.mark.quick
def test_a_grid_with_files_for_a_paper(capsys):
    arguments = ["study", "own.py:tuned", "--seeds", "8", "--steps", "100", "--paper", "--json"]
    assert main([*arguments, "--grid", "stepsize=0.001,0.1", "order=random,cyclic"]) == 0
    printed = capsys.readouterr()
    report = json.loads(printed.out)
    assert report["grid"] == {"stepsize": [0.001, 0.1], "order": ["random", "cyclic"]}
    assert np.shape(report["mean_error"]) == (2, 2, 1) and report["best"]["stepsize"] == 0.1
    assert "sbmd: warning: The best stepsize, 0.1, lies on the edge" in printed.err
    out = Path(report["out"])
    assert (out / "study.pdf").read_bytes().startswith(b"%PDF")
    assert r"\toprule" in (out / "table.tex").read_text()
    saved = sbmd.load_study(out / "stepsize=0.1,order=cyclic")
    assert saved.mean == pytest.approx(report["mean_error"][1][1])


def test_the_default_folder_is_resumed_after_an_upgrade(study):
    study("own.py --seeds 4 --steps 10")
    path = Path("sbmd-study/study.npz")
    record = archive.read(path)
    record.settings["program"], record.versions["jax"] = "older", "0.0"
    archive.write(path, record)
    assert study("own.py --seeds 5 --steps 10")["out"] == "sbmd-study"
