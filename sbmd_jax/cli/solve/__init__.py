"""`sbmd solve` and `sbmd predict`: a file in, a certified fit out, and that fit on new rows."""

import argparse

from sbmd_jax.cli.solve import command, predict

__all__ = ["add_parser"]


def add_parser(subparsers: "argparse._SubParsersAction") -> None:
    command.add_parser(subparsers)
    predict.add_parser(subparsers)
