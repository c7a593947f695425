"""What the loop asks of a method."""

import contextlib
import weakref
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree, all_finite, is_traced
from sbmd_jax._base.checks import as_count, as_key, member
from sbmd_jax._base.pytree import static
from sbmd_jax._base.stamps import Stamp, Stamped, holds_foreign_code, signature_of
from sbmd_jax._base.threefry import with_unrolled_keys
from sbmd_jax.kernel.cost import Cost
from sbmd_jax.kernel.mini_batch import MiniBatch
from sbmd_jax.kernel.status import DIVERGED, OK
from sbmd_jax.problem.functions import advice
from sbmd_jax.problem.problem import NoObjectiveError, NoOptimumError, Problem


class Stepper(Stamped):
    """The members of a method that the engine calls. A step of the plain scan is

        propose(upkeep(commit(state)), draw(key, k, state), batch)

    in parts, so that the loop can draw ahead, and leave out upkeep where none is due. Here the
    parts fall back on the public members of `method`, and `propose` is its whole step.
    """

    @property
    def method(self) -> Any:
        """The object that the user gave."""
        return self

    # Once, before the loop

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[Any, PyTree]:
        """The arguments of `start`, after every check that their values allow."""
        return num_steps if is_traced(num_steps) else as_horizon(num_steps), x0

    def cost(self) -> Cost:
        """The passes that the steps take."""
        raise NotImplementedError

    def given(self, batch: PyTree) -> Self:
        """The stepper for a run whose batches, like this one, come from the caller."""
        raise NotImplementedError

    def start(self, key: jax.Array, num_steps: chex.Numeric, x0: PyTree) -> PyTree:
        """`init` with no checks."""
        with self.as_stamped():
            return self.method.init(key, num_steps, **({} if x0 is None else {"x0": x0}))

    # A step

    def sample(self, key: jax.Array) -> PyTree:
        raise NotImplementedError

    def draw(self, key: jax.Array, steps: jax.Array, state: PyTree) -> PyTree:
        """What the step after `steps` steps needs of its key. No step changes what this reads."""
        return key

    @property
    def draws_per_step(self) -> int:
        """About how many numbers `draw` gives."""
        return 1

    def commit(self, state: PyTree) -> PyTree:
        """An equivalent state with no move pending. All members below take such a state."""
        return state

    def periods(self, state: PyTree) -> list[jax.Array]:
        """Upkeep falls due only after multiples of these numbers of steps."""
        return []

    def recomputed(self, state: PyTree, since: chex.Numeric = 1) -> PyTree:
        """The upkeep of a cache, if that fell due in the last `since` steps."""
        return state

    def refreshed(self, state: PyTree) -> PyTree:
        """The upkeep of a rule, if that is due before the next step."""
        return state

    def upkeep(self, state: PyTree) -> PyTree:
        return self.refreshed(self.recomputed(state))

    def propose(self, state: PyTree, drawn: PyTree, batch: PyTree) -> PyTree:
        with self.as_stamped():
            return self.method.step(state, drawn, batch)

    # Reading

    def read(self, state: PyTree) -> tuple[PyTree, jax.Array]:
        """The output and the status code."""
        with self.as_stamped():
            x, status = self.method.output(state), member(self.method, "status")
            code = OK if status is None else status(state).code
        return x, jnp.where((code == OK) & ~all_finite(x), DIVERGED, code).astype(jnp.int32)

    def error_at(self, state: PyTree, x: PyTree) -> jax.Array:
        """The error of a state whose output is `x`."""
        error = member(self.method, "error")
        return self.method.problem.error(x) if error is None else error(state)

    def is_weighted(self, state: PyTree) -> jax.Array | bool:
        """False if the output should be an average, but no step has had any weight."""
        return True


def one_step(owner: Any, batch: PyTree = None) -> list[PyTree]:
    """A start, a step and a reading: all the code in a run of a stepper, or of a study's job.

    Compiled programs and saved studies are keyed on its trace. The barriers stand for any key,
    horizon and state.
    """
    key, count = jax.lax.optimization_barrier((jax.random.key(0), jnp.ones((), int)))
    stepper, x0 = (owner, None) if isinstance(owner, Stepper) else owner.instance(key)
    first = stepper.start(key, count, x0)
    state = stepper.commit(jax.lax.optimization_barrier(first))
    sampled = stepper.sample(key) if batch is None else batch
    state = stepper.propose(stepper.upkeep(state), stepper.draw(key, count, state), sampled)
    state = stepper.commit(state)
    x, code = stepper.read(state)
    results = [state, x, code, stepper.periods(state), stepper.is_weighted(state)]
    problem = member(stepper.method, "problem")
    if batch is not None or (problem is None and member(stepper.method, "error") is None):
        return results  # `run` needs no error.
    with stepper.as_stamped(), contextlib.suppress(NoObjectiveError):
        try:
            results.append(stepper.error_at(state, x))
        except NoOptimumError:
            results.append(problem.value(x))
    return results


#: For a problem or a method, the stamps of the methods that were made from it.
_KNOWN: weakref.WeakKeyDictionary[Stamped, dict[Any, Stamp | None]] = weakref.WeakKeyDictionary()


#: The members of a method that are no business of its user, beside those of any `Stepper`.
_INTERNAL = {
    *("averages_gradient_points", "averaging", "is_plain", "mini_batch", "needs", "order"),
    *("require_batch", "restamped", "symbols", "warn_of_noise"),
}


class BaseMethod(Stepper):
    """What the methods on the kernel have in common with those made from optax."""

    problem: Problem
    name: str = static()
    mini_batch: MiniBatch

    _lists_fields = False

    def __repr__(self) -> str:
        options = "".join(f", {option}" for option in self._options())
        return f"<{self.name} method on {self.problem.blocks.num_blocks} blocks{options}>"

    def _options(self) -> list[str]:
        """The choices of blocks and samples that are not the defaults."""
        batch, options = self.mini_batch, []
        if batch.size is not None:
            least = "" if batch.least == batch.size else f"{batch.least} to "
            options.append(f"batch_size={least}{batch.size}")
        if batch.samples != "random":
            options.append(f"samples={batch.samples!r}")
        return options

    def __dir__(self) -> list[str]:
        """Tab completion leaves out what only the engine calls."""
        names = set(super().__dir__()) - (set(dir(Stepper)) - {"sample"}) - _INTERNAL
        return sorted(name for name in names if not name.startswith("_"))

    def sample(self, key: jax.Array) -> PyTree:
        """One batch for `step`. A mini-batch has a first axis of length `batch_size`.

        It is None if there is no noise, or if the state decides the rows, as in epochs.
        """
        if (sample := self.problem.sample) is None or self.mini_batch.samples != "random":
            return None
        with advice("sample"), self.as_stamped():
            return with_unrolled_keys(lambda key: self.mini_batch.sample(sample, key), as_key(key))

    def checked(self, num_steps: chex.Numeric, x0: PyTree) -> tuple[chex.Numeric, PyTree]:
        num_steps, x0 = super().checked(num_steps, x0)
        return num_steps, None if x0 is None else self.problem.blocks.feasible(x0, "x0")

    def restamped(self) -> Self:
        """The method with the stamp of its step, if that runs any of a user's code."""
        if holds_foreign_code(self._replace(problem=None)):
            return self.stamped(one_step, None)
        return self._stamped_once(self.problem, None)

    def given(self, batch: PyTree) -> Self:
        self.warn_of_noise()
        self.require_batch(batch)
        # Without a batch the problem may have had no trace. The method's stamp covers it.
        bare = self._replace(problem=self.problem._replace(stamp=None))
        return BaseMethod._stamped_once(bare, self, batch)

    def _stamped_once(self, owner: Stamped, batch: PyTree) -> Self:
        """Its stamp, where `owner` holds all the user's code, and was not built again."""
        if not holds_foreign_code(self):
            return self
        known = _KNOWN.setdefault(owner, {})
        if (kind := signature_of(self._replace(stamp=None), batch)) not in known:
            known[kind] = self.stamped(one_step, batch).stamp
        return self._replace(stamp=known[kind])

    @property
    def passes_per_step(self) -> float:
        """The passes that a step takes, on average over a long run."""
        cost = self.cost()
        steps = 2**16 if cost.period is None else cost.period * -(-(2**16) // cost.period)
        return float(cost.passes(steps)) / steps

    def require_batch(self, batch: PyTree) -> None:
        if (samples := self.mini_batch.samples) != "random":
            if batch is not None:
                raise ValueError(f"With samples={samples!r} the method takes no batch of yours.")
        elif batch is None and self.problem.sample is not None:
            raise ValueError(
                "batch is None, but the problem is stochastic. Pass method.sample(key)."
            )

    def cost(self) -> Cost:
        if self.problem.sample is None:
            return Cost()
        if self.mini_batch.schedule is None:
            return Cost(float(self.mini_batch.size or 1))
        return Cost(samples=self.mini_batch.counter())

    def warn_of_noise(self) -> None:
        """Call this when the caller brings batches."""


def failing(state: Any, failed: jax.Array, code: int) -> Any:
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
