"""What the package needs of JAX's unstable interfaces, under names that stay.

Every spelling that differs between the supported releases of JAX is here.
"""

import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

import jax
import jax.experimental
from jax._src import config
from jax.extend import core

#: What JAX sets for XLA unless the user has chosen: warnings and errors.
_USUAL_LOG_LEVEL = "1"


def _moved(name: str, new_home: Any, old_home: Any) -> Any:
    return getattr(new_home if hasattr(new_home, name) else old_home, name)


def _optional(module: str, name: str) -> Any:
    """A name that only makes the package faster or quieter; None if this JAX lacks it."""
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


set_xla_metadata = _optional("jax.experimental.xla_metadata", "set_xla_metadata")
define_prng_impl = _optional("jax.extend.random", "define_prng_impl")
threefry_prng_impl = _optional("jax.extend.random", "threefry_prng_impl")
threefry_partitionable = _optional("jax", "threefry_partitionable")
_reset_cache = _optional("jax.experimental.compilation_cache.compilation_cache", "reset_cache")
_set_log_level = _optional("jaxlib.utils", "absl_set_min_log_level")
Literal = core.Literal
Tracer = jax.core.Tracer
eval_jaxpr = jax.core.eval_jaxpr
eval_context = jax.core.eval_context
enable_x64 = _moved("enable_x64", jax, jax.experimental)
jaxprs_in_params = _moved("jaxprs_in_params", core, jax.core)
_trace_state = _moved("get_opaque_trace_state", core, jax.core)


#: Primitives that only call a jaxpr, with the parameter that holds it.
CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
#: A scope whose value is part of the key to every trace that JAX keeps.
tracing_as = jax.make_user_context(None)


def lowered_text(closed: Any) -> str:
    """The StableHLO of a jaxpr, with its constants as arguments."""
    program = jax.jit(functools.partial(eval_jaxpr, closed.jaxpr))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in closed.in_avals]
    return program.lower(closed.consts, *shapes).as_text()


def apply_equation(equation: Any, inputs: list[Any]) -> list[Any]:
    """The outputs of one equation of a jaxpr."""
    primitive = equation.primitive
    functions, params = [], primitive.get_bind_params(equation.params)
    if isinstance(params, tuple):  # Older releases pass a call's functions before its inputs.
        functions, params = params
    with equation.ctx.manager:
        outputs = primitive.bind(*functions, *inputs, **params)
    return outputs if primitive.multiple_results else [outputs]


def without_dead_code(closed: Any) -> Any:
    """A closed jaxpr with the same inputs and outputs, and only the equations that these need."""
    from jax.interpreters.partial_eval import dce_jaxpr

    jaxpr, _ = dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
    return core.ClosedJaxpr(jaxpr, closed.consts)


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many it carries."""
    if "ft_in" not in params:
        return params["num_consts"], params["num_carry"]
    consts, carry, _ = params["ft_in"].unpack()
    return len(consts), len(carry)


def gamma_sampler(dtype: Any, log_space: bool) -> Any:
    """The jaxpr of `(key, alpha) ->` one of JAX's gamma variates; None if it has moved."""
    from jax._src import random

    sample = getattr(random, "_gamma_one", None) or _optional("jax._src.random.core", "_gamma_one")
    if sample is None:
        return None
    key, alpha = jax.random.key(0, impl="threefry2x32"), jax.ShapeDtypeStruct((), dtype)
    return jax.make_jaxpr(lambda key, alpha: sample(key, alpha, log_space))(key, alpha)


def current_settings() -> Callable[[], AbstractContextManager[None]]:
    """A scope that brings back all of JAX's present settings, in this thread or in another."""
    options = vars(config).values()
    values = {option: option.value for option in options if isinstance(option, config.State)}
    values[config.eager_constant_folding] = False

    @contextmanager
    def restored() -> Iterator[None]:
        with ExitStack() as stack:
            for option, value in values.items():
                if option.value != value:
                    stack.enter_context(option(value))
            yield

    return restored


@contextmanager
def placing_by_hand() -> Iterator[None]:
    """A scope without the caller's mesh, in which arrays may move between host and devices."""
    from jax._src.mesh import empty_concrete_mesh  # JAX 0.7 does not take None for it.

    with jax.transfer_guard("allow"), jax.set_mesh(empty_concrete_mesh):
        yield


def with_index_checks(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, returning first an error that tells of an index out of range."""
    from jax.experimental import checkify

    return checkify.checkify(function, checkify.index_checks)


def is_debugging() -> bool:
    """Whether the user wants to watch operations one by one, which no fused loop allows."""
    return config.disable_jit.value or config.debug_nans.value or config.debug_infs.value


def is_transformed() -> bool:
    """Whether the caller runs inside `jit`, `vmap`, `grad` or the like."""
    current = _trace_state()
    with eval_context():
        return bool(current != _trace_state())


@contextmanager
def compilation_cache(folder: str) -> Iterator[None]:
    """A scope in which all compiled programs are kept in `folder`, and loaded from there."""
    settings = {
        "jax_compilation_cache_dir": folder,
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    before = {name: jax.config.values[name] for name in settings}
    # On many CPUs XLA takes a tuning preference for a missing instruction, and logs a false alarm
    # for each program that it loads (jax-ml/jax#38445). Real faults are raised, not logged.
    level = os.environ.get("TF_CPP_MIN_LOG_LEVEL", _USUAL_LOG_LEVEL)

    def use(values: dict[str, Any], least_logged: int) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        if _reset_cache is not None:
            _reset_cache()  # JAX looks at the settings only once.
        if level == _USUAL_LOG_LEVEL and _set_log_level is not None:
            _set_log_level(least_logged)

    use(settings, least_logged=3)
    try:
        yield
    finally:
        use(before, least_logged=int(_USUAL_LOG_LEVEL))


def distributed_store() -> Any:
    """The key-value store of a `jax.distributed` job, for which JAX has no public name."""
    from jax._src.distributed import global_state

    return global_state.client


def disable_preemption_service() -> None:
    """Keep `jax.distributed.initialize` from catching SIGTERM."""
    from jax._src.distributed import global_state

    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    else:  # JAX 0.7 always starts the service, but can do without it.
        vars(global_state)["initialize_preemption_sync_manager"] = lambda: None


def nodes_of(treedef: Any) -> Iterator[tuple[type, Any]]:
    """The type and the static data of each node of a tree's structure."""
    if (node := treedef.node_data()) is not None:
        yield node
    for child in treedef.children():
        yield from nodes_of(child)
