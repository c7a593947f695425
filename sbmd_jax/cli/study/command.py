"""`sbmd study [PROBLEM]`: many seeds of a method at several horizons, against its bounds."""

import argparse
import contextlib
import json
import re
import sys
from pathlib import Path
from typing import Any

import jax

from sbmd_jax.cli.solve.report import show
from sbmd_jax.cli.study import output as study_output
from sbmd_jax.cli.study import problem as study_problem
from sbmd_jax.engine.hosts import Hosts, connect
from sbmd_jax.studies.study import study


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
    parser.add_argument(
        "problem",
        metavar="PROBLEM",
        nargs="?",
        default="svm",
        help="an example (default: svm), or FILE.py:NAME for a method of your own",
    )
    add = parser.add_argument
    add("--list", action="store_true", help="list the examples")
    add("--seeds", metavar="N", type=_count, default=1024, help="runs a horizon (default: 1024)")
    add(
        "--steps",
        metavar="N",
        type=_counts,
        nargs="+",
        action="extend",
        help="the horizons, such as 100,1000,1e4 (default: the example's own)",
    )
    add("--seed", metavar="N", type=_seed, default=0, help="seed of the study's key (default: 0)")
    add("--x64", action="store_true", help="compute in float64")
    add("--vectorize", action=argparse.BooleanOptionalAction, help="whether to vmap the seeds")
    add("--out", metavar="DIR", type=Path, help="the output folder (default: sbmd-study)")
    add("--json", action="store_true", help="print one JSON object and nothing else")

    add = parser.add_argument_group("several hosts (give all three on each)").add_argument
    add("--coordinator", metavar="HOST:PORT", help="the address of host 0, and a free port on it")
    add("--num-hosts", metavar="N", type=_count, help="the number of processes")
    add("--host-id", metavar="I", type=int, help="this process's number, from 0")
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    if args.list:
        examples = study_problem.examples()
        width = max(map(len, examples))
        lines = [f"{name:{width}}  {description}" for name, description in examples.items()]
        show(json.dumps(examples) if args.json else "\n".join(lines), sys.stdout)
        return 0
    _join(args)
    precision = jax.enable_x64() if args.x64 else contextlib.nullcontext()
    # What a user's own file prints must not end up among the results.
    with precision, contextlib.redirect_stdout(sys.stderr), Hosts() as hosts:
        subject = study_problem.load(args.problem)
        steps = sorted({n for group in args.steps or [subject.num_steps] for n in group})
        key, out = jax.random.key(args.seed), None
        if hosts.index == 0:
            out = study_output.choose_folder(args.out, subject, key)
        result = study(subject.method, key, args.seeds, steps, out=out, vectorize=args.vectorize)
    if out is None:
        return 0
    report = study_output.report(result, args.problem, args.seed, out)
    try:
        study_output.save(out, result, report, subject.title)
    finally:  # A full disk must not cost the answer.
        text = json.dumps(report, allow_nan=False) if args.json else f"{subject.title}\n{result}"
        show(text, sys.stdout)
    if not args.json:
        show(f"\nSaved {', '.join(study_output.FILES)} in {out}", sys.stdout)
    return 0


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


def _count(text: str) -> int:
    with contextlib.suppress(ValueError):
        if (number := float(text)).is_integer() and number >= 1:
            return int(number)
    raise argparse.ArgumentTypeError(f"expected a whole number from 1, such as 1e4, got {text!r}")


def _counts(text: str) -> list[int]:
    if re.search(r",0[0-9]", text):
        raise argparse.ArgumentTypeError(f"a comma separates horizons: write {text!r} without any")
    if text[:1].isalpha() or text.count(":"):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; PROBLEM goes before --steps")
    return [_count(part) for part in text.strip(",").split(",")]


def _seed(text: str) -> int:
    # Without float64 JAX keeps only 32 bits of a seed, so that larger ones would coincide.
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected a whole number below 2**32, got {text!r}")
    return int(text)
