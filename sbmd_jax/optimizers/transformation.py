"""Stochastic block mirror descent as an optax transformation."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree, working_dtype
from sbmd_jax._base.checks import as_key, require_nonnegative
from sbmd_jax._base.sharding import sharded_like
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.kernel.rule import Step
from sbmd_jax.kernel.weights import Averaging, check_averaging, weight_at
from sbmd_jax.optimizers.choice import BlockChoice, BlockDraws
from sbmd_jax.optimizers.held import first_held, observe_held, shelves_of
from sbmd_jax.optimizers.layout import Cut, has_entries
from sbmd_jax.optimizers.moments import Adam, Moments, first_moments, observe
from sbmd_jax.optimizers.rule_schedule import RuleSchedule
from sbmd_jax.optimizers.running_mean import RunningMean
from sbmd_jax.optimizers.start import first_duals
from sbmd_jax.optimizers.state import (
    BlockAdamState,
    BlockMirrorDescent,
    BlockMirrorDescentState,
    State,
)
from sbmd_jax.optimizers.step import Stride
from sbmd_jax.optimizers.updates import (
    Direction,
    block_updates,
    loses_small_steps,
    pool_of_updates,
)
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks

#: The state holds its key as plain integers. A typed key would defeat `np.asarray` and so most
#: checkpoint formats, and it makes each call of a jitted step slower.
_KEYS = "threefry2x32"


def block_mirror_descent(
    learning_rate: optax.ScalarOrSchedule,
    geometry: Any,
    *,
    key: jax.Array | int | None = None,
    penalty: Penalty | None = None,
    blocks: Any = None,
    probabilities: Any = None,
    averaging: Averaging = True,
    order: str = "random",
    hold: int = 1,
    # Not 1: optax.inject_hyperparams would add a number to its state, and old ones would not load.
    blocks_per_step: int | None = None,
    always: Sequence[int] | None = None,
) -> BlockMirrorDescent:
    """Stochastic block mirror descent, for optax. It goes **last** in a chain.

    Each update draws a block i and moves it to the minimiser over its set of
    `<grad_i, u> + V(x_i, u) / learning_rate + penalty(u)`. Other blocks get zero updates.

    `update` needs `params`, and takes two optional arguments in place of the state's draw.
    `active_blocks` is an array of the numbers of the blocks to move, beside those in `always`.
    Repeats count once, and -1 pads; so does any other number that is no block's, if it is traced.
    With `hold` it is read when a hold starts, and may list at most `blocks_per_step` blocks.
    `block_key` draws the blocks as a native method's `step` does.

    Args:
        learning_rate: A number or a schedule (the paper's gamma); see also `schedules`.
        geometry: The geometry of every leaf, each of which is a block. Or a layout, as in `blocks`.
        key: The key, or integer seed, that draws the blocks. The orders `"all"` and `"cyclic"`
            need none.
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
        hold: The number of steps for which a drawn block is kept.
        blocks_per_step: How many distinct blocks are drawn for each step; one by default.
        always: The numbers of blocks that move at every step, beside the drawn ones. Their entries
            in `probabilities` are left out.

    Examples:
        >>> import jax.numpy as jnp, optax, sbmd_jax as sbmd
        >>> optimizer = sbmd.block_mirror_descent(1.0, sbmd.geometry.Entropy(), key=0)
        >>> params = jnp.array([0.5, 0.5])
        >>> state = optimizer.init(params)
        >>> updates, state = optimizer.update(jnp.log(jnp.array([1.0, 3.0])), state, params)
        >>> print(*(f"{weight:.2f}" for weight in optax.apply_updates(params, updates)))
        0.75 0.25
    """
    cut = Cut(geometry, blocks, penalty)
    choice = BlockChoice(order, probabilities, hold, blocks_per_step, always)
    return OptimizerRecipe(learning_rate, cut, key, averaging, choice).optimizer()


@dataclasses.dataclass(eq=False)
class OptimizerRecipe:
    """The checked arguments of a block optimizer, and the `init` and `update` that they make."""

    learning_rate: optax.ScalarOrSchedule
    cut: Cut
    key: Any
    averaging: Averaging
    choice: BlockChoice
    adam: Adam | None = None

    def __post_init__(self) -> None:
        if self.key is None and self.choice.order in ("random", "shuffled"):
            raise TypeError(
                f"order={self.choice.order!r} draws blocks, so it needs a key. Pass key=0, or move "
                "every block with order='all'."
            )
        self.key = as_key(0 if self.key is None else self.key)
        check_averaging(self.averaging, horizon=False)
        if not callable(self.learning_rate):
            require_nonnegative("learning_rate", self.learning_rate)
            _rate_at(self.learning_rate, 0)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "choice" not in fields:  # An older pickle has that class's fields here.
            fields["choice"] = BlockChoice(*map(fields.pop, ("order", "probabilities", "hold")))
        vars(self).update(fields)

    def optimizer(self) -> BlockMirrorDescent:
        return BlockMirrorDescent(self.init, self.update).on(self.cut, self.choice)

    def init(self, params: PyTree) -> State:
        if any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(params)):
            return jax.eval_shape(self.init, params)
        # A tree without entries gets the same fields, as optax.tree.map_params needs.
        blocks = self.cut.blocks(params) if has_entries(params) else None
        params, duals = jax.tree.map(jnp.asarray, params), None
        if blocks is not None:
            blocks.require_inside(params, "params", "Start from optimizer.project(params).")
            blocks.warn_of_stalls(params, loses_small_steps)
        if self.cut.may_store_duals:
            duals = params if blocks is None else first_duals(blocks, params)
        draws = self.choice.draws(blocks)
        state = _first_state(self.key, draws, self._schedule)
        # Made one by one, as optax does, the zeros are sharded like their parameters.
        mean = RunningMean.zeros(params) if self.averaging else None
        state = state._replace(duals=duals, mean=mean)
        if self.adam is None:
            return state
        if draws is not None and self.choice.holds:
            moments = first_held(blocks, draws, params)
        else:
            moments = first_moments(blocks, params, moves_all=draws is None)
        return BlockAdamState(**state._asdict(), **moments._asdict())

    def update(
        self,
        updates: PyTree,
        state: State,
        params: PyTree = None,
        *,
        active_blocks: Any = None,
        block_key: jax.Array | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, State]:
        if params is None:
            name = "block_mirror_descent" if self.adam is None else "block_adam"
            raise ValueError(f"{name} needs the parameters. Call update(grads, state, params).")
        if not has_entries((updates, params)):
            return updates, state._replace(count=optax.safe_increment(state.count))
        blocks = self.cut.blocks(params)
        params = jax.tree.map(jnp.asarray, params)
        grads = blocks.conform(updates, "grads")
        if (schedule := self._schedule) is None:
            stepsize = _rate_at(self.learning_rate, state.count)
            step, clock = Step(stepsize, stepsize), None
            weighs_result = blocks.penalised
        else:
            step, clock = schedule.rule.schedule(state.clock, optax.safe_increment(state.count))
            weighs_result = schedule.rule.weighs_result
        step = Step(step.stepsize, weight_at(self.averaging, state.count, step.weight))
        state, draws = state._replace(clock=clock), self.choice.draws(blocks)
        if draws is not None and block_key is not None:
            state = _with_block(state, draws, as_key(block_key))
        block = state.next_block
        if active_blocks is not None:
            block, kept = self.choice.chosen(blocks, active_blocks, state.count, block)
            state = state._replace(next_block=kept)
        return _update(blocks, draws, block, self.adam, step, grads, state, params, weighs_result)

    @property
    def _schedule(self) -> RuleSchedule | None:
        return self.learning_rate if isinstance(self.learning_rate, RuleSchedule) else None


def _rate_at(learning_rate: optax.ScalarOrSchedule, count: Any) -> jax.Array:
    rate = jnp.asarray(learning_rate(count) if callable(learning_rate) else learning_rate, float)
    if rate.ndim:
        raise ValueError(
            f"learning_rate must be one number, or a schedule that returns one, got shape "
            f"{rate.shape}. For a step for each entry, use geometry.Diagonal."
        )
    return rate


@jax.jit
def _first_state(
    key: jax.Array, draws: BlockDraws | None, schedule: RuleSchedule | None
) -> BlockMirrorDescentState:
    """The first state, short of its arrays like the parameters."""
    rng_key, block_key, clock_key, order_key = jax.random.split(key, 4)
    count, seed = jnp.zeros((), jnp.int32), None if draws is None else draws.order.seed(order_key)
    return BlockMirrorDescentState(
        count=count,
        rng_key=jax.random.bits(rng_key, (2,), jnp.uint32),
        next_block=None if draws is None else draws.draw(block_key, count, seed),
        duals=None,
        mean=None,
        clock=None if schedule is None else schedule.start(clock_key),
        order_seed=seed,
    )


@functools.partial(jax.jit, static_argnames="weighs_result")
def _update(
    blocks: Blocks,
    draws: BlockDraws | None,
    block: jax.Array | None,
    adam: Adam | None,
    step: Step,
    grads: PyTree,
    state: State,
    params: PyTree,
    weighs_result: bool,
) -> tuple[PyTree, State]:
    seed = state.rng_key[0] + state.count.astype(jnp.uint32)
    stride = Stride(state.count, block, step.stepsize, seed)
    if adam is not None:
        stride = stride._replace(eps=adam.eps, weight_decay=adam.weight_decay)
    moments = (
        Moments(state.mu, state.nu, state.visits) if isinstance(state, BlockAdamState) else None
    )
    if (moments is None) != (adam is None):
        raise TypeError(f"state is a {type(state).__name__}, which another optimizer made.")
    updates, duals, moments = _moves(
        blocks, draws, adam, stride, grads, state.duals, moments, params
    )
    if isinstance(state, BlockAdamState):
        state = state._replace(**moments._asdict())
    mean = state.mean
    if mean is not None:
        point = optax.apply_updates(params, updates) if weighs_result else params
        mean = mean.add(point, step.weight)
    state = state._replace(count=optax.safe_increment(state.count), duals=duals, mean=mean)
    if draws is None:
        return updates, state

    def draw(key: jax.Array) -> State:
        rng_key, block_key = jax.random.split(key)
        # The key is held too, so that the blocks come in the same order for every hold.
        bits = draws.unless_held(state.count, jax.random.key_data(rng_key), state.rng_key)
        return _with_block(state, draws, block_key)._replace(rng_key=bits)

    return updates, with_unrolled_keys(draw, jax.random.wrap_key_data(state.rng_key, impl=_KEYS))


def _moves(
    blocks: Blocks,
    draws: BlockDraws | None,
    adam: Adam | None,
    stride: Stride,
    grads: PyTree,
    duals: PyTree,
    moments: Moments | None,
    params: PyTree,
) -> tuple[PyTree, PyTree, Any]:
    """The updates, the next dual points and the next moments."""
    # Pools are laid out by the parameters' shardings, which `sharded_like` hides.
    pool = pool_of_updates(blocks, params)
    shelves = None
    if moments is not None and moments.visits is None:
        shelves = shelves_of(moments, blocks, draws, params)

    def move(inputs: tuple[Any, ...]) -> tuple[PyTree, PyTree, Moments | None]:
        blocks, draws, adam, stride, grads, duals, moments, params = inputs
        leaves = [leaf.astype(working_dtype(leaf.dtype)) for leaf in jax.tree.leaves(grads)]

        def plain(number: int) -> Direction:
            return Direction(blocks.families[number].own(leaves))

        direction_of: Callable[[int], Direction] = plain
        if shelves is not None:
            moments, direction_of = observe_held(
                adam, blocks, shelves, stride, draws.hold, moments, leaves
            )
        elif adam is not None:
            moments, direction_of = observe(adam, blocks, draws, stride, moments, leaves)
        return *block_updates(blocks, pool, stride, direction_of, params, duals), moments

    inputs = (blocks, draws, adam, stride, grads, duals, moments, params)
    return sharded_like((params, duals, moments), move, inputs)


def _with_block(state: State, draws: BlockDraws, key: jax.Array) -> State:
    """The state with its next blocks drawn from `key`, unless the last ones are still held."""
    drawn = draws.draw(key, state.count, state.order_seed)
    return state._replace(next_block=draws.unless_held(state.count, drawn, state.next_block))
