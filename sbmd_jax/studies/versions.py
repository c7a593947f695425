"""The versions of the libraries that a result came from."""

import functools
import hashlib
import platform
from importlib import metadata
from pathlib import Path


def version_of(distribution: str) -> str:
    """An installed distribution's version; "unknown" for one that is only on the path."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


def library_versions() -> dict[str, str]:
    names = ("sbmd-jax", "jax", "jaxlib", "optax", "numpy")
    versions = {name: version_of(name) for name in names}
    return {"python": platform.python_version(), **versions, "source": _source_digest()}


@functools.cache
def _source_digest() -> str:
    """Tells apart two states of this package that carry one version number."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]
