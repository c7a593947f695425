"""`sbmd study [PROBLEM]`: many seeds of a method at several horizons, against its bounds."""

import argparse
import ast
import contextlib
import json
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sbmd_jax.cli import arguments
from sbmd_jax.cli.study import output
from sbmd_jax.cli.study.problem import NamedMethod, add_arguments, list_of_examples, load, running
from sbmd_jax.engine.hosts import Hosts, connect
from sbmd_jax.reports.text import show
from sbmd_jax.studies.curves import UNITS
from sbmd_jax.studies.epochs import NO_EPOCHS
from sbmd_jax.studies.grid import Sweep
from sbmd_jax.studies.request import Request
from sbmd_jax.studies.results import Study
from sbmd_jax.studies.study import carry_out
from sbmd_jax.studies.sweep import sweep

#: Unless it is told otherwise, a study of up to so many seeds records curves of so many points.
_TRACED_SEEDS, _POINTS = 2**14, 50


def add_parser(subparsers: Any) -> None:
    """Add the `study` subcommand."""
    parser = subparsers.add_parser(
        "study",
        help="measure a method's rate and tail over many seeds",
        usage="%(prog)s [PROBLEM] [options]",
        description="Run a method for many seeds at several horizons, and set its errors against "
        "the theorem's bounds. The runs are saved as they finish: the same command resumes, and "
        "more seeds or other horizons extend the study.",
    )
    add_arguments(parser)
    add = parser.add_argument
    add("--seeds", metavar="N", type=arguments.count, help="runs a horizon (default: 1024)")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--steps",
        metavar="N",
        type=_counts,
        nargs="+",
        action="extend",
        help="the horizons, such as 100,1000,1e4 (default: the example's own)",
    )
    add(
        "--passes",
        metavar="P",
        type=_amounts,
        nargs="+",
        action="extend",
        help="the work of each run, in passes over the whole vector, in place of --steps",
    )
    add(
        "--epochs",
        metavar="E",
        type=_amounts,
        nargs="+",
        action="extend",
        help="the times that each run goes through the data, in place of --steps",
    )
    add = parser.add_argument
    add(
        "--trace-at",
        metavar="N",
        type=_trace_at,
        help=f"points on the curves (default: {_POINTS}), or their steps as 10,100; 0 for none",
    )
    add("--axis", choices=UNITS, help="what to draw the curves against")
    add(
        "--grid",
        metavar="NAME=V,V",
        type=_axis,
        nargs="+",
        action="extend",
        help="values to sweep for the function in FILE.py, such as stepsize=0.01,0.1,1",
    )
    add("--paper", action="store_true", help="also save the pictures as PDF and the table as LaTeX")
    add("--seed", metavar="N", type=arguments.seed, help="seed of the study's key (default: 0)")
    add("--x64", action="store_true", help="compute in float64")
    add("--vectorize", action=argparse.BooleanOptionalAction, help="whether to vmap the seeds")
    add("--out", metavar="DIR", type=Path, help="the output folder (default: sbmd-study)")
    add("--json", action="store_true", help="print one JSON object and nothing else")

    add = parser.add_argument_group("several hosts (give all three on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="the address of host 0, and a free port on it")
    add("--num-hosts", metavar="N", type=arguments.count, help="the number of processes")
    add("--host-id", metavar="I", type=int, help="this process's number, from 0")
    parser.set_defaults(handler=_run, seeds=1024, seed=0)


def _run(args: argparse.Namespace) -> int:
    if args.list:
        show(list_of_examples(args.json), sys.stdout)
        return 0
    grid = dict(args.grid or ())
    if len(grid) < len(args.grid or ()):
        raise ValueError("--grid names something twice. Give all its values at once, as NAME=V,V.")
    if grid and args.axis == "seconds":
        raise ValueError("A sweep runs its settings side by side, so it has no axis of seconds.")
    _join(args)
    with running(args.x64), Hosts() as hosts, _warnings_in_a_line():
        subject = load(args.problem, grid=grid)
        out = None if args.out is None or hosts.index else output.checked_folder(args.out)
        result: Study | Sweep
        if grid:
            result, out, report = _sweep(args, subject, grid, out)
        else:
            result, out, report = _study(args, subject, out, hosts)
    if hosts.index != 0:
        return 0
    axis = args.axis or _unit(args)
    try:
        saved = output.save(out, result, report, subject.title, axis, _unit(args), args.paper)
    finally:  # A full disk must not cost the answer.
        text = json.dumps(report, allow_nan=False) if args.json else f"{subject.title}\n{result}"
        show(text, sys.stdout)
    if not args.json:
        reason = result.engine_reason
        engine = "in SIMD lanes" if reason is None else f"on XLA, and not in SIMD lanes: {reason}"
        show(f"\nThe seeds ran {engine}.", sys.stdout)
        show(f"Saved the runs, {', '.join(saved)} in {out}", sys.stdout)
    return 0


def _unit(args: argparse.Namespace) -> str:
    """What the horizons are given in."""
    return "epochs" if args.epochs else "passes" if args.passes else "steps"


def _options(args: argparse.Namespace, subject: NamedMethod, *, curves: bool) -> dict[str, Any]:
    """The keywords of `study`. `curves` says whether there are any without `--trace-at`."""
    options = {
        "key": jax.random.key(args.seed),
        "num_seeds": args.seeds,
        "vectorize": args.vectorize,
    }
    groups = args.epochs or args.passes or args.steps or [subject.num_steps]
    options[f"num_{_unit(args)}"] = sorted({n for group in groups for n in group})
    default = _POINTS if curves or args.axis else None
    return options | {"trace_at": default if args.trace_at is None else args.trace_at or None}


def _study(
    args: argparse.Namespace, subject: NamedMethod, out: Path | None, hosts: Hosts
) -> tuple[Study, Path, dict[str, Any]]:
    request = Request(**_options(args, subject, curves=args.seeds <= _TRACED_SEEDS))
    checked = request.subject(subject.method)
    request.require_memory([checked])
    if args.axis == "epochs" and checked.epochs is None:
        raise ValueError(f"--axis epochs has no meaning here. {NO_EPOCHS}")
    if out is None:  # Only the first host touches the folder.
        out = Path() if hosts.index else output.default_folder(subject.name, checked, request)
    (result,) = carry_out([checked], request, [out], hosts)
    return result, out, output.report(result, args.problem, args.seed, out)


def _sweep(
    args: argparse.Namespace, subject: NamedMethod, grid: dict[str, list[Any]], out: Path | None
) -> tuple[Sweep, Path, dict[str, Any]]:
    if out is None:
        source = Path(args.problem.rpartition(":")[0] or args.problem).expanduser().read_bytes()
        out = output.subfolder(f"{subject.name}-sweep", source + f"{args.seed} {args.x64}".encode())
    result = sweep(subject.method, grid, out=out, **_options(args, subject, curves=False))
    best = result.best() if np.isfinite(result.mean[..., -1]).any() else None
    return result, out, output.sweep_report(result, best, args.problem, args.seed, out)


@contextlib.contextmanager
def _warnings_in_a_line() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda text, *_, **__: show(f"sbmd: warning: {text}", sys.stderr)
        yield


def _join(args: argparse.Namespace) -> None:
    """Connect to the other hosts, if there are any."""
    flags = (args.coordinator, args.num_hosts, args.host_id)
    if all(flag is None for flag in flags):
        return
    if None in flags:
        raise ValueError("--coordinator, --num-hosts and --host-id go together. Give all three.")
    address = re.fullmatch(r"[^/\s]+:([0-9]+)", args.coordinator)
    if address is None or not 0 < int(address[1]) < 2**16:
        raise ValueError(
            f"--coordinator must be HOST:PORT, such as node1:7777, got {args.coordinator!r}."
        )
    if not 0 <= args.host_id < args.num_hosts:
        raise ValueError(f"--host-id must be from 0 to {args.num_hosts - 1}, got {args.host_id}.")
    connect(*flags)


def _counts(text: str) -> list[int]:
    if re.search(r",0[0-9]", text):
        raise argparse.ArgumentTypeError(f"a comma separates horizons: write {text!r} without any")
    if text[:1].isalpha() or text.count(":"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; PROBLEM goes before --steps")
    return [arguments.count(part) for part in text.strip(",").split(",")]


def _amounts(text: str) -> list[float]:
    with contextlib.suppress(ValueError):
        amounts = [float(part) for part in text.strip(",").split(",")]
        if all(0 < value < np.inf for value in amounts) and not re.search(r",0[0-9]", text):
            return amounts
    raise argparse.ArgumentTypeError(f"expected positive numbers, such as 0.5,10,1e3, got {text!r}")


def _trace_at(text: str) -> int | list[int]:
    return _counts(text) if "," in text else 0 if text == "0" else arguments.count(text)


def _axis(text: str) -> tuple[str, list[Any]]:
    """`NAME=V,V`, whose values are Python literals or else words."""
    name, _, values = text.partition("=")
    if not name.isidentifier() or not values.strip(","):
        raise argparse.ArgumentTypeError(f"expected NAME=V,V, such as stepsize=0.1,1, got {text!r}")

    def literal(word: str) -> Any:
        with contextlib.suppress(ValueError, SyntaxError):
            return ast.literal_eval(word)
        return word

    return name, [literal(word) for word in values.strip(",").split(",")]
