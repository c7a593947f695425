"""`sbmd tail [PROBLEM]`: the far tail of a method's error, beside its bound."""

import argparse
import hashlib
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from sbmd_jax.cli import arguments
from sbmd_jax.cli.study.problem import NamedMethod, add_arguments, list_of_examples, load, running
from sbmd_jax.rare_events.api import rare_event
from sbmd_jax.rare_events.result import RareEvent, error_at
from sbmd_jax.reports import style
from sbmd_jax.reports.text import plain, show
from sbmd_jax.studies.archive import replace
from sbmd_jax.theory.symbols import NoBoundError

_FORMAT = "sbmd-tail"
_SUMMARY, _PLOT = "tail.json", "tail.png"
_DEFAULT_FOLDER = Path("sbmd-tail")
#: The table's probabilities, as far as the curve goes.
_CHANCES = [10.0**-power for power in (1, 2, 4, 6, 9, 12, 15, 20, 30, 50, 100)]


def add_parser(subparsers: Any) -> None:
    """Add the `tail` subcommand."""
    parser = subparsers.add_parser(
        "tail",
        help="follow the tail of a method's error down to 1e-12",
        usage="%(prog)s [PROBLEM] [options]",
        description="Estimate the errors that a run reaches once in a million or a trillion "
        "times, and set them against the tail bound.",
    )
    add_arguments(parser)
    add = parser.add_argument
    add("--steps", metavar="N", type=arguments.count, help="the horizon (default: 1000)")
    add("--threshold", metavar="T", type=float, help="stop at this error, and give its probability")
    add("--min-probability", metavar="P", type=float, help="where to stop (default: 1e-12)")
    add("--particles", metavar="N", type=arguments.count, help="runs a level (default: 4096)")
    add("--seed", metavar="N", type=arguments.seed, help="seed of the search's key (default: 0)")
    add("--x64", action="store_true", help="compute in float64")
    add("--vectorize", action=argparse.BooleanOptionalAction, help="whether to vmap the particles")
    add("--out", metavar="DIR", type=Path, help="the output folder (default: sbmd-tail)")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(handler=_run, steps=1000, min_probability=1e-12, particles=4096, seed=0)


def _run(args: argparse.Namespace) -> int:
    if args.list:
        show(list_of_examples(args.json), sys.stdout)
        return 0
    names = ("problem", "steps", "threshold", "min_probability", "particles", "seed", "x64")
    settings = plain({name: getattr(args, name) for name in names})
    with running(args.x64):
        subject = load(args.problem)
        out = _folder(args.out, subject, settings)
        tail = rare_event(
            subject.method,
            jax.random.key(args.seed),
            args.steps,
            args.threshold,
            min_probability=args.min_probability,
            num_particles=args.particles,
            vectorize=args.vectorize,
        )
        summary = _summary(tail, subject, settings, out)
        try:
            _save(out, tail, summary, subject.title)
            failure = None
        except OSError as error:  # A full disk must not cost the answer.
            failure = error
    text = f"{subject.title}\n{tail}\n\n{_table(summary)}"
    show(json.dumps(summary, allow_nan=False) if args.json else text, sys.stdout)
    if failure is not None:
        raise failure
    if not args.json:
        show(f"\nSaved {_SUMMARY}, {_PLOT} in {out}", sys.stdout)
    return 0


def _folder(out: Path | None, subject: NamedMethod, settings: dict[str, Any]) -> Path:
    """The folder given; or else the default one or, if that is taken, this search's own inside."""
    if out is None:
        if _is_free(_DEFAULT_FOLDER) or _saved(_DEFAULT_FOLDER).get("settings") == settings:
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


def _summary(
    tail: RareEvent, subject: NamedMethod, settings: dict[str, Any], out: Path
) -> dict[str, Any]:
    """The search as JSON values. What is not finite is None."""
    errors = {chance: error_at(tail.curve, chance) for chance in _CHANCES}
    chances = [chance for chance, error in errors.items() if error is not None]
    bounds, reason = [np.nan] * len(chances), "The method has no tail_bound."
    if hasattr(subject.method, "tail_bound"):
        try:
            bounds = [subject.method.tail_bound(tail.num_steps, chance) for chance in chances]
            reason = ""
        except NoBoundError as error:
            reason = str(error)
    return plain(
        {
            "format": _FORMAT,
            "version": 1,
            "settings": settings,
            "estimator": tail.estimator,
            "status": tail.status.name,
            "message": tail.status.message,
            "threshold": tail.threshold,
            "probability": tail.probability,
            "interval": np.array(tail.interval),
            "num_runs": tail.num_runs,
            "levels": chances,
            "errors": np.array([errors[chance] for chance in chances]),
            "bounds": np.array(bounds),
            "bound_reason": reason or None,
            "curve": tail.curve._asdict(),
            "out": str(out),
        }
    )


def _table(summary: dict[str, Any]) -> str:
    def cell(value: float | None, digits: int = 4) -> str:
        return "-" if value is None else f"{value:.{digits}g}"

    rows = [("probability", "error", "tail bound", "bound / error")]
    columns = (summary[name] for name in ("levels", "errors", "bounds"))
    for chance, error, bound in zip(*columns, strict=True):
        ratio = bound / error if bound and error and error > 0 else None
        rows.append((f"{chance:.0e}", cell(error), cell(bound), cell(ratio, 3)))
    lines = ["  ".join(f"{text:>13}" for text in row) for row in rows]
    if summary["bound_reason"]:
        lines.append(f"No tail bound: {summary['bound_reason']}")
    return "\n".join(lines)


def _save(out: Path, tail: RareEvent, summary: dict[str, Any], title: str) -> None:
    out.mkdir(parents=True, exist_ok=True)
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    replace(out / _SUMMARY, lambda stream: stream.write(text.encode()))
    with style.paper():
        figure, ax = style.panels()
        figure.set_size_inches(1.6 * style.PANEL[0], 1.15 * style.PANEL[1])
        tail.plot(ax, label=f"after {tail.num_steps:,} steps")
        ax.set_title(title.replace("$", r"\$"), wrap=True)  # A file's name is no formula.
        replace(out / _PLOT, lambda stream: figure.savefig(stream, format="png"))
