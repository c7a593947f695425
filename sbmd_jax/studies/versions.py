"""The versions of the libraries that a result came from."""

import platform
from importlib import metadata


def version_of(distribution: str) -> str:
    """An installed distribution's version; "unknown" for one that is only on the path."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "unknown"


def library_versions() -> dict[str, str]:
    names = ("sbmd-jax", "jax", "jaxlib", "optax", "numpy")
    return {"python": platform.python_version()} | {name: version_of(name) for name in names}
