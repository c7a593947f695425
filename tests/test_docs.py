"""All Python in the README and the manual runs, and prints what the page says it does."""

import re
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: Python, and then perhaps its output. After `<!-- varies -->` only the output's words count.
EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n(?P<varies><!-- varies -->\n)?```text\n(?P<shown>.*?)```)?",
    re.DOTALL,
)
NUMBER = re.compile(r"-?\d(?:,?\d)*\.?\d*(?:e[-+]\d+)?")


def words(text):
    return re.findall(r"\w+|\S", NUMBER.sub(" 0 ", text))


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@pytest.mark.quick_cases("README.md")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python")
    for example in examples:
        # With the lines above it left blank, a traceback points into the page.
        above = "\n" * text.count("\n", 0, example.start("code"))
        exec(compile(above + example["code"], str(page), "exec"), names)
        printed, shown = capsys.readouterr().out, example["shown"]
        if shown is not None:
            assert words(printed) == words(shown), printed
        if shown is not None and not example["varies"]:
            # Rounding differs between processors and versions of JAX, and a run can amplify it.
            assert numbers(printed) == pytest.approx(numbers(shown), rel=0.05), printed
    assert not jax.config.jax_enable_x64, "a page must not change the setting for later tests"


@pytest.mark.quick
def test_the_readme_lists_every_page():
    linked = set(re.findall(r"\(docs/([\w-]+\.md)", PAGES[0].read_text("utf-8")))
    assert linked == {page.name for page in PAGES[1:]}


@pytest.mark.quick
def test_every_picture_is_shown():
    shown = {name for p in PAGES for name in re.findall(r"images/([\w.-]+)", p.read_text("utf-8"))}
    assert shown == {picture.name for picture in (ROOT / "docs" / "images").iterdir()}
