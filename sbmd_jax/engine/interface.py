"""One face for the built-in methods and for any object with the method interface."""

from typing import Any

import jax
import jax.numpy as jnp

from sbmd_jax._arrays import PyTree, all_finite
from sbmd_jax._struct import Struct, static
from sbmd_jax.methods import kernel
from sbmd_jax.methods.method import Method, as_horizon
from sbmd_jax.methods.status import DIVERGED, OK


class Driver(Struct):
    """Drives an object that has `init`, `step` and `output`, and `problem` or `sample`.

    A step is cut in two: `draw` turns keys into inputs, many steps at a time and outside the inner
    loop, and `advance` consumes one step's inputs.
    """

    held: Any

    @property
    def method(self) -> Any:
        return self.held.method if isinstance(self.held, _Opaque) else self.held

    def checked(self, num_steps: Any, x0: PyTree) -> tuple[int, PyTree]:
        """The arguments of `init`, validated before they are traced."""
        check = getattr(self.held, "_checked", None)
        return (as_horizon(num_steps), x0) if check is None else check(as_horizon(num_steps), x0)

    def init(self, key: jax.Array, num_steps: Any, x0: PyTree = None) -> PyTree:
        return self.method.init(key, num_steps, **({} if x0 is None else {"x0": x0}))

    def sample(self, key: jax.Array) -> PyTree:
        owner = self.method if hasattr(self.method, "sample") else self.method.problem
        return None if owner.sample is None else owner.sample(key)

    def draw(self, key: jax.Array, steps: jax.Array, state: PyTree) -> Any:
        """What the step after `steps` steps needs of its key."""
        return key

    def advance(self, state: PyTree, drawn: Any, batch: PyTree) -> PyTree:
        return self.method.step(state, drawn, batch)

    def between_chunks(self, state: PyTree, since: Any) -> PyTree:
        """Upkeep that `advance` leaves out, after `since` steps."""
        return state

    def settle(self, state: PyTree) -> PyTree:
        """An equivalent state that can be read without copying it."""
        return state

    def failed(self, state: PyTree) -> jax.Array:
        """Whether going on is known to be pointless. This must be cheap."""
        return jnp.array(False)

    def output(self, state: PyTree) -> tuple[PyTree, jax.Array]:
        """The output of a settled state, and its status code."""
        x = self.method.output(state)
        code = self.method.status(state).code if hasattr(self.method, "status") else OK
        return x, jnp.where((code == OK) & ~all_finite(x), DIVERGED, code).astype(jnp.int32)

    def error(self, state: PyTree, x: PyTree) -> jax.Array:
        """The error of a state whose output is `x`."""
        if hasattr(self.method, "error"):
            return self.method.error(state)
        return self.method.problem.error(x)


class _Native(Driver):
    """Draws the block outside the inner loop, and refreshes a cache only between chunks."""

    def draw(self, key: jax.Array, steps: jax.Array, state: PyTree) -> Any:
        return self.held._order.draw(key, steps, state.order_seed)

    def advance(self, state: PyTree, drawn: Any, batch: PyTree) -> PyTree:
        return self.held._advance(state, drawn, batch)

    def between_chunks(self, state: PyTree, since: Any) -> PyTree:
        return state if state.cache is None else self.held._refreshed(state, since)

    def settle(self, state: PyTree) -> PyTree:
        return kernel.commit(self.held.problem, state)

    def failed(self, state: PyTree) -> jax.Array:
        return state.code != OK

    def output(self, state: PyTree) -> tuple[PyTree, jax.Array]:
        return self.held._read(state)

    def error(self, state: PyTree, x: PyTree) -> jax.Array:
        return self.held._error(state, x)


class _Identity:
    """Equal only to itself, so that a mutable object is never matched with a stale program."""

    def __init__(self, value: Any) -> None:
        self.value = value


class _Opaque(Struct):
    """An object that is not one of our pytrees. Its data is baked into the compiled program."""

    identity: _Identity = static()

    @property
    def method(self) -> Any:
        return self.identity.value


def driver_of(method: Any) -> Driver:
    """The driver of a method. Make it once for a job: a foreign object compiles for each one."""
    if isinstance(method, Driver):
        return method
    if isinstance(method, Method) and type(method).step is Method.step:
        return _Native(method)
    missing = [name for name in ("init", "step", "output") if not hasattr(method, name)]
    if not hasattr(method, "problem") and not hasattr(method, "sample"):
        missing.append("problem")
    if missing:
        raise TypeError(
            f"method must be a method such as nonsmooth(problem), or an object with the same "
            f"interface, but this {type(method).__name__} lacks {', '.join(missing)}."
        )
    return Driver(method if isinstance(method, Struct) else _Opaque(_Identity(method)))
