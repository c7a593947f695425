"""Orders that look at the run: the protocol for a user's own, and the greedy and adaptive ones."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import chex
import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import require_option
from sbmd_jax._base.integers import below, has_repeats
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import mirror_step
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Uniform, as_set_size, make_order
from sbmd_jax.kernel.state import Seen
from sbmd_jax.kernel.status import INVALID_STEP, OK
from sbmd_jax.kernel.step import propose
from sbmd_jax.kernel.sum_tree import SumTree, num_levels
from sbmd_jax.kernel.touched import touched_order
from sbmd_jax.kernel.visit import Visit
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.gradients import oracle_gradient
from sbmd_jax.problem.partition import Partition
from sbmd_jax.problem.problem import Problem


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

        `move` has that block's `index` and `probability`, its `change`, and its gradient `grad`
        before the step, whose dual norm is `grad_norm`.
        """
        return own

    def ahead(self, key: jax.Array, num_blocks: int) -> PyTree:
        """What `choose` gets as its key. Draws made here are made for many steps at once."""
        return key


#: The argument `order` of a method.
OrderLike = Literal["random", "cyclic", "shuffled", "greedy", "adaptive", "touched"] | Order


class Greedy(Order):
    """The Gauss-Southwell-q rule: the `size` blocks whose steps of `1 / L` promise the most.

    Without `L` it tries the rule's own step. See Tseng and Yun (2009), and Nutini, Schmidt,
    Laradji, Friedlander and Koepke (2015).
    """

    L: chex.Numeric | None
    size: int = static()

    def choose(self, own: None, key: jax.Array, k: jax.Array, view: View) -> tuple[Any, Any]:
        def gain(
            geometry: Geometry, penalty: Penalty | None, x: jax.Array, g: jax.Array, step: jax.Array
        ) -> jax.Array:
            step = step.astype(x.dtype)
            new = geometry.decode(mirror_step(geometry, geometry.encode(x), g, step, penalty))
            saved = 0 if penalty is None else penalty.value(x) - penalty.value(new)
            return saved - jnp.sum(g * (new - x)) - geometry.divergence(x, new) / step

        stepsizes = view.stepsize if self.L is None else 1 / jnp.asarray(self.L)
        stepsizes = jnp.broadcast_to(stepsizes, (view.blocks.num_blocks,))
        gains = view.blocks.map_blocks(gain, view.x, view.grad(), per_block=stepsizes)
        return gains.argmax() if self.size == 1 else lax.top_k(gains, self.size)[1], 1.0


class Adaptive(Order):
    """Half of the draws are uniform, and half go by the root mean square of recent gradients.

    Chances in proportion to that minimise the mean square of the weighted step, and the uniform
    half keeps every weight below 2. Compare Salehi, Thiran and Celis (2018).
    """

    weighs_steps = True

    def init(self, key: jax.Array, num_blocks: int) -> SumTree:
        return SumTree.of(jnp.zeros(num_blocks))

    def ahead(self, key: jax.Array, num_blocks: int) -> PyTree:
        bits = jax.random.bits(key, (3 + num_levels(num_blocks),), jnp.uint32)
        return below(bits, num_blocks), bits[2] >> 31 == 0, (bits[3:] >> 8) * 2.0**-24

    def choose(self, tree: SumTree, drawn: Any, k: jax.Array, view: View) -> tuple[Any, Any]:
        (uniform_block, heads, uniforms), even = drawn, 1 / view.blocks.num_blocks
        known = tree.total > 0
        i = lax.cond(heads & known, lambda: tree.find(uniforms), lambda: uniform_block)
        share = jnp.where(known, tree.get(i) / jnp.where(known, tree.total, 1), even)
        return i, lax.stop_gradient((even + share) / 2)

    def observe(self, tree: SumTree, move: Seen) -> SumTree:
        # The newest square counts for a quarter.
        weight = jnp.hypot(0.75**0.5 * tree.get(move.index), 0.5 * move.grad_norm)
        return tree.set(move.index, lax.stop_gradient(weight))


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
            trial, key, x = (
                cls(blocks.num_blocks, order, (), False),
                jax.random.key(0),
                blocks.zeros(),
            )
            view = View(x, lambda: asked.append(True) or x, jnp.ones(()), blocks)  # type: ignore[func-returns-value]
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
        state = state._replace(
            code=jnp.where((state.code == OK) & ~valid, INVALID_STEP, state.code)
        )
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


def order_for(
    problem: Problem,
    order: OrderLike,
    probabilities: Any = None,
    blocks_per_step: int = 1,
    mini_batch: MiniBatch = MiniBatch(),  # noqa: B008 (it is frozen)
) -> Uniform:
    """The order that a method's arguments ask for.

    `probabilities` come from `checked_probabilities`, or from a rule, and may then hold zeros.
    """
    blocks = problem.blocks
    size = as_set_size(blocks_per_step, blocks.num_blocks)
    if isinstance(order, type) and issubclass(order, Order):
        raise TypeError(f"order must be an instance: write {order.__name__}(...).")
    if not isinstance(order, Order):
        names = ("random", "cyclic", "shuffled", "greedy", "adaptive", "touched")
        require_option("order", order, names)
    if size > 1 and (isinstance(order, Order) or order in ("adaptive", "touched")):
        raise ValueError(
            f"order={order!r} decides how many blocks move, so leave out blocks_per_step."
        )
    if isinstance(order, Order):
        return Chosen.of(order, blocks)
    if order == "touched":
        return touched_order(problem, probabilities, mini_batch)
    if order == "adaptive":
        return Chosen.of(Adaptive(), blocks)
    if order == "greedy":
        if problem.sample is not None:
            warnings.warn(
                "order='greedy' chooses by the noisy gradient that it then steps along. That "
                "biases the steps, and a run may settle away from the optimum.",
                stacklevel=3,
            )
        return Chosen.of(Greedy(problem.constants.L, size), blocks)
    draws_rows = problem.num_samples is not None and mini_batch.samples == "random"
    if order != "random" and blocks.num_blocks == 1 and draws_rows:
        warnings.warn(
            f"order={order!r} is about the blocks, and there is only one. To take the rows in "
            f"epochs, pass samples={order!r}.",
            stacklevel=3,
        )
    return make_order(order, blocks.num_blocks, probabilities, size)
