"""Seeds side by side on JAX's default device: the benchmark for your own GPU or TPU.

It is set against plain JAX on that device and against this machine's CPU, for ever more seeds.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax

import sbmd_jax as sbmd
from experiments.benchmarks.baselines import noisy_l1, plain_jax
from experiments.benchmarks.bench_study import KEY, compared
from experiments.benchmarks.timing import Row

BLOCKS = 100


def rows(quick: bool) -> Iterator[Row | str]:
    device, method = jax.local_devices()[0], noisy_l1(BLOCKS)
    steps = 64 if quick else 1024
    # A CPU is busy with a few hundred seeds, and an accelerator needs many thousands.
    counts = (256, 4096) if device.platform == "cpu" else (256, 4096, 65_536)
    plain = jax.jit(jax.vmap(plain_jax(BLOCKS, steps)))

    def study(seeds: int, **options: Any) -> Callable[[], Any]:
        return lambda: sbmd.study(method, KEY, seeds, steps, progress=False, **options).errors

    for seeds in (64,) if quick else counts:
        keys = jax.random.split(KEY, seeds)
        rivals = {
            "plain JAX with `vmap`, same device": (lambda keys=keys: plain(keys), None),
            "`study` on the CPU": (study(seeds, devices=jax.local_devices(backend="cpu")), None),
        }
        ours = study(seeds, vectorize=True, devices=[device])
        yield from compared(f"{seeds:,} seeds side by side", ours, rivals, seeds * steps, repeats=3)
    yield f"The device is {device.device_kind}. Times are for one step of one seed."
