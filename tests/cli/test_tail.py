import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from sbmd_jax.cli import main

pytestmark = pytest.mark.quick
SAMPLE = Path(__file__).parent / "tail_v1" / "tail.json"
SOURCE = """
from tests.rare_events.test_api import Walk
print("chatter")
method, heavy, failing = Walk(), Walk(heavy=True), Walk(cliff=2.5)
"""
QUICK = "--steps 16 --particles 512 --min-probability 1e-4"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(SOURCE)


def tail(arguments):
    return main(["tail", *arguments.split(), *QUICK.split()])


def test_it_prints_and_draws_the_tail_beside_the_bound(capsys):
    assert tail("own.py") == 0
    text, saved = capsys.readouterr().out, json.loads(Path("sbmd-tail/tail.json").read_text())
    assert saved["levels"] == [0.1, 0.01, 1e-4] and saved["status"] == "ok"
    np.testing.assert_allclose(saved["errors"], stats.norm.isf(saved["levels"]), atol=0.1)
    np.testing.assert_allclose(saved["bounds"], np.sqrt(-2 * np.log(saved["levels"])))
    assert f"1e-04 {saved['errors'][2]:.4g} 4.292" in " ".join(text.split())
    assert "weighted ensemble" in text and "chatter" not in text
    assert imread("sbmd-tail/tail.png").std() > 0
    assert saved.keys() == json.loads(SAMPLE.read_text()).keys()


def test_other_settings_leave_an_earlier_result_alone(capsys):
    Path("sbmd-tail").mkdir()
    Path("sbmd-tail/tail.json").write_bytes(SAMPLE.read_bytes())
    assert tail("own.py:heavy --threshold 3 --json") == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert summary["threshold"] == 3 and summary["bound_reason"] == "The noise is not light-tailed."
    assert summary == json.loads((Path(summary["out"]) / "tail.json").read_text())
    assert Path("sbmd-tail/tail.json").read_bytes() == SAMPLE.read_bytes()


def test_failed_runs_leave_valid_json(capsys):
    assert tail("own.py:failing --json") == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (summary["status"], summary["threshold"]) == ("diverged", None)
    assert summary["probability"] == pytest.approx(stats.norm.sf(2.5), rel=0.4)


def test_a_folder_that_cannot_be_made_does_not_cost_the_answer(capsys):
    assert tail("own.py --out own.py/inside") == 2
    printed = capsys.readouterr()
    assert "bound / error" in printed.out and "own.py/inside" in printed.err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("rump", "Did you mean ramp?"),
        ("own.py --out .", "which sbmd tail did not write"),
        ("own.py --out own.py", "must be a folder"),
        ("own.py --threshold nan", "threshold must be a finite number"),
        ("own.py --steps 1.5", "expected a whole number"),
    ],
)
def test_bad_input_is_named(arguments, complaint, capsys):
    Path("tail.png").write_text("mine")
    assert tail(arguments) == 2
    assert complaint in capsys.readouterr().err and Path("tail.png").read_text() == "mine"
