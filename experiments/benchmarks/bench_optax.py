"""The optax transformation: against `sgd` with a projection and `adam`, and with block gradients.

A step is one call of a jitted function that donates its arguments, unless a row says otherwise.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sbmd_jax as sbmd
from experiments.benchmarks import transformer
from experiments.benchmarks.timing import Row, Timing, race
from sbmd_jax.geometry import Entropy, Euclidean, Simplex

RATE = 0.01


def rows(quick: bool) -> Iterator[Row | str]:
    full = [(1000, 100, 10, False), (100, 4, 1000, True), (100, 4, 1000, False)]
    for count, size, num_steps, compiled in [(8, 4, 2, True)] if quick else full:
        yield from simplices(count, size, num_steps, compiled)
    for width, depth, num_steps in [(8, 2, 2)] if quick else [(512, 4, 16)]:
        yield mlp(width, depth, num_steps)
    small = transformer.Sizes(layers=1, width=8, batch=1, length=4)
    sizes = small if quick else small._replace(layers=4, width=256, batch=4, length=32)
    yield from held_layers(sizes)
    yield from active_layers(sizes._replace(layers=2 if quick else 12), 1 if quick else 3)


def loop(
    optimizer: Any,
    params: Any,
    gradient: Callable[[Any, Any], Any],
    num_steps: int,
    project: Callable[[Any], Any] = lambda params: params,
    compiled: bool = False,
) -> Callable[[], Any]:
    """A function that takes the next `num_steps` training steps, in one call if `compiled`."""

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params: Any, state: Any) -> Any:
        updates, state = optimizer.update(gradient(params, state), state, params)
        return project(optax.apply_updates(params, updates)), state

    @functools.partial(jax.jit, donate_argnums=0)
    def steps(carry: Any) -> Any:
        return jax.lax.fori_loop(0, num_steps, lambda _, carry: step(*carry), carry)

    carry = jax.tree.map(jnp.copy, params), optimizer.init(params)

    def train() -> Any:
        nonlocal carry
        for _ in range(1 if compiled else num_steps):
            carry = steps(carry) if compiled else step(*carry)
        return carry

    return train


def per_step(loops: list[Callable[[], Any]], num_steps: int) -> list[Timing]:
    return [timing.per(num_steps) for timing in race(*loops)]


def simplices(count: int, size: int, num_steps: int, compiled: bool) -> Iterator[Row]:
    target = jnp.asarray(np.random.default_rng(0).dirichlet(np.ones(size), count), float)
    start = jnp.full((count, size), 1 / size)

    def gradient(x: jax.Array, state: Any) -> jax.Array:
        return x - target

    cases = {
        "Entropy, one block": (Entropy(), "random"),
        "Entropy, all blocks": (Entropy(), "all"),
        "Simplex, one block": (Simplex(), "random"),
        "Simplex, all blocks": (Simplex(), "all"),
    }
    optimizers = [
        sbmd.block_mirror_descent(RATE, sbmd.Slices(geometry), key=0, order=order)
        for geometry, order in cases.values()
    ]
    project = jax.vmap(optax.projections.projection_simplex)
    loops = [
        loop(optimizer, start, gradient, num_steps, compiled=compiled) for optimizer in optimizers
    ]
    loops.append(loop(optax.sgd(RATE), start, gradient, num_steps, project, compiled))
    *timings, theirs = per_step(loops, num_steps)
    for name, ours in zip(cases, timings, strict=True):
        work = f"a step on {count:,} simplices of {size}{' in a compiled loop' * compiled}: {name}"
        yield Row(work, "`optax.sgd` and `projection_simplex`", ours, theirs, 1.0)


def mlp(width: int, depth: int, num_steps: int) -> Row:
    """Each layer is a block. The cyclic order gives both contestants every layer equally often."""
    rng, sizes = np.random.default_rng(0), [width] * (depth + 1)
    inputs, targets = jnp.asarray(rng.normal(size=(2, 256, width)), float)
    params = [
        (jnp.asarray(rng.normal(size=(m, n)) / m**0.5, float), jnp.zeros(n))
        for m, n in itertools.pairwise(sizes)
    ]

    def loss(params: Any) -> jax.Array:
        hidden = inputs
        for weights, bias in params:
            hidden = jnp.tanh(hidden @ weights + bias)
        return ((hidden - targets) ** 2).mean()

    layers = [sbmd.Whole(Euclidean())] * depth
    optimizer = sbmd.block_mirror_descent(RATE, layers, key=0, order="cyclic", averaging=False)
    partial = optimizer.value_and_grad(loss)
    loops = [
        loop(optimizer, params, lambda params, state: partial(params, state)[1], num_steps),
        loop(optimizer, params, lambda params, state: jax.grad(loss)(params), num_steps),
    ]
    work = f"a step on an MLP of {depth} layers of {width}, batch 256: one layer's gradient"
    ours, theirs = per_step(loops, num_steps)
    return Row(work, "the same step with `jax.grad`", ours, theirs)


class Training:
    """Steps on the transformer, with block-only gradients if the optimizer has them."""

    def __init__(self, optimizer: Any, sizes: transformer.Sizes, num_steps: int) -> None:
        params = transformer.first_params(sizes)
        self.optimizer, self.num_steps = optimizer, num_steps
        self.carry, self.tokens = (params, optimizer.init(params)), transformer.some_tokens(sizes)

    @functools.cached_property
    def program(self) -> Any:
        def step(params: Any, state: Any, tokens: jax.Array) -> Any:
            if hasattr(self.optimizer, "value_and_grad"):
                _, grads = self.optimizer.value_and_grad(transformer.loss)(params, state, tokens)
            else:
                grads = jax.grad(transformer.loss)(params, tokens)
            updates, state = self.optimizer.update(grads, state, params)
            return optax.apply_updates(params, updates), state

        return jax.jit(step, donate_argnums=(0, 1)).lower(*self.carry, self.tokens).compile()

    def __call__(self) -> Any:
        for _ in range(self.num_steps):
            self.carry = self.program(*self.carry, self.tokens)
        return self.carry


def by_layer(sizes: transformer.Sizes) -> dict[str, Any]:
    whole = sbmd.Whole(Euclidean())
    return {"embed": whole, "layers": [whole] * sizes.layers, "readout": whole}


def held_layers(sizes: transformer.Sizes) -> Iterator[Row | str]:
    """`block_adam` with a block for each layer. A round of steps holds each block twice."""
    held = sbmd.block_adam(1e-3, by_layer(sizes), order="cyclic", hold=2, averaging=False)
    rival, num_steps = ("adam", optax.adam(1e-3)), 2 * (sizes.layers + 2)
    yield from contest(sizes, num_steps, ("held layers", held), rival, most_memory=0.6)
    descent = sbmd.block_mirror_descent(1e-3, by_layer(sizes), key=0, averaging=False)
    ours, theirs = (
        Training(optimizer, sizes, 0).program.memory_analysis().temp_size_in_bytes
        for optimizer in (descent, optax.sgd(1e-3))
    )
    yield f"Block-only gradients take {ours / theirs:.2f}x the temporary memory of plain SGD."


def active_layers(sizes: transformer.Sizes, count: int) -> Iterator[Row | str]:
    """`count` layers at a time beside the embedding and the readout, which always move."""
    active = sbmd.block_adam(
        1e-3,
        by_layer(sizes),
        order="cyclic",
        hold=2,
        blocks_per_step=count,
        always=[0, sizes.layers + 1],
        weight_decay=0.01,
        averaging=False,
    )
    rival, num_steps = ("adamw", optax.adamw(1e-3, weight_decay=0.01)), 2 * sizes.layers // count
    yield from contest(sizes, num_steps, (f"{count} active layers", active), rival, most_memory=1)


def contest(
    sizes: transformer.Sizes,
    num_steps: int,
    ours: tuple[str, Any],
    theirs: tuple[str, Any],
    most_memory: float,
) -> Iterator[Row | str]:
    """The time and the memory of a step of two named optimizers."""
    trainings = [Training(optimizer, sizes, num_steps) for _, optimizer in (ours, theirs)]
    timings = [timing.per(num_steps) for timing in race(*trainings, repeats=2)]
    leaves = jax.tree.leaves(trainings[0].carry[0])
    model = (
        f"a transformer of {len(leaves)} leaves and {sum(leaf.size for leaf in leaves) / 1e6:.1f}M "
        f"parameters, {sizes.batch * sizes.length:,} tokens"
    )
    yield Row(f"a step on {model}: `block_adam`, {ours[0]}", f"`optax.{theirs[0]}`", *timings, 1.0)
    peak, rival = (peak_bytes(training.program.memory_analysis()) for training in trainings)
    yield (
        f"On {model}, XLA plans {peak / 1e6:.1f} MB for that step and {rival / 1e6:.1f} MB for "
        f"`optax.{theirs[0]}`: {peak / rival:.0%} (target: at most {most_memory:.0%})."
    )


def peak_bytes(memory: Any) -> int:
    """All buffers of a compiled step. Its results reuse those of the donated arguments."""
    results = memory.output_size_in_bytes - memory.alias_size_in_bytes
    return memory.argument_size_in_bytes + memory.temp_size_in_bytes + results
