"""Regenerate the figures and tables of docs/results.md."""

import argparse
import importlib
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

from experiments.report import PAGE, Report, save
from sbmd_jax.reports import style

#: Each is a module with `report(quick: bool) -> Report`.
NAMES = (
    "rates",
    "tails",
    "growth",
    "accuracy",
    "sharpness",
    "probabilities",
    "entropy",
    "smoothness",
    "dense",
    "sparse",
    "prox",
    "nemirovski",
    "rakhlin",
    "fercoq",
    "gorbunov",
    "richtarik",
    "nutini",
    "defazio",
    "game",
)
DOCS = Path(__file__).resolve().parents[1] / "docs"


def regenerate(name: str, quick: bool, out: Path) -> Report:
    """Run one experiment, save its figure and its table, and print the table."""
    print(f"## {name}\n", flush=True)
    began = time.perf_counter()
    with style.paper():
        report = importlib.import_module(f"experiments.{name}").report(quick)
        text = save(name, report, out)
    print(f"{text}\n\nThat took {time.perf_counter() - began:.0f} s.\n", flush=True)
    return report


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="few, small cases: a check only")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help=f"where {PAGE} and images/ go: docs/, or with --quick a temporary folder",
    )
    args = parser.parse_args(arguments)
    if unknown := [name for name in args.names if name not in NAMES]:
        parser.error(f"no experiment named {', '.join(unknown)}; choose from {', '.join(NAMES)}")
    out = args.out or (Path(tempfile.mkdtemp(prefix="sbmd-experiments-")) if args.quick else DOCS)
    if args.quick and out.resolve() == DOCS:
        parser.error("--quick would overwrite the full results in docs/; choose another --out")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"--out must be a folder that can be written: {error}")
    for name in args.names or NAMES:
        regenerate(name, args.quick, out)
    print(f"The results are in {out / PAGE}.")


if __name__ == "__main__":
    main()
