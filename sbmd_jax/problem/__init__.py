"""Blocks, oracles and constants: everything that describes a problem."""
