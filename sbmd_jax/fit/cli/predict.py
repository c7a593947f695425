"""`sbmd predict FIT FILE`: apply a saved fit to the rows of another file."""

import argparse
import json
import sys
from pathlib import Path

from sbmd_jax.fit.cli import flags
from sbmd_jax.reports.text import plain, show


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    parser = subparsers.add_parser(
        "predict",
        help="apply a saved fit to a data file",
        usage="%(prog)s FIT FILE [options]",
        description="Predict each row of a file, and print the predictions as CSV.",
    )
    parser.add_argument("fit", metavar="FIT", type=Path, help="a folder from 'sbmd solve --out'")
    parser.add_argument("file", metavar="FILE", help=flags.FILE_HELP)
    parser.add_argument("--json", action="store_true", help="print one JSON object instead")
    flags.add_group(parser, "reading (found if not given)", flags.FORMAT)
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    from sbmd_jax.fit.cli import report, save
    from sbmd_jax.fit.cli.predictor import Predictor, schema_of
    from sbmd_jax.fit.data.dataset import Options
    from sbmd_jax.fit.data.reader import read_as

    saved = save.load(args.fit)
    options = Options(
        flags.TASKS[saved["model"]], labelled=False, **flags.values(args, flags.FORMAT)
    )
    if options.prices is None and options.returns is None:
        preprocessing = saved["preprocessing"]
        options = options._replace(
            prices=preprocessing["prices"] or None, returns=preprocessing.get("returns")
        )
    data = read_as(args.file, options, schema_of(saved))
    notes = [f"{args.file}: {note}" for note in data.notes]
    if saved["status"] != "converged":
        notes.append(f"{args.fit}: This fit did not converge.")
    for note in notes:
        show(f"sbmd: note: {note}", sys.stderr)

    found = plain(Predictor.of(saved).predictions(data))
    if args.json:
        about = {"format": "sbmd-predict", "version": 1, "file": args.file, "notes": notes}
        about |= {name: saved[name] for name in ("model", "target", "classes")}
        text = json.dumps(about | found, allow_nan=False)
    else:
        text = report.prediction_table(found, saved["classes"])
    show(text, sys.stdout)
    return 0
