"""Tables, regions of the page, and the command's arguments."""

import re

import pytest

import sbmd_jax as sbmd
from experiments import __main__ as command
from experiments.report import PAGE, table, with_region


def test_a_table_formats_each_kind_of_cell():
    rows = [
        {"name": "a", "count": 12345, "value": 0.5, "fit": sbmd.Estimate(-0.5, -0.52, -0.48)},
        {"name": "b", "count": 1, "value": 12345.0, "fit": None},
    ]
    assert table(rows).splitlines() == [
        "| name | count | value | fit |",
        "| --- | --: | --: | --: |",
        "| a | 12,345 | 0.500 | -0.50 ± 0.02 |",
        "| b | 1 | 12,300 | \N{EN DASH} |",
    ]


def test_a_region_is_replaced_and_the_prose_is_kept():
    page = with_region(with_region("# Title\n", "a", "old") + "Prose.\n", "b", "old")
    new = with_region(page, "a", r"$\gamma$")
    assert new == page.replace("old", r"$\gamma$", 1)
    assert with_region(new, "a", r"$\gamma$") == new


def test_a_lone_mark_is_refused():
    with pytest.raises(ValueError, match="once each"):
        with_region("<!-- generated: a -->\nProse that must not be lost.\n", "a", "new")


def test_the_page_shows_every_experiment():
    page = (command.DOCS / PAGE).read_text("utf-8")
    assert tuple(re.findall(r"<!-- generated: (\w+) -->", page)) == command.NAMES
    pictures = re.findall(r"\]\((images/.*?)\)", page)
    assert len(pictures) == len(command.NAMES)
    assert all((command.DOCS / picture).is_file() for picture in pictures)


@pytest.fixture
def calls(monkeypatch):
    made = []
    monkeypatch.setattr(command, "regenerate", lambda *arguments: made.append(arguments))
    return made


def test_a_bare_command_regenerates_all_of_the_docs(calls):
    command.main([])
    assert calls == [(name, False, command.DOCS) for name in command.NAMES]


def test_quick_mode_writes_elsewhere(calls, monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    command.main(["tails", "--quick"])
    ((name, quick, out),) = calls
    assert (name, quick, out.parent) == ("tails", True, tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["rates", "tials"], "no experiment named tials; choose from rates"),
        (["--quick", "--out", str(command.DOCS / "images" / "..")], "would overwrite"),
        (["--out", __file__], "--out must be a folder"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(arguments, message, calls, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert message in capsys.readouterr().err
    assert not calls
