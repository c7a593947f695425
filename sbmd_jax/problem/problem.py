"""A problem: blocks, an oracle, and whatever else is known about it."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sbmd_jax._base.arrays import PyTree, eagerly, is_traced, on_device
from sbmd_jax._base.checks import as_count, require
from sbmd_jax._base.jax_compat import is_transformed, with_index_checks
from sbmd_jax._base.stamps import Stamp, Stamped, holds_foreign_code
from sbmd_jax._base.xla import equations
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.blocks import Blocks
from sbmd_jax.problem.constants import Constants
from sbmd_jax.problem.functions import advice, as_function, batchable, ignores_key, traced_on_key
from sbmd_jax.problem.gradients import oracle_gradient
from sbmd_jax.problem.oracles import (
    BlockGradient,
    FullGradient,
    Loss,
    Oracle,
    WholeFunction,
    as_scalar,
    describe,
)
from sbmd_jax.problem.samples import Chain, num_rows_of, row_sampler

#: The draws that a new problem tries, and the most entries that they may work on in all.
_MOST_DRAWS, _TRIED_ENTRIES = 1024, 2**20


class NoOptimumError(ValueError):
    """An error was asked for, but the problem does not know its optimum."""


class NoObjectiveError(ValueError):
    """A value was asked for, but the problem has no objective."""


class Problem(Stamped):
    """Minimise `f(x) + penalty(x)` over a product of sets, given noisy gradients of f.

    Give exactly one of `block_grad`, `grad`, `loss` and `oracle`. Bind data to a function with
    `jax.tree_util.Partial(function, data)` to make it a leaf of the problem: new data of the
    same shape then runs without compiling again. A problem sees the globals and closures of its
    functions as they are when it is built, so build a fresh one after changing them.

    Args:
        blocks: The parameters' structure and geometries.
        block_grad: `(x, i, batch) ->` block `i` of an unbiased (sub)gradient. For blocks of
            several shapes, a tree like the layout with a function for each part, whose `i`
            counts within the part.
        grad: `(x, batch) ->` the whole (sub)gradient.
        loss: `(x, batch) ->` a scalar whose mean is f, to be differentiated.
        oracle: An `Oracle`, which may keep a cache.
        sample: `key -> batch`. Leave it out if the problem is deterministic (the batch is then
            None) or if you supply the batches yourself.
        num_samples: In place of `sample`, the number of terms of a finite sum. A batch is then
            the number of a row, and the methods can take the rows in epochs. With a `loss`, the
            objective is by default its mean over the rows.
        chain: A `Chain`, which turns the draws of `sample` into Markov noise.
        objective: `x -> f(x)`, without the penalty. Errors are measured with it.
        error: `x ->` another measure of error than the excess objective, such as a duality gap.
            The bounds for minimisers do not apply to it.
        optimum: The minimum of f plus the penalty. For a nonconvex problem, any lower bound.
        solution: A minimiser. It sharpens the bounds, and tunes the default step.
        constants: What the default step rules and the bounds need.
        penalty: A penalty on every block that has none of its own.

    Examples:
        >>> import jax, jax.numpy as jnp, sbmd_jax as sbmd
        >>> problem = sbmd.Problem(
        ...     sbmd.Blocks(sbmd.geometry.Box(-1.0, 1.0), num_blocks=100, block_size=4),
        ...     block_grad=lambda x, i, batch: jnp.sign(x[i] - 0.25) + batch,
        ...     sample=lambda key: jax.random.normal(key, (4,)),
        ...     objective=lambda x: jnp.abs(x - 0.25).sum(),
        ...     optimum=0.0,
        ...     constants=sbmd.Constants(M=8**0.5),
        ... )
        >>> float(problem.value(problem.blocks.start()))
        100.0
    """

    blocks: Blocks
    oracle: Oracle
    sample: Callable[[jax.Array], PyTree] | None
    objective: Callable[[PyTree], jax.Array] | None
    optimum: ArrayLike | None
    solution: PyTree
    constants: Constants
    chain: Chain | None = dataclasses.field(default=None, init=False)
    #: The argument `error`.
    measure: Callable[[PyTree], jax.Array] | None = dataclasses.field(default=None, init=False)

    _lists_fields = False

    def __init__(
        self,
        blocks: Blocks,
        *,
        block_grad: Callable[..., PyTree] | PyTree = None,
        grad: Callable[..., PyTree] | None = None,
        loss: Callable[..., ArrayLike] | None = None,
        oracle: Oracle | None = None,
        sample: Callable[[jax.Array], PyTree] | None = None,
        objective: Callable[[PyTree], ArrayLike] | None = None,
        optimum: ArrayLike | None = None,
        solution: PyTree = None,
        constants: Constants | None = None,
        penalty: Penalty | None = None,
        num_samples: int | None = None,
        chain: Chain | None = None,
        error: Callable[[PyTree], ArrayLike] | None = None,
    ) -> None:
        sample = _sampler(sample, num_samples, chain)
        constants = Constants() if constants is None else constants
        for name, value, kind in (
            ("blocks", blocks, Blocks),
            ("constants", constants, Constants),
            ("penalty", penalty, Penalty),
            ("oracle", oracle, Oracle),
            ("chain", chain, Chain),
        ):
            if not isinstance(value, kind) and (value is not None or name == "blocks"):
                raise TypeError(f"{name} must be an instance of {kind.__name__}, got {value!r}.")
        constants.check_blocks(blocks.num_blocks)
        if optimum is not None:
            require("optimum", optimum, lambda v: (v.ndim == 0) & (abs(v) < float("inf")), "finite")
        if solution is not None:
            with eagerly():
                solution = blocks.conform(solution, "solution")
        oracle = _oracle(blocks, block_grad=block_grad, grad=grad, loss=loss, oracle=oracle)
        blocks = blocks if penalty is None else blocks.with_penalty(penalty)
        oracle = on_device(_bound(oracle, blocks))
        if objective is None and num_samples and chain is None and isinstance(oracle, Loss):
            objective = jax.tree_util.Partial(
                _mean_loss, oracle, np.arange(num_samples, dtype="int32")
            )
        self._set(
            blocks=blocks.restamped(),
            oracle=oracle,
            sample=on_device(as_function("sample", sample)),
            objective=on_device(as_function("objective", objective)),
            optimum=optimum,
            solution=solution,
            constants=constants,
            chain=chain,
            measure=on_device(as_function("error", error)),
        )
        drawing = None if self.sample is None else traced_on_key(self.sample)
        if ignores_key(drawing):
            warnings.warn(
                "sample ignores its key, so every step of a run gets the same batch. Draw with "
                "jax.random, not NumPy, or give your own batches to run as batches=.",
                stacklevel=2,
            )
        self._set(sample=batchable(self.sample, drawing))
        self._set(stamp=self._stamp())
        if fault := _stray_read(self, drawing):
            warnings.warn(
                f"A draw of sample reads past the end of an array ({fault}). Unless the read "
                "asks for a fill value, JAX clamps the index. Draw only indices that the data has.",
                stacklevel=2,
            )

    def __repr__(self) -> str:
        blocks, count = self.blocks, self.num_samples
        size = sum(math.prod(shape) for shape, _ in blocks.leaves)
        entries = "1 entry" if size == 1 else f"{size:,} entries"
        sets = " and ".join(dict.fromkeys(type(f.geometry).__name__ for f in blocks.families))
        noise = "exact gradients" if self.sample is None else "noisy gradients"
        noise = f"{count:,} samples" if isinstance(count, int) else noise
        cut = f"{blocks.num_blocks:,} block{'s' * (blocks.num_blocks > 1)}"
        parts = [f"{entries} in {cut} on {sets}", noise]
        parts += ["Markov noise"] * (self.chain is not None) + ["a penalty"] * blocks.penalised
        names = ("M", "L", "sigma", "mu")
        if known := [name for name in names if getattr(self.constants, name) is not None]:
            parts.append(f"constants {', '.join(known)}")
        if isinstance(self.optimum, int | float | np.floating):
            parts.append(f"optimum {self.optimum:.6g}")
        return f"<Problem: {'; '.join(parts)}>"

    def __dir__(self) -> list[str]:
        """Tab completion leaves out what only the kernel calls."""
        internal = {*dir(Stamped), "batch_loss", "example_batch", "measure"}
        return [name for name in super().__dir__() if name not in internal and name[0] != "_"]

    @property
    def num_samples(self) -> int | None:
        """The number of terms if the problem is a finite sum, and otherwise None."""
        count = None if self.chain is not None else num_rows_of(self.sample)
        return count if count is None or is_traced(count) else int(count)

    def value(self, x: PyTree) -> jax.Array:
        """The objective plus the penalty at `x`."""
        x = self.blocks.conform(x)
        if self.objective is not None:
            with advice("objective"):
                value = as_scalar("objective", self.objective(x))
        elif isinstance(self.oracle, Loss) and self.sample is None:
            value = self.oracle.evaluate(x, None)
        else:
            raise NoObjectiveError("The problem has no objective. Pass objective= to Problem.")
        if not self.blocks.penalised:
            return value
        return value + self.blocks.penalty_at(x).astype(value.dtype)

    def error(self, x: PyTree) -> jax.Array:
        """How far `value(x)` is above the optimum, unless the problem has an `error` of its own."""
        if self.measure is not None:
            with advice("error"):
                return as_scalar("error", self.measure(self.blocks.conform(x)))
        if self.optimum is None and self.solution is None:
            raise NoOptimumError("Errors need the optimum. Pass optimum= or solution= to Problem.")
        value = self.value(x)
        optimum = self.value(self.solution) if self.optimum is None else self.optimum
        return value - jnp.asarray(optimum, value.dtype)

    def exact_gradient(self, x: PyTree) -> PyTree:
        """The gradient of f, from the objective, or else from an oracle without noise."""
        if (objective := self.objective) is not None:
            with advice("objective"):
                return jax.grad(lambda x: as_scalar("objective", objective(x)))(x)
        if self.sample is not None:
            raise NoObjectiveError(
                "The exact gradient of a stochastic problem comes from its objective. "
                "Pass objective= to Problem."
            )
        return oracle_gradient(self.oracle, self.blocks, x, None)

    def batch_loss(self, x: PyTree, batch: PyTree, cache: PyTree) -> jax.Array:
        """The loss of one sample: the oracle's, or the objective where there is no noise."""
        try:
            return as_scalar("batch_loss", self.oracle.batch_loss(x, batch, cache))
        except NotImplementedError:
            if self.objective is None or self.sample is not None or batch is not None:
                raise NoObjectiveError(
                    "block.loss needs the loss of a batch, and this problem has only gradients. "
                    "Give Problem loss=, or define batch_loss in its Oracle."
                ) from None
        with advice("objective"):
            return as_scalar("objective", self.objective(x))

    def example_batch(self, stack: Callable[..., PyTree] = lambda draw, key: draw(key)) -> PyTree:
        """One that the oracle might get. `stack(draw, key)` makes a mini-batch of them."""
        return stack(functools.partial(_batch, self.sample, self.chain), jax.random.key(0))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"oracle": _bound(state["oracle"], state["blocks"])})

    def _stamp(self) -> Stamp | None:
        code = object.__new__(Problem)
        vars(code).update(vars(self))  # A subclass may be half built.
        return code.stamped(_call_all).stamp if holds_foreign_code(code) else None


def _call_all(problem: Problem) -> list[Any]:
    """The problem's own stamp, for a user's `jit` that is passed one. A method has its own."""
    oracle, sample, objective, blocks = (
        problem.oracle,
        problem.sample,
        problem.objective,
        problem.blocks,
    )
    x = blocks.zeros()
    batch = None if sample is None else _batch(sample, problem.chain, jax.random.key(0))
    results = [batch, *(f(x) for f in (objective, problem.measure) if f is not None)]
    results.append(oracle_gradient(oracle, blocks, x, batch))
    with contextlib.suppress(NotImplementedError):
        results.append(oracle.batch_loss(x, batch, oracle.refresh(x)))
    if (cache := oracle.refresh(x)) is not None:
        for number, family in enumerate(blocks.families):
            value = family.stack(x)[0]
            block = describe(blocks, number, jnp.int32(0), value)
            results.append(oracle.update(cache, block, value))
    return results


def _sampler(sample: Any, num_samples: int | None, chain: Chain | None) -> Any:
    if num_samples is None:
        if sample is None and chain is not None:
            raise ValueError("A chain is driven by the draws of sample, so pass sample= too.")
        return sample
    if sample is not None:
        raise ValueError("num_samples draws a row's number in place of sample, so give only one.")
    if (count := as_count("num_samples", num_samples)) >= 2**31:
        raise ValueError(f"num_samples must be below 2**31, got {count:,}.")
    return row_sampler(count)


def _mean_loss(oracle: Loss, rows: jax.Array, x: PyTree) -> jax.Array:
    return jax.vmap(lambda row: oracle.evaluate(x, row))(rows).mean()


def _batch(sample: Any, chain: Chain | None, key: jax.Array) -> PyTree:
    """One that the oracle might get."""
    return sample(key) if chain is None else chain.step(chain.init(key), sample(key))


def _stray_read(problem: Problem, drawing: Any) -> str | None:
    """What one of some draws reads out of range, given the trace of a draw."""
    code = problem.oracle, problem.sample, problem.chain
    if drawing is None or drawing.effects or is_transformed() or not holds_foreign_code(code):
        return None
    steps = list(equations(drawing))
    names = {step.primitive.name for step in steps}
    is_noise = all(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in drawing.outvars)
    if "pure_callback" in names or (is_noise and not names & {"gather", "dynamic_slice"}):
        return None
    sizes = [getattr(v.aval, "size", 1) for step in steps for v in step.outvars]
    count = min(max(_TRIED_ENTRIES // max([1, *sizes]), 1), _MOST_DRAWS)
    try:
        fault = _try_draws(*code, problem.blocks, count).get()
    except Exception:  # checkify lacks a rule, or a run will report the fault.
        return None
    return fault and fault.strip(". ")


@functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})
def _try_draws(oracle: Oracle, sample: Any, chain: Chain | None, blocks: Blocks, count: int) -> Any:
    """Only the error is returned, so XLA computes nothing but the indices."""
    x = blocks.zeros()
    cache = oracle.refresh(x)

    def read(k: jax.Array, _: None) -> None:
        batch = _batch(sample, chain, jax.random.fold_in(jax.random.key(0), k))
        if isinstance(oracle, WholeFunction):
            (oracle.evaluate if isinstance(oracle, Loss) else oracle.function)(x, batch)
            return
        for number, family in enumerate(blocks.families):
            block = describe(blocks, number, jnp.int32(blocks.num_blocks - 1), family.stack(x)[-1])
            oracle.block_grad(x, block, batch, cache)

    return with_index_checks(lambda: jax.lax.fori_loop(0, count, read, None))()[0]


def _bound(oracle: Oracle, blocks: Blocks) -> Oracle:
    """The oracle, told where the blocks lie if it has to cut them out."""
    if not isinstance(oracle, WholeFunction):
        return oracle
    bare = tuple(family._replace(geometry=None, penalty=None) for family in blocks.families)
    return oracle._replace(blocks=blocks._replace(families=bare, stamp=None))


def _oracle(blocks: Blocks, **options: Any) -> Oracle:
    given = {name: value for name, value in options.items() if value is not None}
    if len(given) != 1:
        raise ValueError(
            f"Give exactly one of {', '.join(options)}; got {' and '.join(given) or 'none'}."
        )
    ((name, value),) = given.items()
    if name == "oracle":
        return value
    if name != "block_grad":
        return (Loss if name == "loss" else FullGradient)(as_function(name, value))
    if callable(value):
        return BlockGradient(as_function(name, value))
    functions = [as_function(name, leaf) for leaf in jax.tree.leaves(value, callable)]
    num_parts = blocks.families[-1].part + 1
    if len(functions) != num_parts:
        raise ValueError(
            f"block_grad holds {len(functions)} functions, but the layout has {num_parts} parts. "
            "Give one function, or one for each leaf (a Whole counts once)."
        )
    return BlockGradient(functions)
