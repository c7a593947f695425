"""The progress bar of long work."""

import functools
import sys
from typing import Any


def progress_bar(total: float | None, unit: str, progress: bool | None) -> Any:
    """A tqdm bar on standard error.

    With `progress` None it appears once work has taken 2 s, and never in redirected output.
    """
    terminal = bool(sys.stderr and sys.stderr.isatty())
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return _bar_type()(
        total=total,
        unit=unit,
        unit_scale=True,
        leave=False,
        mininterval=0.1 if terminal else 2,  # A log keeps every redraw.
        delay=0 if progress else 2,
        disable=not (terminal or notebook if progress is None else progress),
    )


@functools.cache
def _bar_type() -> type:
    """Made once, since tqdm gives each new subclass a monitoring thread that never ends."""
    from tqdm import tqdm

    class Bar(tqdm):
        def update(self, n: Any = 1) -> Any:
            if not self.n:
                self.unpause()  # The first piece of work includes compiling, which is not counted.
            return super().update(n)

    return Bar
