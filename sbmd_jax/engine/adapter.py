"""Other people's methods, given the members of a `Stepper`."""

from collections.abc import Hashable
from typing import Any, Protocol, Self

import chex
import jax
import numpy as np
from jax.tree_util import PyTreeDef

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import member, require_positive
from sbmd_jax._base.pytree import Struct, definer, is_ours, static
from sbmd_jax._base.stamps import Stamp
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.stepper import BaseMethod, Stepper, one_step

#: A method whose class redefines one of these is driven through them.
_PUBLIC = ("init", "step", "update", "iterate", "output", "status", "error")


class Algorithm(Protocol):
    """What `run`, `study` and `rare_event` need of a method.

    It must also have `sample(key)` and `error(state)`, or a `problem` that supplies them.
    """

    def init(self, key: jax.Array, num_steps: chex.Numeric) -> Any: ...

    def step(self, state: Any, key: jax.Array, batch: PyTree) -> Any: ...

    def output(self, state: Any) -> PyTree: ...


class Adapter(Stepper):
    """Drives an `Algorithm` through its public members."""

    held: Any

    @property
    def method(self) -> Any:
        return self.held.method if isinstance(self.held, _Opaque | _Parts) else self.held

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[chex.Numeric, PyTree]:
        check = self.held.checked if isinstance(self.held, BaseMethod) else super().checked
        return check(num_steps, x0)

    def cost(self) -> Cost:
        """A pass for each step, unless the method says otherwise."""
        if isinstance(self.held, BaseMethod):
            return self.held.cost()
        passes = member(self.method, "passes_per_step", 1.0)
        require_positive("passes_per_step", passes)
        return Cost(float(passes))

    def given(self, batch: PyTree) -> Self:
        held = self.held.given(batch) if isinstance(self.held, BaseMethod) else self.held
        return self._replace(held=held).stamped(one_step, batch)

    def sample(self, key: jax.Array) -> PyTree:
        sample = member(self.method, "sample", self)
        if sample is self:
            if member(self.method.problem, "chain") is not None:
                raise TypeError(
                    "The problem has a Chain, whose value a method must keep in its state. If this "
                    "one does, give it sample = problem.sample; or else write it as a Rule."
                )
            sample = self.method.problem.sample
        with self.as_stamped():
            return None if sample is None else sample(key)

    def is_weighted(self, state: PyTree) -> jax.Array | bool:
        return not isinstance(self.held, BaseMethod) or self.held.is_weighted(state)


class _Parts(Struct):
    """Someone else's pytree. Arrays and floats are traced. Integers may be shapes, and are not."""

    traced: list[chex.Numeric | None]
    fixed: tuple[Hashable, ...] = static()
    treedef: PyTreeDef = static()

    @classmethod
    def of(cls, method: Algorithm) -> Self:
        leaves, treedef = jax.tree.flatten(method)
        kinds = float | np.floating | np.ndarray | jax.Array
        traced = [leaf if isinstance(leaf, kinds) else None for leaf in leaves]
        fixed = tuple(None if isinstance(leaf, kinds) else leaf for leaf in leaves)
        return cls(traced, fixed, treedef)

    @property
    def method(self) -> Algorithm:
        pairs = zip(self.traced, self.fixed, strict=True)
        return self.treedef.unflatten(fixed if leaf is None else leaf for leaf, fixed in pairs)


class _Opaque:
    """An object whose data is baked into the program. It may change, so it equals only itself."""

    def __init__(self, method: Algorithm) -> None:
        self.method = method


jax.tree_util.register_static(_Opaque)


def stepper_of(method: Algorithm) -> Stepper:
    """The method as the loop takes it. Ask once for a job: one that is no pytree compiles anew."""
    if isinstance(method, Stepper) and is_ours(definer(method, *_PUBLIC, "given")):
        return method
    missing = [name for name in ("init", "step", "output") if member(method, name) is None]
    if member(method, "problem") is None and member(method, "sample", method) is method:
        missing.append("problem")
    if missing:
        remedy = " Put a Rule on a problem with from_rule." * hasattr(method, "schedule")
        remedy += " For several methods, use compare." * isinstance(method, list | tuple | dict)
        raise TypeError(
            f"method must be a method such as nonsmooth(problem), or an object with the same "
            f"interface, but this {type(method).__name__} lacks {', '.join(missing)}.{remedy}"
        )
    if isinstance(method, Struct):
        return Adapter(method).stamped(one_step, None)
    if not jax.tree_util.all_leaves([method]):
        adapter = Adapter(_Parts.of(method)).stamped(one_step, None)
        if adapter.is_traceable:  # If not, its code may need its fields as plain numbers.
            return adapter
    return Adapter(_Opaque(method))._replace(stamp=Stamp())
