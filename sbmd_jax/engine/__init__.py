"""Loops, random streams, cores and devices: everything that is specific to XLA."""
