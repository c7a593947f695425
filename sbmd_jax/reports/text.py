"""Results as JSON values, and on a terminal."""

from typing import Any, TextIO

import numpy as np


def plain(value: Any) -> Any:
    """NumPy values as Python ones, with None for the infinities and NaN that JSON lacks."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic | float):
        return np.where(np.isfinite(value), np.asarray(value, object), np.array(None)).tolist()
    return value


def show(text: str, stream: TextIO) -> None:
    """Print, even where the terminal's encoding lacks a letter of some name."""
    encoding = stream.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream)
