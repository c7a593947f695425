"""The optax transformation's state and type, and what can be read from them."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.optimizers.choice import BlockChoice
from sbmd_jax.optimizers.gradient import block_value_and_grad
from sbmd_jax.optimizers.layout import Cut, has_entries
from sbmd_jax.optimizers.running_mean import RunningMean
from sbmd_jax.optimizers.start import projected
from sbmd_jax.problem.oracles import as_scalar


class BlockMirrorDescentState(NamedTuple):
    """The state of `block_mirror_descent`. Fields that are not needed are None."""

    count: jax.Array  # type: ignore[assignment]
    rng_key: jax.Array
    next_block: jax.Array | None
    duals: PyTree
    mean: RunningMean | None
    clock: PyTree
    order_seed: jax.Array | None


class BlockAdamState(NamedTuple):
    """The state of `block_adam`: that of `block_mirror_descent`, and Adam's moments.

    `mu` and `nu` are trees like the parameters, and `visits` counts the steps of each block. With
    `hold`, they are tuples of arrays that hold the moving blocks alone, and `visits` is None.
    """

    count: jax.Array  # type: ignore[assignment]
    rng_key: jax.Array
    next_block: jax.Array | None
    duals: PyTree
    mean: RunningMean | None
    clock: PyTree
    order_seed: jax.Array | None
    mu: PyTree
    nu: PyTree
    visits: jax.Array | None


State = BlockMirrorDescentState | BlockAdamState


class BlockMirrorDescent(optax.GradientTransformationExtraArgs):
    """What the block optimizers return: optax's `init` and `update`, and two helpers."""

    _cut: Cut
    _choice = BlockChoice()

    def on(self, cut: Cut, choice: BlockChoice) -> Self:
        """The same optimizer, which now knows its blocks."""
        self._cut, self._choice = cut, choice
        return self

    def project(self, params: PyTree) -> PyTree:
        """Feasible parameters near `params`, to start from."""
        if not has_entries(params):
            return params
        return projected(self._cut.blocks(params), jax.tree.map(jnp.asarray, params))

    def value_and_grad(self, loss: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
        """Like `jax.value_and_grad`, but only for the leaves that hold the coming blocks.

        The other gradients are zero, and the part of the backward pass that only they need is
        skipped. Call the result under `jax.jit`.

        Args:
            loss: `(params, *args, **kwargs) ->` a scalar.
            has_aux: Whether `loss` returns a pair of the scalar and other data.

        Returns:
            A function `(params, opt_state, *args, **kwargs) -> (value, grads)`. If `update` is to
            get `active_blocks=`, give it the same.

        Examples:
            >>> import jax.numpy as jnp, sbmd_jax as sbmd
            >>> optimizer = sbmd.block_mirror_descent(
            ...     0.1, sbmd.geometry.Euclidean(), key=0, order="cyclic"
            ... )
            >>> params = [jnp.array(2.0), jnp.array(3.0)]
            >>> differentiate = optimizer.value_and_grad(lambda params: params[0] * params[1])
            >>> value, grads = differentiate(params, optimizer.init(params))
            >>> print(value, *grads)
            6.0 3.0 0.0
        """

        def differentiate(
            params: PyTree, opt_state: PyTree, *args: Any, active_blocks: Any = None, **kwargs: Any
        ) -> Any:
            state = _only_state(opt_state, "value_and_grad", masked=False)
            blocks, block = self._cut.blocks(params), _unboxed(state.next_block)
            if active_blocks is not None:
                block, _ = self._choice.chosen(blocks, active_blocks, _unboxed(state.count), block)

            def scalar(params: PyTree) -> tuple[jax.Array, Any]:
                result = loss(params, *args, **kwargs)
                return as_scalar("loss", result[0] if has_aux else result), result

            return block_value_and_grad(scalar, params, blocks, block, self._choice.draws(blocks))

        return differentiate


def averaged_params(opt_state: optax.OptState, params: PyTree) -> PyTree:
    """The weighted average of the parameters so far, which is the paper's output.

    Args:
        opt_state: The state of a block optimizer, or of any optimizer that contains one.
            Under `optax.partition` there may be one for each group.
        params: The current parameters. They stand in for leaves that are not averaged, and
            while no weight has been given out.

    Examples:
        >>> import jax.numpy as jnp, optax, sbmd_jax as sbmd
        >>> optimizer = sbmd.block_mirror_descent(1.0, sbmd.geometry.Euclidean(), key=0)
        >>> params = jnp.array(0.0)
        >>> state = optimizer.init(params)
        >>> for _ in range(3):
        ...     updates, state = optimizer.update(jnp.array(-1.0), state, params)
        ...     params = optax.apply_updates(params, updates)
        >>> print(params, sbmd.averaged_params(state, params))  # the mean of 0, 1 and 2
        3.0 1.0
    """
    means = [state.mean for state in _states(opt_state) if state.mean is not None]
    if not means:
        raise ValueError(
            "This optimizer was made with averaging=False. Use params, or turn averaging on."
        )
    for mean in means:
        params = mean.read(params)
    return params


def next_block(opt_state: optax.OptState) -> jax.Array:
    """The number of the block that the next update will move. No other gradient is read.

    With `blocks_per_step` or `always` it is a vector, which opens with the blocks in `always`.

    Examples:
        >>> import jax.numpy as jnp, sbmd_jax as sbmd
        >>> optimizer = sbmd.block_mirror_descent(
        ...     0.1, sbmd.geometry.Euclidean(), key=0, order="cyclic"
        ... )
        >>> print(sbmd.next_block(optimizer.init([jnp.zeros(2), jnp.zeros(3)])))
        0
    """
    block = _only_state(opt_state, "next_block", masked=True).next_block
    if block is None:
        raise ValueError("There is no next block: with order='all', every block moves.")
    return _unboxed(block)


def _unboxed(field: Any) -> Any:
    """The array in a field of the state, which Flax NNX puts in a box of its own."""
    return None if field is None else jax.tree.leaves(field)[0]


def find(opt_state: optax.OptState, kind: Any = State) -> list[Any]:
    """The outermost states of a kind, however they are wrapped."""
    nodes = jax.tree.leaves(opt_state, lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _states(opt_state: optax.OptState) -> list[State]:
    if not (states := find(opt_state)):
        raise ValueError(
            "opt_state holds no state of block_mirror_descent or block_adam. Check the order of "
            "the arguments."
        )
    return states


def _only_state(opt_state: optax.OptState, name: str, masked: bool) -> State:
    """The one state, which may lie under a mask only if `masked` allows it."""
    states = _states(opt_state)
    if not masked and find(find(opt_state, optax.MaskedState)):
        raise ValueError(
            f"{name} cannot see through optax.masked or optax.partition. Give one optimizer a "
            "layout of the whole tree, or keep the other leaves out of params."
        )
    if len(states) > 1:
        raise ValueError(
            f"opt_state holds {len(states)} states of block optimizers. Pass {name} the part "
            "that holds one, such as opt_state.inner_states[label]."
        )
    return states[0]
