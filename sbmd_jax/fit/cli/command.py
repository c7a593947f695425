"""`sbmd solve MODEL FILE`: fit a model to a file, with a certificate."""

import argparse
import json
import sys
from pathlib import Path

from sbmd_jax._base.checks import as_count
from sbmd_jax.fit.cli import flags
from sbmd_jax.reports.text import show


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    """Add the `solve` subcommand."""
    parser = subparsers.add_parser(
        "solve",
        help="fit a model to a data file",
        usage="%(prog)s MODEL FILE [options]",
        description="Fit a model to a data file, and stop when a duality gap certifies the fit.",
        epilog="The exit code is 0 if the fit converged, 1 if it did not, and 2 on an error.",
    )
    parser.add_argument("model", metavar="MODEL", choices=flags.TASKS, help=", ".join(flags.TASKS))
    parser.add_argument("file", metavar="FILE", help=flags.FILE_HELP)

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
    add("--test", metavar="FILE", help="score a second file, or predict it if it has no target")
    add("--out", metavar="DIR", type=Path, help="save the fit here, for 'sbmd predict'")
    add("--json", action="store_true", help="print one JSON object and nothing else")

    flags.add_group(parser, "columns", flags.COLUMNS)
    flags.add_group(parser, "reading (found if not given)", flags.FORMAT | flags.LIBSVM)
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    from sbmd_jax.fit.cli import fitting, report, save
    from sbmd_jax.fit.data import read

    # All that can be refused is refused before the solver starts.
    task = flags.TASKS[args.model]
    if args.standardize and task == "portfolio":
        raise ValueError("--standardize has no meaning for price relatives. Leave it out.")
    if args.max_steps is not None:
        args.max_steps = as_count("--max-steps", args.max_steps, 0)
    grouped = args.model == "group-lasso"
    if args.group_size is not None and not grouped:
        raise ValueError("--group-size N is for group-lasso, and for no other model.")
    if args.out is not None:
        save.check_folder(args.out)
    whole = read(args.file, task, **flags.values(args, flags.COLUMNS | flags.FORMAT | flags.LIBSVM))
    train = fitting.narrowed(whole)
    groups = fitting.groups_of(train, whole, args.group_size) if grouped else None
    test = None if args.test is None else read(args.test, like=train)
    notes = [f"{args.file}: {note}" for note in train.notes]
    notes += [f"{args.test}: {note}" for note in (test.notes if test else ())]
    chosen = args.standardize or args.l1 is not None or args.l2 is not None
    if not chosen and fitting.unlike_scales(train):
        notes.append(
            f"{args.file}: The features differ widely in scale, so the penalty bears hardest on "
            "the small ones. Pass --standardize to treat them alike."
        )
    for note in notes:
        show(f"sbmd: note: {note}", sys.stderr)

    fitted = fitting.fit(args, train, groups)
    record = report.build(args, train, test, fitted, notes)
    text = json.dumps(record, allow_nan=False) if args.json else report.describe(record)
    try:
        if args.out is not None:
            save.save(args.out, record, [solution.history for solution in fitted.solutions])
    finally:  # a full disk must not cost the answer
        show(text, sys.stdout)
    if args.out is not None and not args.json:
        show(f"\nSaved {', '.join(save.FILES)} in {args.out}", sys.stdout)
    if record["status"] != "converged":
        show(f"sbmd: not converged: {record['message']}", sys.stderr)
        return 1
    if "perfectly" in record["message"]:
        show(f"sbmd: note: {record['message']}", sys.stderr)
    return 0
