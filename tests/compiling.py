"""How the tests compile: with XLA's optimisations or in a hurry, and through a cache on disk."""

import contextlib
import os
import tempfile
from pathlib import Path
from unittest import mock

import jax
from jax._src import compiler
from jax._src.lru_cache import LRUCache

from sbmd_jax._base.jax_compat import compilation_cache

CACHE = Path(__file__).parents[1] / ".jax_cache"
#: Most of the suite's time goes to compiling programs that then run for microseconds.
HURRY = os.environ.get("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
_CACHING = os.environ.get("JAX_ENABLE_COMPILATION_CACHE", "1") == "1"
_scope = contextlib.ExitStack()


def optimize(enabled):
    """Set how this process and its children compile from now on."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(not enabled))
    if jax.config.read("jax_disable_most_optimizations") == enabled:
        jax.config.update("jax_disable_most_optimizations", not enabled)
        jax.clear_caches()  # The setting is part of the key on disk, but not of those in memory.


def open_cache():
    """Keep programs in `CACHE`. Child processes keep none, since some tests kill them."""
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    jax.config.update("jax_enable_compilation_cache", _CACHING)
    if _CACHING:
        _scope.enter_context(compilation_cache(str(CACHE / jax.__version__)))


def close_cache():
    jax.config.update("jax_enable_compilation_cache", False)
    _scope.close()


@contextlib.contextmanager
def programs():
    """Collects the options and the executable of each program that is compiled or loaded."""
    made, original = [], compiler.compile_or_get_cached

    def record(backend, module, devices, options, *rest, **more):
        executable = original(backend, module, devices, options, *rest, **more)
        made.append((options, executable))
        return executable

    with mock.patch.object(compiler, "compile_or_get_cached", record):
        yield made


def _put_whole(cache, key, value, put=LRUCache.put):
    """JAX writes in place, so another worker could read half an entry, or a kill leave one."""
    if Path(cache.path).parent != CACHE:
        return put(cache, key, value)
    with tempfile.NamedTemporaryFile(dir=cache.path, delete=False) as file:
        file.write(value)
    os.replace(file.name, cache.path / f"{key}-cache")


def _with_old_emitters(*arguments, usual=compiler.get_compile_options, **more):
    """They compile in 60% of the time. `XLA_FLAGS` would give them to optimised programs too."""
    options = usual(*arguments, **more)
    if jax.config.read("jax_disable_most_optimizations"):
        old = ("xla_cpu_use_fusion_emitters", False)
        options.env_option_overrides = [*options.env_option_overrides, old]
    return options


LRUCache.put = _put_whole
if jax.__version_info__ < (0, 11):
    compiler.get_compile_options = _with_old_emitters
