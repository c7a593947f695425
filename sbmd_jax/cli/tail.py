"""`sbmd tail [PROBLEM ...]`: the far tail of a method's error beside its bound, or of several."""

import argparse
import hashlib
import json
import re
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from sbmd_jax.cli import arguments
from sbmd_jax.cli.study.problem import NamedMethod, add_arguments, list_of_examples, load, running
from sbmd_jax.rare_events.api import rare_event
from sbmd_jax.rare_events.comparison import compare_tails
from sbmd_jax.rare_events.result import RareEvent, bound_of, levels_of, quantiles
from sbmd_jax.reports import names, style
from sbmd_jax.reports.text import plain, show
from sbmd_jax.studies.archive import replace

_FORMAT = "sbmd-tail"
_SUMMARY, _PLOT = "tail.json", "tail.png"
_DEFAULT_FOLDER = Path("sbmd-tail")


class _Output(NamedTuple):
    """What to print, what to save as JSON, and what writes the picture."""

    text: str
    summary: dict[str, Any]
    draw: Callable[[IO[bytes]], object]


def add_parser(subparsers: Any) -> None:
    """Add the `tail` subcommand."""
    parser = subparsers.add_parser(
        "tail",
        help="follow the tail of a method's error down to 1e-12",
        usage="%(prog)s [PROBLEM ...] [options]",
        description="Estimate the errors that a run reaches once in a million or a trillion "
        "times, and set them against the tail bound. Several methods or horizons are set against "
        "each other, and saved as they finish: the same command resumes.",
    )
    add_arguments(parser)
    add = parser.add_argument
    add("others", metavar="...", nargs="*", help="further methods to compare with it")
    add = parser.add_mutually_exclusive_group().add_argument
    horizons: dict[str, Any] = {"nargs": "+", "action": _Horizons}
    add("--steps", metavar="N", help="the horizons, such as 200,1e4 (default: 1000)", **horizons)
    add("--passes", metavar="P", help="the work of each run, in place of --steps", **horizons)
    add = parser.add_argument
    add("--threshold", metavar="T", type=float, help="stop at this error, and give its probability")
    add("--min-probability", metavar="P", type=float, help="where to stop (default: 1e-12)")
    add("--particles", metavar="N", type=arguments.count, help="runs a level (default: 4096)")
    add("--seed", metavar="N", type=arguments.seed, help="seed of the search's key (default: 0)")
    add("--x64", action="store_true", help="compute in float64")
    add("--vectorize", action=argparse.BooleanOptionalAction, help="whether to vmap the particles")
    add("--out", metavar="DIR", type=Path, help="the output folder (default: sbmd-tail)")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(handler=_run, min_probability=1e-12, particles=4096, seed=0)
    parser.set_defaults(problem=None, trailing=(), steps=[1000])


class _Horizons(argparse.Action):
    """Numbers, apart or with commas between them. A PROBLEM may follow."""

    def __call__(self, parser: Any, args: Any, words: Any, flag: Any = None) -> None:
        problems = [word for word in words[1:] if re.match(r"[a-zA-Z]|.*(:|\.py$)", word)]
        text = ",".join(word.strip(",") for word in words if word not in problems)
        if re.search(r",0[0-9]", text):
            raise argparse.ArgumentError(
                self, f"a comma separates horizons: write {text!r} without"
            )
        try:
            numbers = map(arguments.count if self.dest == "steps" else float, text.split(","))
            setattr(args, self.dest, sorted(set(numbers)))
        except (argparse.ArgumentTypeError, ValueError) as error:
            raise argparse.ArgumentError(self, str(error)) from None
        args.trailing = (*args.trailing, *problems)


def _run(args: argparse.Namespace) -> int:
    if args.list:
        show(list_of_examples(args.json), sys.stdout)
        return 0
    problems = [word for word in (args.problem, *args.others, *args.trailing) if word] or ["svm"]
    with running(args.x64):
        subjects = {problem: load(problem) for problem in problems}
        first = subjects[problems[0]]
        is_single = len(subjects) == len(args.steps) == 1 and args.passes is None
        if is_single and not isinstance(first.method, Mapping):
            settings = _settings(args, problem=problems[0], steps=args.steps[0])
            out = _folder(args.out, first, settings, may_share=True)
            output = _one(args, first)
        else:
            horizons = {"passes": args.passes} if args.passes else {"steps": args.steps}
            settings = _settings(args, problems=list(subjects), **horizons)
            out = _folder(args.out, first, settings, may_share=False)
            output = _several(args, subjects, out)
        summary = {"format": _FORMAT, **output.summary, "settings": settings, "out": str(out)}
        try:
            _save(out, summary, output.draw)
            failure = None
        except OSError as error:  # A full disk must not cost the answer.
            failure = error
    show(json.dumps(summary, allow_nan=False) if args.json else output.text, sys.stdout)
    if failure is not None:
        raise failure
    if not args.json:
        show(f"\nSaved {_SUMMARY}, {_PLOT} in {out}", sys.stdout)
    return 0


def _settings(args: argparse.Namespace, **first: Any) -> dict[str, Any]:
    options = ("threshold", "min_probability", "particles", "seed", "x64")
    return plain(first | {name: getattr(args, name) for name in options})


def _options(args: argparse.Namespace) -> dict[str, Any]:
    same = {name: getattr(args, name) for name in ("threshold", "min_probability", "vectorize")}
    return same | {"key": jax.random.key(args.seed), "num_particles": args.particles}


def _one(args: argparse.Namespace, subject: NamedMethod) -> _Output:
    tail = rare_event(subject.method, num_steps=args.steps[0], **_options(args))

    def draw(stream: IO[bytes]) -> None:
        with style.paper():
            figure, ax = style.panels()
            figure.set_size_inches(1.6 * style.PANEL[0], 1.15 * style.PANEL[1])
            tail.plot(ax, label=f"after {tail.num_steps:,} steps")
            ax.set_title(names.in_figure(subject.title), wrap=True)
            figure.savefig(stream, format="png")

    summary = {"version": 1, **_summary(tail)}
    return _Output(f"{subject.title}\n{tail}\n\n{_table(summary)}", summary, draw)


def _several(args: argparse.Namespace, subjects: dict[str, NamedMethod], out: Path) -> _Output:
    """A PROBLEM may be a dict of methods. Names are short unless two would then be the same."""
    found = []
    for problem, subject in subjects.items():
        if isinstance(subject.method, Mapping):
            found += [(name, f"{problem}:{name}", each) for name, each in subject.method.items()]
        else:
            found.append((subject.name, problem, subject.method))
    methods = {short: method for short, _, method in found}
    if len(methods) < len(found):
        methods = {long: method for _, long, method in found}
    steps = None if args.passes else args.steps
    tails = compare_tails(
        methods, num_steps=steps, num_passes=args.passes, out=out, **_options(args)
    )

    def draw(stream: IO[bytes]) -> None:
        with style.file_format("png"):
            tails.plot(stream)

    searches = [
        {"method": name, tails.unit: horizon, "steps": tail.num_steps, **_summary(tail)}
        for (name, horizon), tail in tails.searches.items()
    ]
    return _Output(str(tails), {"version": 2, "searches": searches}, draw)


def _folder(
    out: Path | None, subject: NamedMethod, settings: dict[str, Any], *, may_share: bool
) -> Path:
    """The folder given; or else the default one if it is free and may be shared, or one inside."""
    if out is None:
        is_ours = _is_free(_DEFAULT_FOLDER) or _saved(_DEFAULT_FOLDER).get("settings") == settings
        if may_share and is_ours:
            return _DEFAULT_FOLDER
        digest = hashlib.sha256(json.dumps(settings).encode()).hexdigest()
        return _DEFAULT_FOLDER / f"{subject.name}-{digest[:8]}"
    out = out.expanduser()
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out must be a folder, but {out} is a file.")
    if not _is_free(out) and not _saved(out):
        raise ValueError(
            f"--out would replace {_SUMMARY} or {_PLOT} in {out}, which sbmd tail did not write. "
            "Name another folder."
        )
    return out


def _is_free(folder: Path) -> bool:
    return not any((folder / name).exists() for name in (_SUMMARY, _PLOT))


def _saved(folder: Path) -> dict[str, Any]:
    """The summary that this command left in a folder, or nothing."""
    try:
        summary = json.loads((folder / _SUMMARY).read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return summary if isinstance(summary, dict) and summary.get("format") == _FORMAT else {}


def _summary(tail: RareEvent) -> dict[str, Any]:
    """A search as JSON values. What is not finite is None."""
    levels = levels_of(tail)
    errors, bound = quantiles(tail, np.array(levels)), bound_of(tail)
    return plain(
        {
            "estimator": tail.estimator,
            "status": tail.status.name,
            "message": tail.status.message,
            "blind_spot": tail.blind_spot,
            "measure": tail.measure,
            "threshold": tail.threshold,
            "probability": tail.probability,
            "interval": np.array(tail.interval),
            "plain_limit": tail.plain_limit,
            "num_runs": tail.num_runs,
            "levels": levels,
            "errors": errors.value,
            "error_intervals": np.column_stack(errors[1:]),
            "bounds": np.array([bound.errors.get(level, np.nan) for level in levels]),
            "bound_reason": bound.reason or None,
            "curve": tail.curve._asdict(),
        }
    )


def _table(summary: dict[str, Any]) -> str:
    def cell(value: float | None, digits: int = 4) -> str:
        return "-" if value is None else f"{value:.{digits}g}"

    rows = [
        (
            "probability",
            summary["measure"],
            "tail bound",
            "bound / error",
            "95% interval of the error",
        )
    ]
    columns = (summary[name] for name in ("levels", "errors", "bounds", "error_intervals"))
    for chance, error, bound, (low, high) in zip(*columns, strict=True):
        ratio = bound / error if bound and error and error > 0 else None
        interval = f"{cell(low, 3)} to {'inf' if high is None else cell(high, 3)}"
        rows.append((f"{chance:.0e}", cell(error), cell(bound), cell(ratio, 3), interval))
    lines = ["{:>13}  {:>13}  {:>13}  {:>13}  {:>26}".format(*row) for row in rows]
    if summary["bound_reason"]:
        lines.append(f"No tail bound: {summary['bound_reason']}")
    return "\n".join(lines)


def _save(out: Path, summary: dict[str, Any], draw: Callable[[IO[bytes]], object]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    replace(out / _SUMMARY, lambda stream: stream.write(text.encode()))
    replace(out / _PLOT, draw)
