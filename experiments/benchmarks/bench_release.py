"""Each example of `sbmd study` against the last release, which is taken from git's history."""

import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from experiments.benchmarks.timing import Row, race
from sbmd_jax.models.catalogue import EXAMPLES

RELEASE = "3368fdd"
CHECKOUT = Path(__file__).parents[2]
#: It makes the study that each line of its input names, with the traces of `sbmd study`.
WORKER = """
import functools, sys, warnings
import jax, sbmd_jax as sbmd
from sbmd_jax.models.catalogue import EXAMPLES

warnings.simplefilter("ignore")
build = functools.cache(lambda name: EXAMPLES[name].build())
for line in sys.stdin:
    name, seeds, *horizons = line.split()
    horizons = list(map(int, horizons))
    study = sbmd.study(build(name), jax.random.key(0), int(seeds), horizons, trace_at=100)
    print(study.mean[-1], study.standard_error[-1], flush=True)
"""


def rows(quick: bool) -> Iterator[Row | str]:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        yield f"Release {RELEASE} is not in this checkout's history, so there are no rows."
        return
    with tempfile.TemporaryDirectory() as release:
        subprocess.run(["tar", "-x", "-C", release], input=archive.stdout, check=True)
        with worker(CHECKOUT) as ours, worker(Path(release)) as theirs:
            for name in ["svm"] if quick else EXAMPLES:
                seeds, horizons = (16, [100]) if quick else (256, EXAMPLES[name].num_steps)
                request = " ".join(map(str, [name, seeds, *horizons]))
                calls = [functools.partial(ask, request) for ask in (ours, theirs)]
                timings = [timing.per(seeds * sum(horizons)) for timing in race(*calls, repeats=3)]
                (mean, margin), (expected, _) = (call() for call in calls)
                if abs(mean - expected) > margin + 1e-3 * abs(expected):
                    raise RuntimeError(f"The release's mean on {name} is {expected}, not {mean}.")
                yield Row(f"`study`: {name}", RELEASE, *timings, 4 if name == "svm" else 1)


@contextlib.contextmanager
def worker(source: Path) -> Iterator[Callable[[str], list[float]]]:
    """A process that imports the package from this folder."""
    with subprocess.Popen(
        [sys.executable, "-c", WORKER],
        cwd=source,
        env=os.environ | {"PYTHONPATH": str(source)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    ) as process:

        def ask(request: str) -> list[float]:
            print(request, file=process.stdin, flush=True)
            return list(map(float, process.stdout.readline().split()))

        yield ask
