"""Checks on the functions that define a problem, and advice when one fails inside a loop."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax

from sbmd_jax._base.arrays import as_partial

_ARGUMENTS = {
    "block_grad": ("x", "i", "batch"),
    "grad": ("x", "batch"),
    "loss": ("x", "batch"),
    "sample": ("key",),
    "objective": ("x",),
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


def warn_if_not_random(sample: Callable[[jax.Array], Any]) -> None:
    """Warn of a sampler that ignores its key: tracing freezes a draw from NumPy's generator."""
    try:
        jaxpr = jax.make_jaxpr(lambda key: sample(key))(jax.eval_shape(jax.random.key, 0)).jaxpr
    except Exception:  # Its first real call reports this.
        return
    used = [*jaxpr.outvars, *(variable for step in jaxpr.eqns for variable in step.invars)]
    if not jaxpr.effects and not any(variable is jaxpr.invars[0] for variable in used):
        warnings.warn(
            "sample ignores its key, so every step of a run gets the same batch. Draw with "
            "jax.random, not NumPy, or give your own batches to run as batches=.",
            stacklevel=3,
        )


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
