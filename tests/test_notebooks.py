"""The notebooks as they are committed. `make notebooks` executes them."""

import json
import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.quick
FOLDER = Path(__file__).parents[1] / "notebooks"
NAMES = [
    "01_first_steps",
    "02_rates_and_tails",
    "03_optax",
    "04_real_data",
    "05_your_own_geometry",
    "06_your_own_method",
]
ABSOLUTE_PATH = re.compile(r"""(?:^|[\s"'`(=:]|file://)(?:~?/[\w.-]+/|[A-Z]:\\\w)""")


@pytest.fixture(params=NAMES)
def notebook(request):
    return json.loads((FOLDER / f"{request.param}.ipynb").read_text(encoding="utf-8"))


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


def outputs(notebook):
    return [output for cell in code_cells(notebook) for output in cell["outputs"]]


def strings(node):
    """All the text in a JSON value, apart from encoded pictures."""
    if isinstance(node, dict):
        node = [value for name, value in node.items() if name != "image/png"]
    if isinstance(node, list):
        for item in node:
            yield from strings(item)
    elif isinstance(node, str):
        yield node


def test_the_folder_holds_the_notebooks():
    assert sorted(path.stem for path in FOLDER.glob("*.ipynb")) == NAMES


def test_every_cell_was_run_in_order_on_the_default_kernel(notebook):
    counts = [cell["execution_count"] for cell in code_cells(notebook)]
    assert counts == list(range(1, len(counts) + 1))
    assert notebook["metadata"]["kernelspec"]["name"] == "python3"


def test_no_cell_failed_or_wrote_to_stderr(notebook):
    for output in outputs(notebook):
        assert output["output_type"] != "error", output["evalue"]
        assert output.get("name") != "stderr", output["text"]


def test_there_is_a_picture(notebook):
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))


def test_no_timing_or_progress_widget_is_stored(notebook):
    assert "widgets" not in notebook["metadata"]
    assert not any("execution" in cell["metadata"] for cell in notebook["cells"])


def test_there_is_no_absolute_path(notebook):
    assert [text for text in strings(notebook) if ABSOLUTE_PATH.search(text)] == []


@pytest.mark.parametrize(
    ("text", "absolute"),
    [
        ("/home/user/run.py:3: UserWarning", True),
        ('open("/tmp/data.csv")', True),
        (r"saved to C:\Users\user", True),
        ("[Theory](../docs/theory.md)", False),
        ("https://example.org/a/b", False),
        ("images / 16 / 2", False),
    ],
)
def test_absolute_paths_are_told_from_links_and_division(text, absolute):
    assert bool(ABSOLUTE_PATH.search(text)) == absolute
