"""Checks on the functions that define a problem, and advice when one fails inside a loop."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax

from sbmd_jax._base.arrays import as_partial, is_traced
from sbmd_jax._base.xla import equations

_ARGUMENTS = {
    "block_grad": ("x", "i", "batch"),
    "grad": ("x", "batch"),
    "loss": ("x", "batch"),
    "sample": ("key",),
    "objective": ("x",),
    "error": ("x",),
}
_TRACING_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


def as_function(name: str, function: Callable[..., Any] | None) -> Any:
    """The argument `name` of `Problem` as a pytree, if it takes the arguments that it will get."""
    partial, arguments = as_partial(name, function), _ARGUMENTS[name]
    if function is None:
        return None
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions need not have one.
        return partial
    try:
        signature.bind(*arguments)
    except TypeError:
        unused = " Without sample=, batch is None." if "batch" in arguments else ""
        raise TypeError(
            f"{name} must take the arguments ({', '.join(arguments)}), but it takes "
            f"({', '.join(signature.parameters)}).{unused}"
        ) from None
    return partial


def traced_on_key(function: Callable[[jax.Array], Any]) -> Any:
    """The jaxpr of the arrays that a function makes of a key; None if JAX cannot trace it."""

    def arrays(key: jax.Array) -> list[jax.Array]:
        return list(filter(is_traced, jax.tree.leaves(function(key))))

    try:
        return jax.make_jaxpr(arrays)(jax.eval_shape(jax.random.key, 0)).jaxpr
    except Exception:  # It runs in Python, or its first real call reports the fault.
        return None


def ignores_key(jaxpr: Any) -> bool:
    """Whether this trace has one result for all keys. Tracing freezes a draw from NumPy."""
    if jaxpr is None or jaxpr.effects:
        return False
    used = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
    return not any(variable is jaxpr.invars[0] for variable in used)


def batchable(sample: Any, jaxpr: Any) -> Any:
    """The sampler with this trace, in a form that `vmap` takes even if its callback does not."""
    steps = [] if jaxpr is None else equations(jaxpr)
    if any(step.params.get("vmap_method", "") is None for step in steps):
        return jax.tree_util.Partial(_in_turn, sample)
    return sample


def _in_turn(sample: Any, key: jax.Array) -> Any:
    return jax.custom_batching.sequential_vmap(lambda sample, key: sample(key))(sample, key)


@contextlib.contextmanager
def advice(name: str, *, lacks_batch: bool = False, static: bool = False) -> Iterator[None]:
    """Add the likely remedy to an error from the user's function `name`.

    `lacks_batch` says that it got None for a batch, and `static` that it is a method of a pytree.
    """
    try:
        yield
    except _TRACING_ERRORS as error:
        error.add_note(
            f"The arguments of {name} are traced. Convert the data that it indexes with "
            "jnp.asarray, call jax.numpy in place of NumPy, and write jnp.where in place of `if`."
            + " Fields are traced too, unless they are declared with static()."
            * static
        )
        raise
    except (TypeError, ValueError, IndexError) as error:
        if lacks_batch:
            error.add_note(
                f"{name} was called with batch=None. If it needs a batch, pass sample= to "
                "Problem or batches= to run."
            )
        raise
