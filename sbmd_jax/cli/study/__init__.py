"""`sbmd study`: many seeds of a method, against its bounds."""

from sbmd_jax.cli.study.command import add_parser

__all__ = ["add_parser"]
