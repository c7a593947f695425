"""`sbmd_jax.data.read` against `pandas.read_csv`, and the memory of a wide sparse fit.

Each peak is measured in a process of its own, which runs this module with a work and a file.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.timing import Row, race
from sbmd_jax.cli import main
from sbmd_jax.data import read

_STATUS = Path("/proc/self/status")
WIDTH = 100


def fit(path: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        if main(["solve", "svm", str(path), "--json"]):
            raise RuntimeError(f"sbmd solve failed on {path}.")


WORK: dict[str, Callable[[Path], object]] = {
    "read": partial(read, drop_missing=True),
    "pandas": pd.read_csv,
    "fit": fit,
}


def peak() -> float:
    """This process's highest memory so far, in MB."""
    return int(re.findall(r"VmHWM:\s*(\d+)", _STATUS.read_text())[0]) * 1024 / 1e6


def memory(work: str, path: Path) -> tuple[float, float]:
    """The peak after the imports, and after the work."""
    command = [sys.executable, "-m", __name__, work, str(path)]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    before, after = map(float, printed.split())
    return before, after


def tables(count: int) -> Iterator[tuple[str, list[str]]]:
    """The lines of some tables with `count` cells."""
    random = np.random.default_rng(0)
    stream = io.StringIO()
    np.savetxt(stream, random.normal(size=(count // WIDTH, WIDTH)), "%.6f", ",")
    header = ",".join(f"x{j}" for j in range(WIDTH))
    lines = stream.getvalue().splitlines()
    yield "numbers", [header, *lines]
    yield "a row of NA", [header, *lines[:-2], ",".join(["NA"] * WIDTH), lines[-1]]
    gaps = [line if k % 10 else "," + line.split(",", 1)[1] for k, line in enumerate(lines)]
    yield "a gap in every tenth row", [header, *gaps]


def rows(quick: bool) -> Iterator[Row | str]:
    count = 10_000 if quick else 10_000_000
    measures_memory = _STATUS.exists() and not quick
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data")
        for name, lines in tables(count):
            path.write_text("\n".join(lines) + "\n")
            work = f"CSV of {count:,} values, {name}"
            contestants = (partial(WORK["read"], path), partial(WORK["pandas"], path))
            yield Row(work, "`pandas.read_csv`", *race(*contestants, repeats=3), 0.5)
            if measures_memory:
                ours, theirs = (np.diff(memory(each, path))[0] for each in ("read", "pandas"))
                yield (
                    f"{work}: the peak memory grows by {ours:.0f} MB, and by {theirs:.0f} MB with "
                    f"pandas: {ours / theirs:.2f}x (target: at most 2x)."
                )
        if measures_memory:
            path.write_text("1 1:1\n-1 16777216:1\n1 1:2 5:1\n")
            yield (
                f"`sbmd solve` on three lines with the index 16,777,216 peaks at "
                f"{memory('fit', path)[1]:.0f} MB, Python and JAX included (target: under 600 MB)."
            )


if __name__ == "__main__":
    imported = peak()
    WORK[sys.argv[1]](Path(sys.argv[2]))
    print(imported, peak())
