"""The protocol for orders that look at the run, and how the kernel drives one."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.integers import has_repeats
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.orders import Uniform
from sbmd_jax.kernel.state import Seen
from sbmd_jax.kernel.status import INVALID_STEP
from sbmd_jax.kernel.step import propose
from sbmd_jax.kernel.stepper import failing
from sbmd_jax.kernel.visit import Visit
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.gradients import oracle_gradient
from sbmd_jax.problem.partition import Partition


@dataclasses.dataclass(frozen=True)
class View:
    """The run as an order's `choose` sees it. `Order` describes the members."""

    x: PyTree
    grad: Callable[[], PyTree]
    stepsize: chex.Numeric
    blocks: Partition


class Order(Struct):
    """A way to choose the blocks, for a method's argument `order`. Only `choose` is required.

    A subclass is a frozen dataclass and a pytree, like a `Rule`. It may keep a state of its own,
    which is a pytree whose shapes never change. No theorem here covers a user's order.

    Attributes:
        weighs_steps: Whether a block's step is divided by `num_blocks * probability`, which makes
            the mean move that of uniform draws.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> class ByLastMove(sbmd.Order):
        ...     def init(self, key, num_blocks):
        ...         return sbmd.SumTree.of(jnp.ones(num_blocks))
        ...
        ...     def choose(self, own, key, k, view):
        ...         return own.draw(key)
        ...
        ...     def observe(self, own, move):
        ...         return own.set(move.index, 0.01 + jnp.abs(move.change).sum())
        >>> blocks = sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: ((x - 1) ** 2).sum() / 2)
        >>> method = sbmd.composite(problem, stepsize=0.5, order=ByLastMove(), averaging=False)
        >>> sbmd.run(method, jax.random.key(0), 1000).x
        Array([[1.], [1.]], dtype=float32)
    """

    weighs_steps: ClassVar[bool] = False

    def init(self, key: jax.Array, num_blocks: int) -> PyTree:
        """The order's state before the first step."""
        return None

    def choose(self, own: PyTree, key: jax.Array, k: jax.Array, view: View) -> tuple[Any, Any]:
        """The block of step `k`, counted from 1, and the probability with which it was chosen.

        It may also return a vector of distinct blocks, padded with -1, and their probabilities.
        `view.x` is the iterate and `view.stepsize` the rule's step. `view.grad()` is the whole
        gradient on this step's batch, as a tree like `x`, and makes the step cost a pass.
        """
        raise NotImplementedError

    def observe(self, own: PyTree, move: Seen) -> PyTree:
        """The next state. It is called once for each block that has moved.

        `move` has that block's `index` and `probability`, its new `value` and its `change`, and
        its gradient `grad` before the step, whose dual norm is `grad_norm`.
        """
        return own

    def ahead(self, key: jax.Array, num_blocks: int) -> PyTree:
        """What `choose` gets as its key. Draws made here are made for many steps at once."""
        return key


class Chosen(Uniform):
    """An `Order` as the kernel drives it.

    Attributes:
        shape: That of the blocks which it chooses: `()` or `(blocks_per_step,)`.
        reads_gradient: Whether it calls `view.grad()`.
    """

    order: Order
    shape: tuple[int, ...] = static()
    reads_gradient: bool = static()
    independent = False

    @classmethod
    def of(cls, order: Order, blocks: Partition) -> "Chosen":
        """Try the order, so that a fault shows before any run."""
        if type(order).choose is Order.choose:
            raise TypeError(f"{type(order).__name__} must define choose(own, key, k, view).")
        calls.check_fields(order)
        asked: list[bool] = []

        def try_on(order: Order, blocks: Partition) -> jax.Array:
            def gradient() -> PyTree:
                asked.append(True)
                return blocks.zeros()

            trial, key = cls(blocks.num_blocks, order, (), False), jax.random.key(0)
            view = View(blocks.zeros(), gradient, jnp.ones(()), blocks)
            drawn, k = order.ahead(key, blocks.num_blocks), jnp.ones((), int)
            return trial._choice(trial.first(key), drawn, k, view)[0]

        shape = jax.eval_shape(try_on, order, blocks).shape
        return cls(blocks.num_blocks, order, shape, bool(asked))

    @property
    def blocks_per_step(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def probabilities(self) -> chex.Numeric:
        """What uniform draws would give. The true ones change from step to step."""
        return self.blocks_per_step / self.num_blocks

    @property
    def is_set(self) -> bool:
        return bool(self.shape)

    @property
    def observes(self) -> bool:
        return type(self.order).observe is not Order.observe

    def first(self, key: jax.Array) -> PyTree:
        """The order's state before the first step."""
        with advice(self._name("init"), static=True):
            return calls.as_arrays(self._name("init"), self.order.init(key, self.num_blocks))

    def draw(self, key: jax.Array, steps: jax.Array, seed: jax.Array | None) -> PyTree:
        return self.order.ahead(key, self.num_blocks)

    def observe(self, own: PyTree, move: Seen) -> PyTree:
        with advice(self._name("observe"), static=True):
            following = self.order.observe(own, move)
        return calls.like(own, following, f"{self._name('observe')} returned a state", "init")

    def propose(self, visit: Visit, drawn: PyTree) -> Any:
        problem, x = visit.problem, visit.state.stale
        state: Any = visit.state

        def gradient(sample: PyTree) -> PyTree:
            return oracle_gradient(problem.oracle, problem.blocks, x, sample, visit.cache)

        def choice(drawn: PyTree) -> tuple[jax.Array, jax.Array]:
            view = View(x, lambda: visit.over_batch(gradient), visit.step.stepsize, problem.blocks)
            return self._choice(state.order, drawn, state.steps + 1, view)

        plain_key = type(self.order).ahead is Order.ahead
        i, probability = with_unrolled_keys(choice, drawn) if plain_key else choice(drawn)
        pads = (i == -1) & self.is_set
        fits = (i >= 0) & (i < self.num_blocks) & (probability > 0) & (probability < 1.001)
        valid = (fits | pads).all() & ~has_repeats(i)
        state = failing(state, ~valid, INVALID_STEP)
        visit = dataclasses.replace(visit, state=state, weighs_steps=self.order.weighs_steps)
        return propose(visit, i, probability, padded=True)

    def _choice(self, own: PyTree, key: PyTree, k: jax.Array, view: View) -> tuple[Any, Any]:
        name = self._name("choose")
        with advice(name, static=True):
            result = self.order.choose(own, key, k, view)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"{name} must return (index, probability), got {result!r}.")
        i, probability = jnp.asarray(result[0]), jnp.asarray(result[1], float)
        if i.ndim > 1 or not i.size or not jnp.issubdtype(i.dtype, jnp.integer):
            raise TypeError(
                f"{name} must return a block's number or a vector of them, got "
                f"{i.dtype}{list(i.shape)}."
            )
        if probability.shape not in ((), i.shape):
            raise ValueError(
                f"{name} must return one probability, or one for each block that it chose, got "
                f"shape {probability.shape}."
            )
        return i.astype(jnp.int32), probability

    def _name(self, method: str) -> str:
        return f"{type(self.order).__name__}.{method}"
