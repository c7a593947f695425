"""Any optax optimizer as a method, so that it can be run and studied beside the built-in ones."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from sbmd_jax._base.arrays import PyTree, all_finite, is_key
from sbmd_jax._base.checks import as_key
from sbmd_jax._base.pytree import definer, static
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.geometry.overrides import require_nearest
from sbmd_jax.kernel.extended import along_chain, first_value
from sbmd_jax.kernel.mini_batch import BatchSize, MiniBatch, Samples
from sbmd_jax.kernel.rows import require_rows, screened
from sbmd_jax.kernel.state import for_each_run, require_one_run
from sbmd_jax.kernel.status import DIVERGED, INVALID_STEP, OK, Status
from sbmd_jax.kernel.stepper import BaseMethod
from sbmd_jax.kernel.weights import Averaging, check_averaging, weight_at
from sbmd_jax.methods.stepsizes import Stepsize, as_stepsize, stepsize_at
from sbmd_jax.optimizers import special
from sbmd_jax.optimizers.running_mean import RunningMean
from sbmd_jax.optimizers.state import find
from sbmd_jax.penalties import Penalty, Prox
from sbmd_jax.problem.gradients import oracle_gradient
from sbmd_jax.problem.oracles import Oracle
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import NoBoundError

#: With more leaves, testing each of them at every step would take most of the time to compile.
_FEW_LEAVES = 16


def from_optax(
    optimizer: optax.GradientTransformation | Callable[[jax.Array], optax.GradientTransformation],
    problem: Problem,
    *,
    averaging: Averaging = False,
    prox_stepsize: Stepsize | None = None,
    batch_size: BatchSize = None,
    samples: Samples = "random",
) -> "OptaxMethod":
    """An optax optimizer as a method, which `run`, `study` and `rare_event` accept.

    A step takes the gradient of **every** block, applies the optimizer's update, and moves each
    block to the nearest point of its set: `x <- project(x + update)`. Random keys in the
    optimizer's state are drawn afresh from the run's key, so that seeds are independent.

    The output is the point that the optimizer's authors evaluate: the average of `schedule_free`,
    the slow parameters of `lookahead`, and for `sam` the point before its adversarial steps.

    Args:
        optimizer: An optax optimizer, or a function from the (traced) horizon to one. It also
            receives `value`, `grad` and `value_fn`, which line searches and Polyak steps need.
            The values are the loss on the step's batch, or for want of one the `objective`.
        problem: The problem.
        averaging: False outputs the last iterate. True or `"uniform"`, `"linear"`, `"suffix"` (the
            last half), or a schedule of weights outputs that average of the points that
            the steps leave.
        prox_stepsize: A number or a schedule. If given, the penalty acts through its prox with this
            step, which for `optax.sgd` at the same rate is proximal SGD. Otherwise the penalty's
            subgradient is added to the gradient.
        batch_size: How many samples each step averages.
        samples: `"shuffled"` or `"cyclic"` takes each row of a finite sum once an epoch.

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
    for family in problem.blocks.families:
        require_nearest(family.at(0)[0], family.shape, "from_optax")
        if prox_stepsize is None and isinstance(family.penalty, Prox):
            raise ValueError(
                "A Prox penalty acts only through its operator. Pass prox_stepsize=, usually the "
                "optimizer's learning rate."
            )
    method = OptaxMethod(
        problem,
        "from_optax",
        MiniBatch.of(batch_size, samples).over(problem),
        None if prox_stepsize is None else as_stepsize(prox_stepsize),
        optimizer,
        averaging,
    )
    noisy = problem.sample is not None and problem.objective is not None
    if noisy and not _has_batch_loss(problem) and method.needs_value():
        warnings.warn(
            "This optimizer needs the value of the loss, but the problem has none for a batch. It "
            "gets the exact objective beside a noisy gradient, on which a line search or a Polyak "
            "step can go far astray. Give the problem loss=, or its oracle a batch_loss.",
            stacklevel=2,
        )
    return method.restamped()


class OptaxState(NamedTuple):
    """The state of an `OptaxMethod`. Of its fields, `steps` and `opt_state` are public."""

    steps: jax.Array
    horizon: jax.Array
    x: PyTree
    opt_state: optax.OptState
    mean: RunningMean | None
    code: jax.Array


class SampledOptaxState(NamedTuple):
    """An `OptaxState`, with the seed of shuffled rows or the value of a chain."""

    steps: jax.Array
    horizon: jax.Array
    x: PyTree
    opt_state: optax.OptState
    mean: RunningMean | None
    code: jax.Array
    sample_seed: jax.Array | None
    chain: PyTree


class OptaxMethod(BaseMethod):
    """What `from_optax` returns. Its functions mean what those of `Method` do."""

    prox_stepsize: Stepsize | None
    optimizer: Any = static()
    averaging: Averaging = static()

    def init(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree = None) -> Any:
        """The state before the first step."""
        num_steps, x0 = self.checked(num_steps, x0)
        x = self.problem.blocks.start() if x0 is None else x0
        self.problem.blocks.warn_of_stalls(x, lambda family: True)
        horizon = jnp.asarray(num_steps).astype(int)
        opt_state = special.first_state(self._tuned(horizon), x, self.prox_stepsize is not None)
        opt_state = _rekeyed(opt_state, key := as_key(key))
        mean = RunningMean.zeros(x) if self.averaging else None
        state = OptaxState(jnp.zeros((), int), horizon, x, opt_state, mean, jnp.int32(OK))
        if self.mini_batch.samples != "shuffled" and self.problem.chain is None:
            return state
        # With the kernel's keys, a seed gives this method the samples that it gives the others.
        seed = self.mini_batch.seed(jax.random.fold_in(key, 2))
        first = first_value(self.problem.chain, jax.random.fold_in(key, 3))
        return SampledOptaxState(*state, seed, first)

    def step(self, state: OptaxState, key: jax.Array, batch: PyTree = None) -> OptaxState:
        """One step of the optimizer, on all blocks."""
        self.verify()
        self.require_batch(batch)
        require_one_run(state)
        require_rows(self, "batch", batch)
        state, batch = self._sampled(screened(self, state, batch), batch)
        key, x, problem = as_key(key), state.x, self.problem
        gradient = functools.partial(oracle_gradient, problem.oracle, problem.blocks, x)
        grad = self.mini_batch.mean(gradient, batch, state.steps)
        if self._subgradient:
            grad = jax.tree.map(jnp.add, grad, jax.grad(problem.blocks.penalty_at)(x))
        grad = optax.tree.cast_like(grad, x)
        extras = self._extras(x, grad, batch, state.steps)
        updates, opt_state = self._update(state, key, grad, extras)

        steps, moved = state.steps + 1, optax.apply_updates(x, updates)
        stepsize, weight = self._schedules(state)
        # A prox without a gradient step would make the penalty stronger than it is.
        stepped = special.has_stepped(state.opt_state, opt_state)
        prox = functools.partial(self._nearest, stepsize=jnp.where(stepped, stepsize, 0))
        projected, opt_state = special.constrained(
            moved, state.opt_state, opt_state, prox, self._nearest
        )
        # A projection would hide an infinite update, so look before it.
        if len(jax.tree.leaves(x)) <= _FEW_LEAVES:
            finite = all_finite((grad, moved))
        else:
            finite, projected = jnp.array(True), jax.tree.map(_spoiled, projected, grad, moved)
        code = jnp.where(finite, jnp.int32(OK), jnp.int32(DIVERGED))
        valid = (stepsize >= 0) & (weight >= 0) & self.mini_batch.fits(state.steps)
        code = jnp.where(valid, code, INVALID_STEP)
        return state._replace(
            steps=steps,
            x=projected,
            opt_state=opt_state,
            mean=None if state.mean is None else state.mean.add(self._evaluated(state), weight),
            code=jnp.where(state.code == OK, code, state.code),
        )

    def iterate(self, state: OptaxState) -> PyTree:
        """The current search point."""
        return state.x

    @for_each_run
    def output(self, state: OptaxState) -> PyTree:
        """The last point, or the average."""
        if state.mean is None:
            return self._evaluated(state)
        return self.problem.blocks.project(state.mean.read(state.x))

    @for_each_run
    def status(self, state: OptaxState) -> Status:
        """Whether the run is sound so far."""
        spoiled = (state.code == OK) & ~all_finite(state.x)
        return Status(jnp.where(spoiled, DIVERGED, state.code))

    @for_each_run
    def error(self, state: OptaxState) -> jax.Array:
        """The output's excess objective."""
        return self.problem.error(self.output(state))

    def bound(self, num_steps: int, x0: PyTree = None) -> float:
        """Raises NoBoundError: the paper's theorems do not cover other optimizers."""
        raise NoBoundError("No theorem of the paper covers an arbitrary optax optimizer.")

    def is_weighted(self, state: OptaxState) -> jax.Array | bool:
        return state.mean is None or state.mean.total.high != 0

    def needs_value(self) -> bool:
        """Whether the optimizer cannot step without the value of the loss."""

        def attempt(horizon: jax.Array) -> Any:
            x, optimizer = self.problem.blocks.zeros(), self._tuned(horizon)
            return special.update(optimizer, x, special.first_state(optimizer, x, False), x, {})

        try:
            jax.eval_shape(attempt, 1)
        except special.NoValueError:
            return True
        return False

    def _sampled(self, state: Any, batch: PyTree) -> tuple[Any, PyTree]:
        """The state once it has taken this step's samples, and the oracle's batch."""
        if (chain := self.problem.chain) is not None:
            z, batch = along_chain(chain, state.chain, batch, self.mini_batch, state.steps)
            return state._replace(chain=z), batch
        rows = self.mini_batch.rows(getattr(state, "sample_seed", None), state.steps)
        return state, batch if rows is None else rows

    def _update(
        self, state: OptaxState, key: jax.Array, grad: PyTree, extras: dict[str, Any]
    ) -> tuple[PyTree, optax.OptState]:
        optimizer = self._tuned(state.horizon)
        if find(state.opt_state):  # Even the first block must come from the run's key.
            extras = extras | {"block_key": key}
        return special.update(optimizer, grad, _rekeyed(state.opt_state, key), state.x, extras)

    def _nearest(self, x: PyTree, stepsize: jax.Array | None = None) -> PyTree:
        """The nearest point of the set, or with a step size the Euclidean prox."""

        def nearest(geometry: Geometry, penalty: Penalty | None, block: jax.Array) -> jax.Array:
            if stepsize is None or self._subgradient:
                return geometry.nearest(block, jnp.zeros((), block.dtype), None)
            return geometry.nearest(block, stepsize.astype(block.dtype), penalty)

        return self.problem.blocks.rewrite(nearest, x)

    def _evaluated(self, state: OptaxState) -> PyTree:
        return special.evaluated(state.opt_state, state.x, self._nearest)

    def _schedules(self, state: OptaxState) -> tuple[jax.Array, jax.Array]:
        """The step of the prox, and the weight of the iterate."""
        stepsize = 0.0 if self.prox_stepsize is None else self.prox_stepsize
        weight = weight_at(self.averaging, state.steps, 1, state.horizon)
        return stepsize_at(stepsize, state.steps + 1), weight

    def _tuned(self, horizon: jax.Array) -> Any:
        optimizer = self.optimizer
        return optimizer if _is_optimizer(optimizer) else optimizer(horizon)

    @property
    def _subgradient(self) -> bool:
        return self.problem.blocks.penalised and self.prox_stepsize is None

    def _extras(self, x: PyTree, grad: PyTree, batch: PyTree, count: jax.Array) -> dict[str, Any]:
        """What optax's line searches ask for. XLA drops it where the optimizer ignores it."""
        problem, oracle = self.problem, self.problem.oracle
        if not _has_batch_loss(problem) and problem.objective is None:
            return {}

        def value_fn(x: PyTree) -> jax.Array:
            if problem.objective is None or _has_batch_loss(problem):
                cache = oracle.refresh(x)
                value = self.mini_batch.mean(
                    lambda sample: oracle.batch_loss(x, sample, cache), batch, count
                )
            else:
                value = jnp.asarray(problem.objective(x))
            if self._subgradient:
                value += problem.blocks.penalty_at(x).astype(value.dtype)
            return value

        return {"value": value_fn(x), "grad": grad, "value_fn": value_fn}


def _has_batch_loss(problem: Problem) -> bool:
    return definer(problem.oracle, "batch_loss") is not Oracle


def _spoiled(x: jax.Array, grad: jax.Array, moved: jax.Array) -> jax.Array:
    """`x` with NaN where the step was not finite. The NaN stays, and `status` finds it."""
    return jnp.where(jnp.isfinite(grad) & jnp.isfinite(moved), x, jnp.nan)


def _is_optimizer(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "update")


def _rekeyed(opt_state: optax.OptState, key: jax.Array) -> optax.OptState:
    """`opt_state` with each of its random keys replaced by one drawn from `key`."""
    leaves, treedef = jax.tree.flatten(opt_state)
    for number, leaf in enumerate(leaves):
        if is_key(leaf):
            shape = jax.random.key_data(leaf).shape
            bits = jax.random.bits(jax.random.fold_in(key, number), shape, jnp.uint32)
            leaves[number] = jax.random.wrap_key_data(bits, impl=jax.random.key_impl(leaf))
    return jax.tree.unflatten(treedef, leaves)
