"""The `sbmd` command: arguments in, reports out."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from sbmd_jax.cli import tail
from sbmd_jax.cli.study import command as study_command
from sbmd_jax.fit.cli import command as solve_command
from sbmd_jax.fit.cli import predict
from sbmd_jax.studies.versions import version_of

#: What the library raises for a request that it refuses. Anything else is a bug, and is shown so.
_REFUSALS = (ValueError, TypeError, OSError, MemoryError)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sbmd",
        description="Stochastic block mirror descent: study its convergence, or fit a model.",
        epilog="Set SBMD_TRACEBACK=1 to see where an error came from.",
    )
    parser.add_argument("--version", action="version", version=f"sbmd {version_of('sbmd-jax')}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", prog="sbmd")
    for command in (study_command, tail, solve_command, predict):
        command.add_parser(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 2 after an error, 130 after Ctrl-C."""
    parser = _parser()
    try:
        args = parser.parse_args(argv)
        if "handler" not in args:
            parser.print_help()
            return 0
        code = args.handler(args)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt as interrupt:
        print(f"\nsbmd: interrupted. {_one_line(interrupt)}".rstrip(), file=sys.stderr)
        return 130
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _REFUSALS as error:
        if os.environ.get("SBMD_TRACEBACK"):
            raise
        print(f"sbmd: error: {_one_line(error) or type(error).__name__}", file=sys.stderr)
        return 2


def _one_line(error: BaseException) -> str:
    text = str(error)
    if isinstance(error, OSError) and error.strerror:
        text = f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    notes = [note for note in getattr(error, "__notes__", ()) if "JAX_TRACEBACK" not in note]
    return " ".join(line.strip() for part in (text, *notes) for line in part.splitlines()).strip()
