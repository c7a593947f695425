"""Stochastic block mirror descent as an optax transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.checks import as_key, require_nonnegative
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.kernel.orders import Order, checked_probabilities, make_order
from sbmd_jax.kernel.rule import Step
from sbmd_jax.kernel.weights import Averaging, check_averaging, weight_at
from sbmd_jax.optimizers.layout import Cut, check_start
from sbmd_jax.optimizers.rule_schedule import RuleSchedule
from sbmd_jax.optimizers.running_mean import RunningMean
from sbmd_jax.optimizers.state import BlockMirrorDescent, BlockMirrorDescentState
from sbmd_jax.optimizers.updates import block_updates, first_duals, sharded_like
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks

_ORDERS = ("random", "cyclic", "shuffled", "all")
#: The state holds its key as plain integers. A typed key would defeat `np.asarray` and so most
#: checkpoint formats, and it makes each call of a jitted step slower.
_KEYS = "threefry2x32"


def block_mirror_descent(
    learning_rate: optax.ScalarOrSchedule,
    geometry: Any,
    *,
    key: jax.Array | int,
    penalty: Penalty | None = None,
    blocks: Any = None,
    probabilities: Any = None,
    averaging: Averaging = True,
    order: str = "random",
) -> BlockMirrorDescent:
    """Stochastic block mirror descent, for optax. It goes **last** in a chain.

    Each update draws a block i and moves it to the minimiser over its set of
    `<grad_i, u> + V(x_i, u) / learning_rate + penalty(u)`. Other blocks get zero updates.
    `update` needs `params`. Its optional extra argument `block_key` draws the block as a native
    method's `step` does, in place of the state's `next_block`.

    Args:
        learning_rate: A number or a schedule (the paper's gamma); see also `schedules`.
        geometry: The geometry of every leaf, each of which is a block. Or a layout, as in `blocks`.
        key: The key, or integer seed, that draws the blocks.
        penalty: A penalty on every block that has none of its own.
        blocks: Other blocks than the leaves: `Slices`, `Groups`, `Whole`, or a prefix of the
            parameters' tree that holds these, geometries, and None for `geometry`. Or a function
            from the parameters to such a layout, or a `Blocks`.
        probabilities: The chance of drawing each block; uniform by default.
        averaging: The weights for `averaged_params`. True takes those of a rule from `schedules`,
            and otherwise the step sizes. Or `"uniform"`, `"linear"`, a schedule of weights, or
            False to keep no average.
        order: `"random"`, `"cyclic"` or `"shuffled"`; or `"all"` to move every block at each
            step, which is plain mirror descent or proximal SGD.

    Examples:
        >>> import jax.numpy as jnp, optax, sbmd_jax as sbmd
        >>> optimizer = sbmd.block_mirror_descent(1.0, sbmd.geometry.Entropy(), key=0)
        >>> params = jnp.array([0.5, 0.5])
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(jnp.log(jnp.array([1.0, 3.0])), state, params)
        >>> print(*(f"{weight:.2f}" for weight in optax.apply_updates(params, updates)))
        0.75 0.25
    """
    cut, key = Cut(geometry, blocks, penalty), as_key(key)
    check_averaging(averaging, horizon=False)
    if not callable(learning_rate):
        require_nonnegative("learning_rate", learning_rate)
        _rate_at(learning_rate, 0)
    if order not in _ORDERS:
        raise ValueError(f"order must be one of {', '.join(map(repr, _ORDERS))}; got {order!r}.")
    schedule = learning_rate if isinstance(learning_rate, RuleSchedule) else None

    def order_of(blocks: Blocks) -> Order | None:
        checked = checked_probabilities(probabilities, blocks.num_blocks, order)
        return None if order == "all" else make_order(order, blocks.num_blocks, checked)

    def init(params: PyTree) -> BlockMirrorDescentState:
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(params)):
            return jax.eval_shape(init, params)
        if jax.tree.leaves(params):
            blocks = cut.blocks(params)
            params, draws = jax.tree.map(jnp.asarray, params), order_of(blocks)
            check_start(blocks, params)
            duals = first_duals(blocks, params) if cut.may_store_duals else None
        else:  # The same fields, because optax.tree.map_params compares the two states.
            draws = None if order == "all" else make_order(order, 1)
            duals = params if cut.may_store_duals else None
        return _first_state(key, draws, schedule, params, bool(averaging))._replace(duals=duals)

    def update(
        updates: PyTree,
        state: BlockMirrorDescentState,
        params: PyTree = None,
        *,
        block_key: jax.Array | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, BlockMirrorDescentState]:
        if params is None:
            raise ValueError(
                "block_mirror_descent needs the parameters. Call update(grads, state, params)."
            )
        if not jax.tree.leaves((updates, params)):
            return updates, state._replace(count=optax.safe_increment(state.count))
        blocks = cut.blocks(params)
        params = jax.tree.map(jnp.asarray, params)
        updates = blocks.conform(updates, "grads")
        if schedule is None:
            stepsize = _rate_at(learning_rate, state.count)
            step, clock = Step(stepsize, stepsize), None
            weighs_result = blocks.penalised
        else:
            step, clock = schedule.rule.schedule(state.clock, optax.safe_increment(state.count))
            weighs_result = schedule.rule.weighs_result
        step = Step(step.stepsize, weight_at(averaging, state.count, step.weight))
        draws = order_of(blocks)
        if draws is not None and block_key is not None:
            block = draws.draw(as_key(block_key), state.count, state.order_seed)
            state = state._replace(next_block=block)
        state = state._replace(clock=clock)
        return _update(blocks, draws, step, updates, state, params, weighs_result)

    return BlockMirrorDescent(init, update).on(cut)


def _rate_at(learning_rate: optax.ScalarOrSchedule, count: Any) -> jax.Array:
    rate = jnp.asarray(learning_rate(count) if callable(learning_rate) else learning_rate, float)
    if rate.ndim:
        raise ValueError(
            f"learning_rate must be one number, or a schedule that returns one, got shape "
            f"{rate.shape}. For a step for each entry, use geometry.Diagonal."
        )
    return rate


@jax.jit(static_argnums=4)
def _first_state(
    key: jax.Array,
    order: Order | None,
    schedule: RuleSchedule | None,
    params: PyTree,
    averaging: bool,
) -> BlockMirrorDescentState:
    """The first state, short of its dual points."""
    rng_key, block_key, clock_key, order_key = jax.random.split(key, 4)
    count, seed = jnp.zeros((), jnp.int32), None if order is None else order.seed(order_key)
    return BlockMirrorDescentState(
        count=count,
        rng_key=jax.random.bits(rng_key, (2,), jnp.uint32),
        next_block=None if order is None else order.draw(block_key, count, seed),
        duals=None,
        mean=RunningMean.zeros(params) if averaging else None,
        clock=None if schedule is None else schedule.start(clock_key),
        order_seed=seed,
    )


@jax.jit(static_argnums=6)
def _update(
    blocks: Blocks,
    order: Order | None,
    step: Step,
    grads: PyTree,
    state: BlockMirrorDescentState,
    params: PyTree,
    weighs_result: bool,
) -> tuple[PyTree, BlockMirrorDescentState]:
    updates, duals = sharded_like(
        (params, state.duals),
        block_updates,
        blocks,
        state.next_block,
        step.stepsize,
        params,
        grads,
        state.duals,
    )
    mean = state.mean
    if mean is not None:
        point = optax.apply_updates(params, updates) if weighs_result else params
        mean = mean.add(point, step.weight)
    count = optax.safe_increment(state.count)
    state = state._replace(count=count, duals=duals, mean=mean)
    if order is None:
        return updates, state

    def draw(key: jax.Array) -> BlockMirrorDescentState:
        rng_key, block_key = jax.random.split(key)
        block = order.draw(block_key, count, state.order_seed)
        return state._replace(rng_key=jax.random.key_data(rng_key), next_block=block)

    return updates, with_unrolled_keys(draw, jax.random.wrap_key_data(state.rng_key, impl=_KEYS))
