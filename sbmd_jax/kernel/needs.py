"""What a rule asks of the oracle, found by trying it once on a block of each kind."""

import dataclasses
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp

from sbmd_jax._base.arrays import PyTree
from sbmd_jax._base.jax_compat import jaxprs_in_params
from sbmd_jax.kernel import calls
from sbmd_jax.kernel.rule import DrawnBlock, Probe, Rule
from sbmd_jax.problem.partition import Partition


class Needs(NamedTuple):
    """What a rule asks for.

    Attributes:
        sequences: The fields of the own state that enter a point at which a gradient is taken.
            None if all gradients are at the iterate.
        num_gradients: At how many points a step asks for a gradient or a loss.
        loss: Whether it asks for a loss.
        trials: Whether it asks about a point with `at=`.
        searches: Whether it does so in a loop of unknown length, of which one round is counted.
        key: Whether it draws from `block.key`.
        memory: Whether it keeps a memory for each sample.
    """

    sequences: tuple[str, ...] | None = None
    num_gradients: int = 1
    loss: bool = False
    trials: bool = False
    searches: bool = False
    key: bool = False
    memory: bool = False


def needs_of(rule: Rule, blocks: Partition) -> Needs:
    """Try the rule on a block of each kind, so that a fault shows before any run."""
    asked: list[dict[str, Any]] = []
    flags: set[str] = set()

    def try_on(rule: Rule, blocks: Partition) -> None:
        count = jnp.ones((), int)
        step, shared = calls.schedule(rule, calls.init(rule, jax.random.key(0), count), count)
        for family in blocks.families:
            x = jnp.zeros(family.shape, blocks.dtype_of(family))
            own, memory = calls.init_block(rule, x), calls.init_sample(rule, x)
            flags.update(["memory"] * (memory is not None))
            dual = x if family.geometry.stores_dual else None
            exponent = jnp.int32(0) if rule.rescaled else None
            probe, place = _Listener(x, own, asked, flags), (x, jnp.int32(0), jnp.ones(()))
            block = DrawnBlock(*place, *family.at(0), dual, exponent, probe.grad, memory, 1, probe)
            calls.update(rule, step, shared, block, own)
            calls.output(rule, shared, x, own)
            calls.refresh(rule, shared, x, x, own)

    trials = _count_trials(jax.make_jaxpr(try_on)(rule, blocks).jaxpr, flags)
    names = {name for factors in asked for name in factors}
    sequences = tuple(sorted(names - {"x"})) if names else None
    # Calls at the iterate are one and the same computation.
    count = (sum(map(bool, asked)) + trials) // len(blocks.families) + ({} in asked)
    return Needs(sequences, max(count, 1), **dict.fromkeys(flags, True))


@dataclasses.dataclass(frozen=True)
class _Listener(Probe):
    """Notes the questions about a block `x` with the own state `own`."""

    x: jax.Array
    own: PyTree
    asked: list[dict[str, Any]]
    flags: set[str]

    def grad(self, factors: dict[str, Any]) -> jax.Array:
        if (value := calls.trial_value(factors, self.own, self.x)) is not None:
            self.flags.add("trials")
            return _a_trial_point(value)
        for name, factor in factors.items():
            field = self.x if name == "x" else calls.sequence(self.own, name)
            _check_sequence(name, factor, field, self.x)
        self.asked.append(factors)
        return self.x

    def loss(self, at: Any) -> jax.Array:
        self.flags.add("loss")
        if at is None:
            return self.grad({}).sum()
        self.flags.add("trials")
        return _a_trial_point(calls.as_block(at, self.x, "loss")).sum()

    def key(self) -> jax.Array:
        self.flags.add("key")
        return jax.random.key(0)

    def terms(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        return self.x.sum(), self.x, self.x


@jax.jit
def _a_trial_point(value: jax.Array) -> jax.Array:
    """It leaves its name in the trace, where the loops around it show."""
    return value * 1


def _count_trials(jaxpr: Any, flags: set[str]) -> int:
    count = 0
    for equation in jaxpr.eqns:
        inner = [_count_trials(part, flags) for part in jaxprs_in_params(equation.params)]
        if equation.params.get("name") == "_a_trial_point":
            count += 1
        elif equation.primitive.name == "cond":
            count += max(inner)
        else:
            count += sum(inner) * equation.params.get("length", 1)
        if equation.primitive.name == "while" and any(inner):
            flags.add("searches")
    return count


def _check_sequence(name: str, factor: chex.Numeric, field: jax.Array | None, x: jax.Array) -> None:
    if getattr(field, "shape", None) != x.shape:
        raise ValueError(
            f"block.grad({name}=...) needs a field {name!r} in the own state, of the block's shape "
            f"{x.shape}. Return it from init_block, in a NamedTuple or a dict."
        )
    if jnp.ndim(factor):
        raise ValueError(
            f"block.grad({name}=...) takes the sequence's factor, one number, but got shape "
            f"{jnp.shape(factor)}."
        )
