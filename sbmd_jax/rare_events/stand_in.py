"""A quadratic that stands in for an objective over many rows, wherever particles are only ranked.

It is fitted to gradients at scattered points, so it sees the curvature that many kinks add up to.
Errors that are reported are always exact, and a poor fit costs only precision.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from sbmd_jax._base.arrays import PyTree
from sbmd_jax.engine.job import Job
from sbmd_jax.kernel.stepper import BaseMethod
from sbmd_jax.rare_events.readings import largest_array

#: A stand-in pays from this many terms of the objective, and so many for each parameter.
_FEWEST_TERMS, _TERMS_PER_PARAMETER = 512, 16
#: The points lie this many times further from their mean than plain outputs do, as rare ones will.
_SPREAD = 3.0


def num_terms(job: Job) -> int:
    """About how many rows the objective sums; 0 unless errors come from one known objective."""
    if not isinstance(job.stepper, BaseMethod):
        return 0
    problem = job.stepper.problem
    if problem.objective is None or problem.measure is not None:
        return 0
    with job.stepper.as_stamped():
        return largest_array(problem.objective, jax.eval_shape(problem.blocks.start))


def with_stand_in(job: Job, outputs: np.ndarray) -> Job:
    """The job with a quadratic objective, if that pays. `outputs` are plain runs', flattened."""
    size = outputs.shape[1]
    outputs = outputs[np.isfinite(outputs).all(axis=1)].astype(float)
    num_points = 4 * size + 64
    if len(outputs) < num_points or num_terms(job) < max(
        _FEWEST_TERMS, _TERMS_PER_PARAMETER * size
    ):
        return job
    assert isinstance(job.stepper, BaseMethod)
    problem, mean = job.stepper.problem, outputs.mean(axis=0)
    offsets = _SPREAD * (outputs[:num_points] - mean)
    try:
        grads = np.asarray(_gradients(job.stepper, mean + offsets), float)
    except (TypeError, ValueError, NotImplementedError):  # JAX cannot differentiate it.
        return job
    sound = np.isfinite(grads).all(axis=1)
    if sound.sum() < 2 * size or not grads[sound].any():
        return job
    design = np.column_stack([np.ones(num_points), offsets])
    fit = np.linalg.lstsq(design[sound], grads[sound], 1e-6)[0]
    parts = (jnp.asarray(part, float) for part in (mean, fit[0], fit[1:]))
    problem = problem._replace(objective=Partial(_quadratic, *parts), optimum=0.0)
    return job._replace(stepper=job.stepper._replace(problem=problem))


def ranks_alike(guesses: np.ndarray, errors: np.ndarray) -> bool:
    """Whether most of the runs with the largest errors are among those with the largest guesses."""
    worst, suspected = (np.argsort(-x, axis=None)[: errors.size // 10] for x in (errors, guesses))
    return bool(np.isin(worst, suspected).mean() > 0.5)


@jax.jit
def _gradients(method: BaseMethod, points: jax.Array) -> Any:
    flat, unravel = ravel_pytree(method.problem.blocks.start())

    def gradient(point: jax.Array) -> jax.Array:
        with method.as_stamped():
            return ravel_pytree(method.problem.exact_gradient(unravel(point)))[0]

    return lax.map(gradient, points.astype(flat.dtype), batch_size=4)


def _quadratic(mean: jax.Array, slope: jax.Array, curvature: jax.Array, x: PyTree) -> jax.Array:
    offset = ravel_pytree(x)[0] - mean
    return offset @ (slope + curvature @ offset / 2)
