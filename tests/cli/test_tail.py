import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy import stats

from sbmd_jax.cli import main

SAMPLE = Path(__file__).parent / "tail_v1" / "tail.json"
SEVERAL = Path(__file__).parent / "tail_v2" / "tail.json"
SOURCE = """
from tests.rare_events.test_api import Walk
print("chatter")
method, heavy, failing = Walk(), Walk(heavy=True), Walk(cliff=2.5)
both = {"plain": method, "bold": Walk(scale=0.5)}
"""
QUICK = "--steps 16 --particles 512 --min-probability 1e-4"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(SOURCE)


def tail(arguments):
    return main(["tail", *arguments.split(), *QUICK.split()])


@pytest.mark.quick
def test_it_prints_and_draws_the_tail_beside_the_bound(capsys):
    assert tail("own.py") == 0
    text, saved = capsys.readouterr().out, json.loads(Path("sbmd-tail/tail.json").read_text())
    assert saved["levels"] == [0.1, 0.01, 1e-4] and saved["status"] == "ok"
    np.testing.assert_allclose(saved["errors"], stats.norm.isf(saved["levels"]), atol=0.1)
    np.testing.assert_allclose(saved["bounds"], np.sqrt(-2 * np.log(saved["levels"])))
    assert f"1e-04 {saved['errors'][2]:.4g} 4.292" in " ".join(text.split())
    assert "weighted ensemble" in text and "chatter" not in text
    assert imread("sbmd-tail/tail.png").std() > 0
    assert saved.keys() >= json.loads(SAMPLE.read_text()).keys() and saved["version"] == 1
    assert "could have missed" in text and saved["plain_limit"] > saved["interval"][1]


def test_several_methods_and_horizons_are_compared(capsys):
    arguments = "tail --steps 4, 16 own.py:both own.py:heavy --particles 512 --min-probability 0.01"
    assert main(arguments.split()) == 0
    (path,) = Path("sbmd-tail").glob("*/tail.json")
    saved, sample = json.loads(path.read_text()), json.loads(SEVERAL.read_text())
    assert saved.keys() == sample.keys() and saved["version"] == 2
    assert saved["searches"][0].keys() == sample["searches"][0].keys()
    errors = {(s["method"], s["steps"]): s["threshold"] for s in saved["searches"]}
    assert len(errors) == 6 and errors["heavy", 16] > errors["bold", 4]
    for name, steps, scale in ("plain", 4, 0.5), ("plain", 16, 1), ("bold", 16, 2):
        assert errors[name, steps] == pytest.approx(scale * stats.norm.isf(0.01), rel=0.06)
    assert "bold" in capsys.readouterr().out and imread(path.with_name("tail.png")).std() > 0


@pytest.mark.quick
def test_other_settings_leave_an_earlier_result_alone(capsys):
    Path("sbmd-tail").mkdir()
    Path("sbmd-tail/tail.json").write_bytes(SAMPLE.read_bytes())
    assert tail("own.py:heavy --threshold 3 --json") == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert summary["threshold"] == 3 and summary["bound_reason"] == "The noise is not light-tailed."
    assert summary == json.loads((Path(summary["out"]) / "tail.json").read_text())
    assert Path("sbmd-tail/tail.json").read_bytes() == SAMPLE.read_bytes()


@pytest.mark.quick
def test_failed_runs_leave_valid_json(capsys):
    assert tail("own.py:failing --json") == 0
    summary = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (summary["status"], summary["threshold"]) == ("diverged", None)
    assert summary["probability"] == pytest.approx(stats.norm.sf(2.5), rel=0.4)


@pytest.mark.quick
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
        ("own.py --steps 10,000", "a comma separates horizons"),
    ],
)
@pytest.mark.quick
def test_bad_input_is_named(arguments, complaint, capsys):
    Path("tail.png").write_text("mine")
    assert tail(arguments) == 2
    assert complaint in capsys.readouterr().err and Path("tail.png").read_text() == "mine"
