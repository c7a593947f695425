"""First calls on trees of many leaves, which are nearly all compilation, against `optax.adam`.

The times are CPU seconds, summed over the cores that XLA compiles on.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sbmd_jax as sbmd
from experiments.benchmarks import transformer
from experiments.benchmarks.timing import Row, Timing
from sbmd_jax.geometry import Box

STEPS = 100
BOX = Box(-9.0, 9.0)


def rows(quick: bool) -> Iterator[Row]:
    yield from unlike_leaves(3 if quick else 100)
    yield from first_transformer(1 if quick else 2)
    yield first_state(1 if quick else 11)


def first_call(function: Callable[[], Any]) -> Timing:
    jax.clear_caches()
    began = time.process_time()
    jax.block_until_ready(function())
    return Timing(time.process_time() - began, 0.0)


def first_runs(name: str, params: Any, loss: Callable[[Any], jax.Array]) -> Iterator[Row]:
    adam = optax.adam(0.01)

    def step(carry: Any, _: None) -> Any:
        updates, state = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    def scan(params: Any) -> Any:
        return jax.lax.scan(step, (params, adam.init(params)), length=STEPS)[0][0]

    def run(variant: Callable[[sbmd.Problem], Any]) -> Any:
        problem = sbmd.Problem(sbmd.Blocks.from_tree(params, BOX), loss=lambda x, _: loss(x))
        return sbmd.run(variant(problem), jax.random.key(0), STEPS, x0=params, progress=False)

    theirs = first_call(lambda: jax.jit(scan)(params))
    variants = {
        "`nonsmooth`": lambda problem: sbmd.nonsmooth(problem, stepsize=0.01),
        "`from_optax`": lambda problem: sbmd.from_optax(adam, problem),
    }
    for label, variant in variants.items():
        ours = first_call(lambda variant=variant: run(variant))
        yield Row(f"a first `run` of {label} on {name}", "a scan of Adam", ours, theirs, 1 / 3)


def unlike_leaves(count: int) -> Iterator[Row]:
    shapes = [(n + 2, 3) if n % 2 else (n + 2,) for n in range(count)]
    params = jax.device_put([np.ones(shape, np.float32) for shape in shapes])

    def loss(params: list[jax.Array]) -> jax.Array:
        return jnp.asarray(sum(jnp.sum((leaf - 0.3) ** 2) for leaf in params))

    yield from first_runs(f"{count} unlike leaves", params, loss)


def first_transformer(layers: int) -> Iterator[Row]:
    sizes = transformer.Sizes(layers, width=32, batch=4, length=16, vocabulary=32)
    params, tokens = transformer.first_params(sizes), transformer.some_tokens(sizes)
    name = f"a transformer of {len(jax.tree.leaves(params))} leaves"
    yield from first_runs(name, params, lambda params: transformer.loss(params, tokens))


def first_state(layers: int) -> Row:
    params = transformer.first_params(transformer.Sizes(layers, width=64, batch=1, length=16))
    optimizers = (sbmd.block_adam(0.01, BOX, key=0), optax.adam(0.01))
    ours, theirs = (first_call(lambda each=each: each.init(params)) for each in optimizers)
    work = f"a first `init` of `block_adam` on {len(jax.tree.leaves(params))} leaves"
    return Row(work, "Adam's", ours, theirs)
