"""Keeping compiled programs on disk, so that a second command does not compile again."""

import contextlib
import hashlib
import os
import platform
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax

from sbmd_jax._base.jax_compat import compilation_cache

_MOST_BYTES = 2**28
#: JAX never rewrites an entry, so age is also what clears one that a kill cut short.
_OLDEST_SECONDS = 30 * 24 * 3600


@contextlib.contextmanager
def kept_programs() -> Iterator[None]:
    """Use JAX's cache in a folder of ours, unless the user has chosen one or turned it off."""
    settings = jax.config.values
    ours = settings["jax_enable_compilation_cache"] and not settings["jax_compilation_cache_dir"]
    with contextlib.ExitStack() as stack:
        if ours and (folder := _prepared_folder()) is not None:
            stack.enter_context(compilation_cache(str(folder)))
            stack.enter_context(warnings.catch_warnings())
            # A damaged entry or a full disk only means compiling.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation")
        yield


def _prepared_folder() -> Path | None:
    """The folder for this kind of processor, pruned; None if there can be none."""
    try:
        root = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sbmd_jax"
        root.mkdir(mode=0o700, parents=True, exist_ok=True)  # It holds code that will be run.
        folder = root / hashlib.sha256(_processor().encode()).hexdigest()[:16]
        folder.mkdir(exist_ok=True)
    except (OSError, RuntimeError):  # The latter if there is no home.
        return None
    with contextlib.suppress(OSError):  # Another command may be pruning too.
        _prune(root)
    return folder


def _processor() -> str:
    """The instructions of this CPU. Nodes that share a home may not run each other's code."""
    with contextlib.suppress(OSError):
        text = Path("/proc/cpuinfo").read_text()
        if features := re.search(r"^(flags|Features)\s*:.*", text, re.MULTILINE):
            return features.group()
    return platform.node()


def _prune(root: Path) -> None:
    """Keep the newest entries that fit."""
    entries = [(path.stat(), path) for path in root.glob("*/*-cache")]
    entries.sort(key=lambda entry: -entry[0].st_mtime)
    room = _MOST_BYTES
    for status, path in entries:
        room -= status.st_size
        if room < 0 or time.time() - status.st_mtime > _OLDEST_SECONDS:
            path.unlink()
