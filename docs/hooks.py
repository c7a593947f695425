"""MkDocs hooks: the README as the home page, and formulas as MathML, which needs no script."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    text = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    # Links to anything outside docs/ have no target in the site.
    text = re.sub(r"\[([^]]+)\]\((?!docs/|https:)[^)]+\)", r"\1", text).replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


def on_page_content(content: str, **_: Any) -> str:
    def mathml(match: re.Match[str]) -> str:
        text = convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
        # As in TeX, only the delimiters of \left and \right grow.
        return text.replace("<mo>", '<mo stretchy="false">')

    return _FORMULA.sub(mathml, content)
