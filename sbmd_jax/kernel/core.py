"""The inside of a method, which the engine and the extensions work with."""

import dataclasses
import math
import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, all_finite, is_traced
from sbmd_jax._base.checks import as_count, as_key
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import Stamped, holds_foreign_code, stamp_of
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.geometry.base import Geometry
from sbmd_jax.kernel import calls, upkeep
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.orders import Order
from sbmd_jax.kernel.rule import Rule
from sbmd_jax.kernel.state import Record, State, first_state
from sbmd_jax.kernel.status import DIVERGED, INVALID_STEP, OK
from sbmd_jax.kernel.step import commit, propose
from sbmd_jax.penalties import Penalty
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.problem import Problem
from sbmd_jax.theory.symbols import NoBoundError, Symbols


class BaseMethod(Stamped):
    """What the methods on the kernel have in common with those made from optax."""

    problem: Problem
    name: str = static()
    mini_batch: MiniBatch

    _lists_fields = False

    def __repr__(self) -> str:
        return f"<{self.name} method on {self.problem.blocks.num_blocks} blocks>"

    def sample(self, key: jax.Array) -> PyTree:
        """One batch for `step`. A mini-batch has a first axis of length `batch_size`."""
        if (sample := self.problem.sample) is None:
            return None
        with advice("sample"):
            return with_unrolled_keys(lambda key: self.mini_batch.sample(sample, key), as_key(key))

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[chex.Numeric, PyTree]:
        """The arguments of `init`, after every check that their values allow."""
        if not is_traced(num_steps):
            num_steps = as_horizon(num_steps)
        return num_steps, None if x0 is None else self.problem.blocks.feasible(x0, "x0")

    def require_batch(self, batch: PyTree) -> None:
        if batch is None and self.problem.sample is not None:
            raise ValueError(
                "batch is None, but the problem is stochastic. Pass method.sample(key)."
            )

    def cost(self) -> Cost:
        """The passes that the steps take."""
        if self.problem.sample is None:
            return Cost()
        if self.mini_batch.schedule is None:
            return Cost(float(self.mini_batch.size or 1))
        return Cost(samples=self.mini_batch.counter())

    def warn_of_noise(self) -> None:
        """Call this when the caller brings batches."""

    def is_weighted(self, state: PyTree) -> jax.Array | bool:
        """False if the output should be an average, but no step has had any weight."""
        return True


class Core(BaseMethod):
    """The kernel with a rule for the steps and an order for the blocks.

    Attributes:
        rule: The rule.
        order: The order.
        averaging: Whether the output is the weighted average, and not that of the rule.
        needs: What the rule asks of the oracle.
    """

    rule: Rule
    order: Order
    averaging: bool = static(default=True)
    needs: calls.Needs = dataclasses.field(
        default=calls.Needs(), init=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        rule, problem = self.rule, self.problem
        if rule.defines("init_block") or holds_foreign_code(rule):
            self._set(needs=calls.needs_of(rule, problem.blocks))
        if holds_foreign_code((rule, self.mini_batch)):
            alone = self._replace(problem=problem._replace(stamp=None))
            self._set(stamp=stamp_of("The rule or a schedule", type(self).exercise, alone))
        if self.needs.sequences is not None and not problem.oracle.affine:
            cache = jax.eval_shape(lambda: problem.oracle.refresh(problem.blocks.zeros()))
            if cache is not None:
                warnings.warn(
                    f"{self.name} takes gradients away from the iterate, so each step recomputes "
                    f"the whole cache of {type(problem.oracle).__name__}. If the cache is an "
                    "affine function of x, set affine = True in that class.",
                    stacklevel=4,
                )

    def exercise(self) -> list[PyTree]:
        """Call the user's code once, short of the problem's, which has a stamp of its own."""
        fits = self.mini_batch.fits(jnp.zeros((), int))
        return [calls.rehearse(self.rule, self.problem.blocks), fits]

    @property
    def averages_gradient_points(self) -> bool:
        """Whether the output is a weighted average of the points where gradients were taken."""
        return self.averaging and not self.rule.weighs_result and self.needs.sequences is None

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[chex.Numeric, PyTree]:
        num_steps, x0 = super().checked(num_steps, x0)
        if not is_traced(num_steps):
            self.rule.check(int(num_steps))
        return num_steps, x0

    def cost(self) -> Cost:
        cost, blocks = super().cost(), self.problem.blocks
        sizes = np.empty(blocks.num_blocks)
        for number, family in enumerate(blocks.families):
            sizes[blocks.numbers(number)] = math.prod(family.shape)
        share = np.sum(np.asarray(self.order.probabilities) * sizes) / sizes.sum()
        cost = cost._replace(per_step=float(cost.per_step * share * self.needs.num_gradients))
        if self.rule.period is None:
            return cost
        known = 1.0 if self.problem.sample is None else self.problem.oracle.exact_passes
        return cost._replace(
            period=int(self.rule.period), per_refresh=self.rule.refresh_cost or known
        )

    def warn_of_noise(self) -> None:
        constants = self.problem.constants
        unknown = self.problem.sample is None and constants.sigma is None
        if unknown and self.rule.uses_sigma and constants.L is not None:
            warnings.warn(
                f"The problem has no sample and no sigma, so {self.name} takes its gradients for "
                "exact, in its default step and in its bound. If these batches bring noise, pass "
                "Constants(sigma=...); if they do not, pass sigma=0.",
                stacklevel=3,
            )

    def unchecked_init(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> State:
        """`init` with no checks."""
        horizon = jnp.asarray(num_steps).astype(int)
        return first_state(
            self.problem,
            self.rule,
            self.problem.blocks.start() if x0 is None else x0,
            calls.init(self.rule, jax.random.fold_in(key, 0), horizon),
            averaging=self.averaging,
            sequences=self.needs.sequences,
            order_seed=self.order.seed(jax.random.fold_in(key, 1)),
        )

    def commit(self, state: State) -> State:
        """An equivalent state with no move pending."""
        return commit(self.problem, state)

    def upkeep(self, state: State) -> State:
        """The committed state, after whatever is due before its next step."""
        state = upkeep.with_fresh_cache(self.problem, self.commit(state))
        return upkeep.with_refreshed_blocks(self.problem, self.rule, state)

    def propose(self, state: State, i: jax.Array, batch: PyTree) -> State:
        """The step on block `i` from a committed state, with no upkeep."""
        self.verify()
        self.problem.verify()
        self.require_batch(batch)
        if (fits := self.mini_batch.fits(state.steps)) is not True:
            state = failing(state, ~jnp.asarray(fits), INVALID_STEP)
        return propose(
            self.problem,
            self.rule,
            state,
            i,
            self.order.probability(i),
            lambda function: self.mini_batch.mean(function, batch, state.steps),
        )

    def read(self, state: State) -> tuple[PyTree, jax.Array]:
        """The output and the status code of a committed state."""

        def one(geometry: Geometry, _: Penalty | None, x: jax.Array, record: Record) -> jax.Array:
            if record.share is None:
                return calls.output(self.rule, state.clock, x, record.memory)
            # Rounding can push an average out of the set.
            return geometry.project(record.share.mean(x, state.total))

        blocks, x = self.problem.blocks, state.stale
        if self.averaging or self.rule.defines("output"):
            pairs = zip(blocks.families, state.records, strict=True)
            x = blocks.assemble(
                x, [family.map(one, family.stack(x), rows) for family, rows in pairs]
            )
        return x, failing(state, ~all_finite((x, state.stale)), DIVERGED).code

    def error_at(self, state: State, x: PyTree) -> jax.Array:
        """The error of a state whose output is `x`."""
        return self.problem.error(x)

    def is_weighted(self, state: State) -> jax.Array | bool:
        return not self.averaging or state.total.weight.high != 0

    def symbols(self, x0: PyTree = None) -> Symbols:
        """The constants for a bound, unless the method is outside every theorem."""
        if is_traced(self, x0):
            raise TypeError("Bounds are computed in float64 NumPy. Call this outside jit and vmap.")
        if (reason := self.problem.blocks.outside_theory()) is not None:
            raise NoBoundError(reason)
        if not self.order.independent and self.problem.blocks.num_blocks > 1:
            raise NoBoundError("Cyclic and shuffled orders carry no bound. Use order='random'.")
        if not self.averaging and not self.rule.defines("output"):
            raise NoBoundError("The theorems do not cover the last iterate. Leave out averaging.")
        return Symbols(
            self.problem,
            self.order.probabilities,
            self.mini_batch.least,
            None if x0 is None else self.problem.blocks.feasible(x0, "x0"),
            NoBoundError,
            None if self.mini_batch.schedule is None else self.mini_batch.sizes,
        )


def failing(state: State, failed: jax.Array, code: int) -> State:
    """The state with this status if it has `failed`, and had not before."""
    return state._replace(code=jnp.where((state.code == OK) & failed, code, state.code))


def as_horizon(num_steps: chex.Numeric) -> int:
    """A number of steps that the counter can hold."""
    count = as_count("num_steps", num_steps)
    limit = int(jnp.iinfo(jax.dtypes.canonicalize_dtype(int)).max) - 2**16
    if count > limit:
        raise ValueError(
            f"num_steps = {count:,} overflows the step counter, whose limit is {limit:,}. "
            "Take fewer steps, or enable jax_enable_x64 for a 64-bit counter."
        )
    return count
