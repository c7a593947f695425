"""Any optax optimizer as a method, so that it can be run and studied beside the built-in ones."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from sbmd_jax._arrays import PyTree, all_finite, is_traced
from sbmd_jax._checks import as_count, as_key
from sbmd_jax._struct import Struct, static
from sbmd_jax.methods.method import as_horizon
from sbmd_jax.methods.nearest import check_nearest, nearest
from sbmd_jax.methods.optimizer import find
from sbmd_jax.methods.running_mean import Averaging, RunningMean, check_averaging, weight_at
from sbmd_jax.methods.scheduled import Stepsize, as_stepsize, stepsize_at
from sbmd_jax.methods.setting import NoBoundError
from sbmd_jax.methods.status import DIVERGED, INVALID_STEP, OK, Status
from sbmd_jax.penalties import Prox
from sbmd_jax.problem.oracles import Loss
from sbmd_jax.problem.problem import Problem


def from_optax(
    optimizer: optax.GradientTransformation | Callable[[jax.Array], optax.GradientTransformation],
    problem: Problem,
    *,
    averaging: Averaging = False,
    prox_stepsize: Stepsize | None = None,
    batch_size: int | None = None,
) -> "OptaxMethod":
    """An optax optimizer as a method, which `run`, `study` and `rare_event` accept.

    A step takes the gradient of **every** block, applies the optimizer's update, and moves each
    block to the nearest point of its set: `x <- project(x + update)`. Random keys in the
    optimizer's state are drawn afresh from the run's key, so that seeds are independent.

    Args:
        optimizer: An optax optimizer, or a function from the (traced) horizon to one. If the
            problem has a `loss` or an `objective`, it also receives `value`, `grad` and
            `value_fn`, which line searches and Polyak steps need.
        problem: The problem.
        averaging: False outputs the last iterate. True or `"uniform"`, `"linear"`, or a schedule
            of weights outputs that average of the points where gradients were taken.
        prox_stepsize: A number or a schedule. If given, the penalty acts through its prox with this
            step, which for `optax.sgd` at the same rate is proximal SGD. Otherwise the penalty's
            subgradient is added to the gradient.
        batch_size: How many samples each step averages.

    Returns:
        An object with `init`, `sample`, `step`, `iterate`, `output`, `status` and `error`.

    Examples:
        >>> import jax, optax, sbmd_jax as sbmd
        >>> blocks = sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=2, block_size=1)
        >>> problem = sbmd.Problem(blocks, loss=lambda x, batch: ((x - 3) ** 2).sum())
        >>> sbmd.run(sbmd.from_optax(optax.adam(0.1), problem), jax.random.key(0), 100).x
        Array([[1.], [1.]], dtype=float32)
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be an instance of Problem, got {problem!r}.")
    if not (_is_optimizer(optimizer) or callable(optimizer)):
        raise TypeError(
            f"optimizer must be an optax optimizer, such as optax.adam(0.01), got {optimizer!r}."
        )
    if getattr(optax, name := getattr(optimizer, "__name__", ""), None) is optimizer:
        raise TypeError(
            f"optimizer is the function optax.{name}, which would get the horizon "
            "as its first argument. Call it, as in optax.adam(0.01)."
        )
    check_averaging(averaging)
    for family in problem.blocks._families:
        check_nearest(family.geometry)
        if prox_stepsize is None and isinstance(family.penalty, Prox):
            raise ValueError(
                "A Prox penalty acts only through its operator. Pass prox_stepsize=, usually the "
                "optimizer's learning rate."
            )
    return OptaxMethod(
        problem,
        None if prox_stepsize is None else as_stepsize(prox_stepsize),
        optimizer,
        averaging,
        None if batch_size is None else as_count("batch_size", batch_size),
    )


class OptaxState(NamedTuple):
    """The state of an `OptaxMethod`. Of its fields, `steps` and `opt_state` are public."""

    steps: jax.Array
    horizon: jax.Array
    x: PyTree
    opt_state: optax.OptState
    mean: RunningMean | None
    code: jax.Array


class OptaxMethod(Struct):
    """What `from_optax` returns. Its functions mean what those of `Method` do."""

    problem: Problem
    _prox_stepsize: Any
    _optimizer: Any = static()
    _averaging: Averaging = static()
    _batch_size: int | None = static()
    name: str = static(default="from_optax")

    def __repr__(self) -> str:
        return f"<{self.name} method on {self.problem.blocks.num_blocks} blocks>"

    def init(self, key: jax.Array, num_steps: Any, x0: PyTree = None) -> OptaxState:
        """The state before the first step."""
        num_steps, x0 = self._checked(num_steps, x0)
        x = self.problem.blocks.start() if x0 is None else x0
        horizon = jnp.asarray(num_steps).astype(int)
        opt_state = _rekeyed(self._tuned(horizon).init(x), as_key(key))
        mean = RunningMean.zeros(x) if self._averaging else None
        return OptaxState(jnp.zeros((), int), horizon, x, opt_state, mean, jnp.int32(OK))

    def sample(self, key: jax.Array) -> PyTree:
        """One batch for `step`."""
        sample = self.problem.sample
        if sample is None:
            return None
        if self._batch_size is None:
            return sample(key)
        return jax.vmap(sample)(jax.random.split(key, self._batch_size))

    def step(self, state: OptaxState, key: jax.Array, batch: PyTree = None) -> OptaxState:
        """One step of the optimizer, on all blocks."""
        if batch is None and self.problem.sample is not None:
            raise ValueError(
                "batch is None, but the problem is stochastic. Pass method.sample(key)."
            )
        key, x = as_key(key), state.x
        grad = self._over_batch(self.problem._full_gradient, x, batch)
        if self._subgradient:
            grad = jax.tree.map(jnp.add, grad, jax.grad(self._penalty)(x))
        grad = optax.tree.cast_like(grad, x)
        optimizer, extras = self._tuned(state.horizon), self._extras(x, grad, batch)
        if find(state.opt_state):  # Even the first block must come from the run's key.
            extras["block_key"] = key
        if isinstance(optimizer, optax.MultiSteps):  # It passes on extras, but is not of the type.
            optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
        updates, opt_state = optax.with_extra_args_support(optimizer).update(
            grad, _rekeyed(state.opt_state, key), x, **extras
        )

        steps, moved = state.steps + 1, optax.apply_updates(x, updates)
        stepsize = stepsize_at(0.0 if self._prox_stepsize is None else self._prox_stepsize, steps)
        weight = weight_at(self._averaging, state.steps, 1)
        projected = self.problem.blocks._rewrite(
            lambda geometry, penalty, block: nearest(
                geometry, None if self._subgradient else penalty, block, stepsize
            ),
            moved,
        )
        # A projection would hide an infinite update, so look before it.
        code = jnp.where(all_finite((grad, moved)), jnp.int32(OK), jnp.int32(DIVERGED))
        code = jnp.where((stepsize >= 0) & (weight >= 0), code, INVALID_STEP)
        return OptaxState(
            steps,
            state.horizon,
            projected,
            opt_state,
            None if state.mean is None else state.mean.add(x, weight),
            jnp.where(state.code == OK, code, state.code),
        )

    def iterate(self, state: OptaxState) -> PyTree:
        """The current search point."""
        return state.x

    def output(self, state: OptaxState) -> PyTree:
        """The last iterate, or the average."""
        if state.mean is None:
            return state.x
        mean = state.mean.read(state.x)
        return self.problem.blocks._rewrite(
            lambda geometry, _, block: geometry.project(block), mean
        )

    def status(self, state: OptaxState) -> Status:
        """Whether the run is sound so far."""
        return Status(state.code)

    def error(self, state: OptaxState) -> jax.Array:
        """The output's excess objective."""
        return self.problem.error(self.output(state))

    def bound(self, num_steps: int, x0: PyTree = None) -> float:
        """Raises NoBoundError: the paper's theorems do not cover other optimizers."""
        raise NoBoundError("No theorem of the paper covers an arbitrary optax optimizer.")

    def _checked(self, num_steps: Any, x0: PyTree) -> tuple[Any, PyTree]:
        num_steps = num_steps if is_traced(num_steps) else as_horizon(num_steps)
        return num_steps, None if x0 is None else self.problem.blocks._feasible(x0, "x0")

    def _tuned(self, horizon: jax.Array) -> Any:
        optimizer = self._optimizer
        return optimizer if _is_optimizer(optimizer) else optimizer(horizon)

    @property
    def _subgradient(self) -> bool:
        return self.problem._penalised and self._prox_stepsize is None

    def _penalty(self, x: PyTree) -> jax.Array:
        return self.problem.blocks._each(
            lambda _, penalty, block: 0.0 if penalty is None else penalty.value(block), x
        ).sum()

    def _over_batch(self, function: Callable[..., PyTree], x: PyTree, batch: PyTree) -> PyTree:
        """`function(x, sample)`, averaged over a mini-batch."""
        size, shapes = self._batch_size, [jnp.shape(leaf) for leaf in jax.tree.leaves(batch)]
        if size is None or not shapes:
            return function(x, batch)
        if any(shape[:1] != (size,) for shape in shapes):
            raise ValueError(
                f"With batch_size={size}, batch needs a first axis of that length, got {shapes}."
            )
        each = jax.vmap(function, (None, 0))(x, batch)
        return jax.tree.map(lambda rows: rows.mean(axis=0), each)

    def _extras(self, x: PyTree, grad: PyTree, batch: PyTree) -> dict[str, Any]:
        """What optax's line searches ask for. XLA drops it where the optimizer ignores it."""
        oracle, objective = self.problem.oracle, self.problem.objective
        if isinstance(oracle, Loss):
            loss = oracle.function
        elif objective is not None:
            loss = jax.tree_util.Partial(lambda x, _: objective(x))
        else:
            return {}

        def value_fn(x: PyTree) -> jax.Array:
            value = self._over_batch(loss, x, batch)
            return value + self._penalty(x).astype(value.dtype) if self._subgradient else value

        return {"value": value_fn(x), "grad": grad, "value_fn": value_fn}


def _is_optimizer(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


def _rekeyed(opt_state: optax.OptState, key: jax.Array) -> optax.OptState:
    """`opt_state` with each of its random keys replaced by one drawn from `key`."""
    leaves, treedef = jax.tree.flatten(opt_state)
    for number, leaf in enumerate(leaves):
        if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
            shape = jax.random.key_data(leaf).shape
            bits = jax.random.bits(jax.random.fold_in(key, number), shape, jnp.uint32)
            leaves[number] = jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
    return jax.tree.unflatten(treedef, leaves)
