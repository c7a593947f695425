"""`sbmd solve MODEL FILE`: fit a model to a file, with a certificate."""

import argparse
import json
import sys
import warnings
from pathlib import Path
from typing import Any, Literal

_TASKS: dict[str, Literal["regression", "classification", "portfolio"]] = {
    "svm": "classification",
    "logistic": "classification",
    "lasso": "regression",
    "group-lasso": "regression",
    "portfolio": "portfolio",
}
_SWITCH = argparse.BooleanOptionalAction

# Flags that `sbmd_jax.data.read` takes under the same names.
_COLUMN_FLAGS: dict[str, dict[str, Any]] = {
    "target": {"metavar": "COLUMN", "help": "a name, or a number from 1 (default: the last)"},
    "features": {"metavar": "A,B", "action": "append", "help": "use only these columns"},
    "ignore": {"metavar": "A,B", "action": "append", "default": [], "help": "leave these out"},
    "positive": {"metavar": "LABEL", "help": "the class that counts as +1, against all others"},
    "drop_missing": {"action": "store_true", "help": "leave out rows with missing values"},
}
_FORMAT_FLAGS: dict[str, dict[str, Any]] = {
    "prices": {"action": _SWITCH, "help": "whether values are prices, not price relatives"},
    "header": {"action": _SWITCH, "help": "whether the first row holds names"},
    "skip_rows": {"metavar": "N", "type": int, "default": 0, "help": "lines to skip at the top"},
    "skip_footer": {"metavar": "N", "type": int, "help": "rows to skip at the bottom"},
    "delimiter": {"metavar": "CHAR", "help": "the character between cells, or 'tab'"},
    "decimal": {"metavar": "MARK", "help": "the decimal mark: '.' or ','"},
    "encoding": {"metavar": "NAME", "help": "the text's encoding, such as cp1251"},
    "index_base": {"type": int, "choices": (0, 1), "help": "the first index of a LIBSVM file"},
}


def add_parser(subparsers: Any) -> None:
    """Add the `solve` subcommand."""
    parser = subparsers.add_parser(
        "solve",
        help="fit a model to a data file",
        usage="%(prog)s MODEL FILE [options]",
        description="Fit a model to a data file, and stop when a duality gap certifies the fit.",
        epilog="The exit code is 0 if the fit converged, 1 if it did not, and 2 on an error.",
    )
    parser.add_argument("model", metavar="MODEL", choices=_TASKS, help=", ".join(_TASKS))
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, LIBSVM or NumPy; may be compressed")

    add = parser.add_argument_group("model").add_argument
    add("--l1", type=float, help="weight of the l1 or group penalty (lassos: from the data)")
    add("--l2", type=float, help="weight of half the squared norm (svm, logistic: 1 / rows)")
    add("--group-size", type=int, metavar="N", help="consecutive columns in a group-lasso group")
    add("--standardize", action="store_true", help="give each column mean 0 and variance 1")
    add("--no-intercept", dest="intercept", action="store_false", help="fit no constant term")
    add("--tolerance", type=float, help="relative gap at which to stop (default: 1e-6; svm 1e-4)")
    add("--max-steps", type=float, metavar="N", help="block steps after which to give up")
    add("--seed", type=int, default=0, help="seed of the block choices (default: 0)")

    add = parser.add_argument_group("output").add_argument
    add("--test", metavar="FILE", help="score a second file, read by the first one's columns")
    add("--out", metavar="DIR", type=Path, help="save the weights and a convergence plot here")
    add("--json", action="store_true", help="print one JSON object and nothing else")

    for title, flags in ("columns", _COLUMN_FLAGS), ("format (found if not given)", _FORMAT_FLAGS):
        group = parser.add_argument_group(title)
        for name, settings in flags.items():
            group.add_argument(f"--{name.replace('_', '-')}", **settings)
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    import sbmd_jax
    from sbmd_jax._base.checks import as_count
    from sbmd_jax.cli.solve import report as solve_report
    from sbmd_jax.cli.solve import save as solve_save
    from sbmd_jax.cli.solve import scaling as solve_scaling
    from sbmd_jax.data import read

    # All that can be refused is refused before the solver starts.
    task = _TASKS[args.model]
    if args.standardize and task == "portfolio":
        raise ValueError("--standardize has no meaning for price relatives. Leave it out.")
    max_steps = None if args.max_steps is None else as_count("--max-steps", args.max_steps, 0)
    if (args.group_size is None) == (args.model == "group-lasso"):
        raise ValueError("--group-size N is needed for group-lasso, and for no other model.")
    if args.out is not None:
        solve_save.check_folder(args.out)
    options = {name: getattr(args, name) for name in _COLUMN_FLAGS | _FORMAT_FLAGS}
    train = read(args.file, task, **options)
    test = None if args.test is None else read(args.test, like=train)
    notes = [f"{args.file}: {note}" for note in train.notes]
    notes += [f"{args.test}: {note}" for note in (test.notes if test else ())]
    chosen = args.standardize or args.l1 is not None or args.l2 is not None
    if not chosen and solve_scaling.unlike_scales(train):
        notes.append(
            f"{args.file}: The features differ widely in scale, so the penalty bears hardest on "
            "the small ones. Pass --standardize to treat them alike."
        )
    for note in notes:
        solve_report.show(f"sbmd: note: {note}", sys.stderr)

    design = solve_scaling.prepare(train, standardize=args.standardize, intercept=args.intercept)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "solve has not converged")  # said below, for a terminal
        solution = sbmd_jax.solve(
            args.model,
            design.X,
            design.y,
            l1=args.l1,
            l2=args.l2,
            group_size=args.group_size,
            intercept=design.fit_intercept,
            tolerance=args.tolerance,
            max_steps=max_steps,
            key=args.seed,
        )

    report = solve_report.build(args, train, test, design, solution, notes)
    text = json.dumps(report, allow_nan=False) if args.json else solve_report.describe(report)
    try:
        if args.out is not None:
            solve_save.save(args.out, report, solution.history)
    finally:  # a full disk must not cost the answer
        solve_report.show(text, sys.stdout)
    if args.out is not None and not args.json:
        solve_report.show(f"\nSaved {', '.join(solve_save.FILES)} in {args.out}", sys.stdout)
    if solution.status == "converged":
        if "perfectly" in solution.message:
            solve_report.show(f"sbmd: note: {solution.message}", sys.stderr)
        return 0
    solve_report.show(f"sbmd: not converged: {solution.message}", sys.stderr)
    return 1
