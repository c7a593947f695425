"""A run as functions of plain arrays, which is all that the SIMD compiler understands."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sbmd_jax._base.arrays import PyTree, is_key
from sbmd_jax._base.jax_compat import Tracer, eval_jaxpr
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.engine import draws, loop
from sbmd_jax.engine.job import Job, Outcome
from sbmd_jax.engine.settings import Settings
from sbmd_jax.engine.simd.arrays import SMALL
from sbmd_jax.engine.simd.kernel import Arrays

#: Any seed, for a trace.
SEED = np.uint32(0)


class _Closure(NamedTuple):
    """A traced function, and where each array that it closed over now is."""

    jaxpr: Any
    sources: list[Callable[[Arrays, Arrays], Any]]
    results: Any

    def __call__(self, own: Arrays, data: Arrays, *arguments: Any) -> PyTree:
        consts = [source(own, data) for source in self.sources]
        flat = eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(self.results, flat)


@dataclasses.dataclass(eq=False)
class Program:
    """A run's functions of plain arrays: its `own`, which begin with its state, and the `data`.

    JAX keeps one for as long as it keeps the trace that made it, and with it what is `compiled`.
    """

    state_size: int
    traced: bool
    closures: dict[str, _Closure]
    compiled: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def draw(self, own: Arrays, data: Arrays, k: jax.Array) -> Arrays:
        return self.closures["draw"](own, data, k)

    def apply(self, name: str, own: Arrays, data: Arrays, *others: Any) -> Arrays:
        """The arrays after the `"step"` or the `"upkeep"`."""
        state = self.closures[name](own, data, own[: self.state_size], *others)
        return [*state, *own[self.state_size :]]

    def read(self, own: Arrays, data: Arrays) -> Outcome:
        return self.closures["read"](own, data, own[: self.state_size])


class First(Struct):
    """A run before its first step. `drawn_from` are those of its arrays that decide its draws."""

    own: Arrays
    drawn_from: Arrays
    periods: Arrays
    program: Program = static()


def shared_data(job: Job, stacked: Sequence[bool], key: jax.Array) -> Arrays:
    """What all seeds and settings share: the study's key, and the job's arrays."""
    pairs = zip(jax.tree.leaves(job), stacked, strict=True)
    shared = [leaf for leaf, differs in pairs if not differs and not is_key(leaf)]
    return [jax.random.key_data(key), *shared]


def plain_arrays(tree: PyTree) -> tuple[Arrays, Callable[[Arrays], PyTree]]:
    """The leaves with keys as their words, and the way back."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = [jax.random.key_impl(leaf) if is_key(leaf) else None for leaf in leaves]

    def restore(arrays: Arrays) -> PyTree:
        pairs = zip(arrays, kinds, strict=True)
        keys = [x if kind is None else jax.random.wrap_key_data(x, impl=kind) for x, kind in pairs]
        return jax.tree.unflatten(structure, keys)

    return [jax.random.key_data(x) if is_key(x) else jnp.asarray(x) for x in leaves], restore


@functools.partial(jax.jit, static_argnames=("stacked", "traced"))
def _first(
    job: Job, stacked: tuple[bool, ...], key: jax.Array, seed: Any, num_steps: Any, traced: bool
) -> First:
    """Start a run, and trace what it does from there.

    A method that is made from the key cannot leave this trace. Its arrays can, and join the state.
    """
    run_key, data = draws.seed_key(key, seed), shared_data(job, stacked, key)
    stepper, x0 = job.instance(run_key)
    first = stepper.commit(loop.start(stepper, run_key, num_steps, x0))
    state, as_state = plain_arrays(first)
    batch = jax.eval_shape(stepper.sample, run_key)
    # A large batch is drawn inside the step, which then draws only the entries that it reads.
    ahead = sum(leaf.size for leaf in jax.tree.leaves(batch)) <= SMALL

    def draw(k: jax.Array) -> PyTree:
        # XLA would take seconds to compile these hashes, so the kernel makes them from the seed.
        study_key = jax.random.wrap_key_data(data[0], impl=jax.random.key_impl(key))
        step_key, sample_key = draws.streams(draws.seed_key(study_key, seed))
        own_key = jax.random.fold_in(sample_key, k)
        drawn = stepper.draw(jax.random.fold_in(step_key, k), k, first)
        return drawn, stepper.sample(own_key) if ahead else own_key

    def step(state: Arrays, inputs: Arrays) -> Arrays:
        drawn, batch = ways_back[0](inputs)
        after = stepper.propose(as_state(state), drawn, batch if ahead else stepper.sample(batch))
        return plain_arrays(stepper.commit(after))[0]

    def plain_draw(k: jax.Array) -> Arrays:
        arrays, way_back = plain_arrays(draw(k))
        ways_back.append(way_back)
        return arrays

    def read(state: Arrays) -> Outcome:
        traces = job.record(stepper, as_state(state)) if traced else {}
        return job.conclude(stepper, x0, as_state(state), traces)

    ways_back: list[Callable[[Arrays], PyTree]] = []
    own = list(state)

    def source(const: Any) -> Callable[[Arrays, Arrays], Any]:
        if not isinstance(const, Tracer):
            kept = const.copy() if isinstance(const, np.ndarray) else const  # It may change.
            return lambda own, data: kept
        if (number := next((n for n, leaf in enumerate(data) if leaf is const), None)) is not None:
            return lambda own, data: data[number]
        (array,), restore = plain_arrays(const)
        place = len(own)
        own.append(array)
        return lambda own, data: restore([own[place]])

    def closure(function: Callable[..., PyTree], *arguments: Any) -> tuple[_Closure, PyTree]:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        sources = list(map(source, closed.consts))
        return _Closure(closed.jaxpr, sources, jax.tree.structure(shapes)), shapes

    closures = {}
    closures["draw"], inputs = closure(plain_draw, jnp.zeros((), int))
    drawn_from = own[len(state) :]
    closures["step"], _ = closure(step, state, inputs)
    closures["upkeep"], _ = closure(lambda s: plain_arrays(stepper.upkeep(as_state(s)))[0], state)
    closures["read"], _ = closure(read, state)
    return First(own, drawn_from, stepper.periods(first), Program(len(state), traced, closures))


@functools.partial(jax.jit, static_argnames="traced")
def first_of_settings(
    settings: Settings, key: jax.Array, seed: Any, num_steps: Any, traced: bool
) -> First:
    return settings.map(lambda job: _first(job, settings.stacked, key, seed, num_steps, traced))


def share_draws(settings: Settings, key: jax.Array, traced: bool) -> bool:
    """Whether the draws of a seed are the same in all settings. `vmap` knows."""
    if not any(settings.stacked):
        return True
    leaves, structure = jax.tree.flatten(settings.job)

    def drawn_from(*leaves: jax.Array) -> Arrays:
        job = jax.tree.unflatten(structure, leaves)
        return _first(job, settings.stacked, key, SEED, 1, traced).drawn_from

    axes = [0 if differs else None for differs in settings.stacked]
    try:
        jax.eval_shape(jax.vmap(drawn_from, axes, out_axes=None), *leaves)
    except ValueError:
        return False
    return True
