"""The kinds of number that several commands take."""

import argparse
import contextlib


def count(text: str) -> int:
    with contextlib.suppress(ValueError):
        if (number := float(text)).is_integer() and number >= 1:
            return int(number)
    raise argparse.ArgumentTypeError(f"expected a whole number from 1, such as 1e4, got {text!r}")


def seed(text: str) -> int:
    # Without float64 JAX keeps only 32 bits of a seed, so that larger ones would coincide.
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"expected a whole number below 2**32, got {text!r}")
    return int(text)
