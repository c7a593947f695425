"""How the quantiles of the last iterate, the average and `clipped` grow with log(1 / delta)."""

from functools import partial

import jax
import jax.numpy as jnp

import sbmd_jax as sbmd
from experiments.report import Report, panels

#: Both have variance 1.
NOISES = {"light": jax.random.normal, "heavy": lambda key: jax.random.t(key, 3.0) / 3**0.5}
METHODS = {
    "last iterate": lambda problem, step: sbmd.nonsmooth(problem, stepsize=step, averaging=False),
    "average": lambda problem, step: sbmd.nonsmooth(problem, stepsize=step),
    "clipped": lambda problem, step: sbmd.clipped(problem, limit=3.0, stepsize=step),
}


def report(quick: bool) -> Report:
    num_steps, particles, levels = (30, 512, (0.1, 1e-3)) if quick else (1000, 4096, (1e-3, 1e-9))
    key, grid = jax.random.key(0), {"step": [2 ** (-n / 2) for n in range(-2, 20, 1 + 2 * quick)]}
    (figure, axes), rows = panels(2, height=3.4), []
    for ax, noise in zip(axes, ["light"] if quick else NOISES, strict=False):
        problem = sbmd.Problem(
            sbmd.Blocks(sbmd.geometry.Euclidean(), num_blocks=2, block_size=1),
            block_grad=lambda x, i, z: jnp.sign(x[i] - 1) + z,
            sample=NOISES[noise],
            objective=lambda x: jnp.abs(x - 1).sum(),
            optimum=0.0,
        )
        steps, methods = {}, {}
        for name, make in list(METHODS.items())[: 2 if quick else None]:
            sweep = sbmd.sweep(partial(make, problem), grid, key, 256, num_steps)
            steps[name] = sweep.best()["step"]
            methods[name] = make(problem, steps[name])
        options = {"min_probability": levels[-1], "num_particles": particles}
        tails = sbmd.compare_tails(methods, key, num_steps, **options)
        tails.plot_tail(ax).set_title(f"{noise} noise")
        for name, step in steps.items():
            errors = {f"{level:.0e}": tails[name].error_at(level).value for level in levels}
            rows.append({"Noise": noise, "Output": name, "Step": step} | errors)
    caption = f"The error that is exceeded with each probability, after {num_steps:,} steps."
    return Report(figure, caption, rows)
