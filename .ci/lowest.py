"""Prints constraints for pip that pin each requirement in pyproject.toml to its lower bound."""

import itertools
import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text("utf-8"))["project"]
extras = itertools.chain(*project["optional-dependencies"].values())
for requirement in [*project["dependencies"], *extras]:
    if bound := re.match(r"([\w.-]+)[^;]*>=\s*([\w.]+)", requirement):
        print(f"{bound[1]}=={bound[2]}")
    elif requirement in project["dependencies"]:
        sys.exit(f"{requirement} has no lower bound in pyproject.toml, so none can be tested.")
