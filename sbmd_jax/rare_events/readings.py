"""The compiled programs that read a tile of particles, whose states are committed."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from sbmd_jax._base.arrays import PyTree, is_key
from sbmd_jax._base.checks import member
from sbmd_jax._base.xla import equations
from sbmd_jax.engine.job import Job
from sbmd_jax.kernel.method import Method
from sbmd_jax.kernel.status import OK
from sbmd_jax.kernel.stepper import BaseMethod, Stepper
from sbmd_jax.rare_events import programs
from sbmd_jax.rare_events.forecast import ITERATE, Forecast, Signs
from sbmd_jax.rare_events.programs import Particle
from sbmd_jax.rare_events.widening import ALL, NONE, Widener, WideSteps

#: Particles are read in groups whose largest array has about this many entries: few enough for a
#: CPU's cache, or enough to fill an accelerator. At least so many share each pass over the data.
_ENTRIES_ON_CPU, _ENTRIES, _FEWEST_AT_ONCE = 2**14, 2**26, 4
#: The fields of states that hold the sums behind an average, and add nothing to the output.
_AVERAGES = ("share", "mean")
#: The fields of our own states that only keep accounts, or follow from the iterate.
_ACCOUNTS = (
    *("steps", "horizon", "moves", "last_block", "num_moves", "order_seed", "sample_seed", "code"),
    *("stale", "total", "dual", "cache", *_AVERAGES),
)
#: The fields of our own states that hold what a rule, an optimizer or a user's code keeps.
_USERS = ("memory", "clock", "opt_state", "order", "tables", "chain")
#: The rows whose mean step stands for the usual one.
_USUAL_ROWS = 64


@jax.jit
def observe(job: Job, particles: Particle) -> tuple[jax.Array, jax.Array]:
    """The features and the memories of `Forecast`, particle by particle.

    The features are the output, the iterate, and every other part of the state that is shaped like
    the output, such as a momentum; NaN for a failed run. The memories are all the numbers of the
    state but the iterate, such as a rule's counter.
    """
    return _in_groups(functools.partial(_observed, job), particles)


def _observed(job: Job, particle: Particle) -> tuple[jax.Array, jax.Array]:
    stepper, state = particle.instance(job)[0], particle.state
    output, code = stepper.read(state)
    iterate = _iterate(stepper, state)
    points = [output, iterate if _alike(iterate, output) else output]
    for path, part in jax.tree.leaves_with_path(state, lambda part: _alike(part, output)):
        is_known = any(getattr(entry, "name", None) in _AVERAGES for entry in path)
        if _alike(part, output) and not is_known and not any(_same(part, p) for p in points):
            points.append(part)
    features = jnp.stack([ravel_pytree(point)[0].astype(float) for point in points])
    return jnp.where(code == OK, features, jnp.nan), _memory(stepper, state, points[ITERATE])


def _iterate(stepper: Stepper, state: PyTree) -> PyTree:
    if isinstance(stepper, Method):
        return state.stale
    with stepper.as_stamped():
        return member(stepper.method, "iterate", stepper.method.output)(state)


def _memory(stepper: Stepper, state: PyTree, iterate: PyTree) -> jax.Array:
    left_out = _ACCOUNTS if isinstance(stepper.method, BaseMethod) else ()
    columns = [jnp.zeros(0)]
    for path, leaf in jax.tree.leaves_with_path(state):
        names = [getattr(entry, "name", None) for entry in path]
        # Below these fields the names are a user's, and mean nothing.
        ours = next((n for n, name in enumerate(names) if name in _USERS), len(names))
        is_account = any(name in left_out for name in names[:ours])
        if not (is_account or is_key(leaf) or any(leaf is x for x in jax.tree.leaves(iterate))):
            columns.append(jnp.real(leaf).ravel().astype(float))
    return jnp.concatenate(columns)


def _alike(part: PyTree, output: PyTree) -> bool:
    structure: Any = jax.tree.structure(output)
    if structure != jax.tree.structure(part):
        return False
    pairs = zip(jax.tree.leaves(part), jax.tree.leaves(output), strict=True)
    return all(jnp.shape(a) == jnp.shape(b) and jax.typeof(a).dtype == b.dtype for a, b in pairs)


def _same(part: PyTree, point: PyTree) -> bool:
    return all(a is b for a, b in zip(jax.tree.leaves(part), jax.tree.leaves(point), strict=True))


@functools.partial(jax.jit, static_argnames="by_problem")
def judge(job: Job, particles: Particle, forecast: Forecast, by_problem: bool) -> Signs:
    """What speaks for a large error in each particle.

    With `by_problem` errors are the problem's, for a method that gives only that of a state.
    """

    def error(particle: Particle, point: jax.Array) -> jax.Array:
        stepper, _ = particle.instance(job)
        flat, unravel = ravel_pytree(stepper.read(particle.state)[0])
        x = unravel(point.astype(flat.dtype))
        with stepper.as_stamped():
            if job.objective:
                value = stepper.method.problem.value(x)
            elif by_problem:
                value = stepper.method.problem.error(x)
            else:
                value = stepper.error_at(particle.state, x)
        return jnp.where(jnp.isfinite(point).all(), jnp.reshape(value, ()), jnp.inf)

    def one(particle: Particle) -> Signs:
        features, memory = _observed(job, particle)
        points = forecast.output(features), features[0], features[ITERATE]
        expected, output, iterate = (error(particle, point) for point in points)
        return Signs(expected, output, iterate, *forecast.distances(features, memory))

    return _in_groups(one, particles)


@jax.jit
def conclude(job: Job, particles: Particle) -> tuple[jax.Array, jax.Array]:
    """The errors and the status codes of finished runs."""

    def one(particle: Particle) -> Any:
        return job.conclude(*particle.instance(job), particle.state, {})[:2]

    return _in_groups(one, particles)


def largest_array(function: Callable[..., Any], *arguments: Any) -> int:
    """The entries of the largest array that the function computes. Shapes will do as arguments."""
    made = (v for e in equations(jax.make_jaxpr(function)(*arguments).jaxpr) for v in e.outvars)
    return max((getattr(variable.aval, "size", 1) for variable in made), default=1)


def _entries_at_once() -> int:
    return _ENTRIES_ON_CPU if jax.default_backend() == "cpu" else _ENTRIES


def _in_groups(function: Callable[..., Any], *stacks: PyTree) -> Any:
    function = jax.jit(function, inline=True)  # so that it is traced only once
    count = len(jax.tree.leaves(stacks)[0])
    largest = largest_array(function, *jax.tree.map(lambda leaf: leaf[0], stacks))
    most = max(_entries_at_once() // largest, _FEWEST_AT_ONCE)
    if count <= most:
        return jax.vmap(function)(*stacks)
    size = max(n for n in range(1, most + 1) if count % n == 0)
    # The `batch_size` of `lax.map` fails on a result with no entries.
    groups = jax.tree.map(lambda x: x.reshape(count // size, size, *x.shape[1:]), stacks)
    results = lax.map(lambda rows: jax.vmap(function)(*rows), groups)
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[2:]), results)


@jax.jit
def step_draws(job: Job, widener: Widener, particles: Particle, streams: jax.Array, k: Any) -> Any:
    """What each particle would draw beside its batch, such as a block, as one row of numbers."""

    def one(particle: Particle, streams: jax.Array) -> jax.Array:
        (drawn, _), _ = programs.draw(job, widener, particle, streams, _with_row(k, 0), k)
        leaves = [jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(drawn)]
        return jnp.concatenate([jnp.zeros(1), *(x.ravel().astype(float) for x in leaves)])

    return jax.vmap(one)(particles, streams)


@jax.jit
def influences(
    job: Job, widener: Widener, particles: Particle, streams: jax.Array, k: Any, place: Any
) -> jax.Array:
    """How far from the usual step each row would take the particle at `place`.

    All its other draws are held fixed.
    """
    assert widener.rows is not None
    particle, streams = jax.tree.map(lambda leaf: leaf[place], (particles, streams))
    stepper, _ = particle.instance(job)

    def after(row: jax.Array) -> jax.Array:
        inputs, _ = programs.draw(job, widener, particle, streams, _with_row(k, row), k)
        state = stepper.commit(programs.step(stepper, particle.state, *inputs))
        return ravel_pytree(_iterate(stepper, state))[0]

    some = np.linspace(0, widener.rows.size - 1, _USUAL_ROWS).astype(int)
    usual = jnp.nanmean(jax.vmap(after)(jnp.asarray(some)), axis=0)
    at_once = int(np.clip(_entries_at_once() // usual.size, 1, 4096))
    rows = jnp.arange(-(-widener.rows.size // at_once) * at_once) % widener.rows.size
    lengths = lax.map(lambda row: jnp.abs(after(row) - usual).max(), rows, batch_size=at_once)
    return lengths[: widener.rows.size]


def _with_row(k: Any, row: Any) -> WideSteps:
    return WideSteps(k, NONE, 0.0, ALL, row)
