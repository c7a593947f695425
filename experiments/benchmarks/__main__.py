"""`python -m experiments.benchmarks [NAME ...] [--quick]` prints a Markdown table for each name."""

import argparse
import importlib
import pkgutil
import platform

import jax

from experiments import benchmarks
from experiments.benchmarks.timing import Row


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def line(row: Row) -> str:
    ratio = row.theirs.warm / row.ours.warm
    verdict = ""
    if row.target is not None:
        verdict = f"{row.target:.3g}x: {'met' if ratio >= row.target else '**missed**'}"
    cells = (
        row.work,
        row.against,
        duration(row.ours.warm),
        duration(row.theirs.warm),
        f"{ratio:.3g}x",
        verdict,
        f"{row.ours.compile:.1f} / {row.theirs.compile:.1f}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    found = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]
    names = [name.removeprefix("bench_") for name in found if name.startswith("bench_")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(names)}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    args = parser.parse_args()
    if unknown := set(args.names) - set(names):
        parser.error(f"no benchmark named {', '.join(unknown)}; choose from {', '.join(names)}")
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {jax.default_backend()}")
    for name in args.names or names:
        print(f"\n## {name}\n")
        print("| Work | Against | Ours | Theirs | Speed-up | Target | Compile s, ours / theirs |")
        print("|---|---|--:|--:|--:|---|--:|")
        remarks = []
        for row in importlib.import_module(f"{benchmarks.__name__}.bench_{name}").rows(args.quick):
            if isinstance(row, str):
                remarks.append(row)
            else:
                print(line(row), flush=True)
        for remark in remarks:
            print(f"\n{remark}")


if __name__ == "__main__":
    main()
