"""`sbmd solve`: a file in, a certified fit out."""

from sbmd_jax.cli.solve.command import add_parser

__all__ = ["add_parser"]
