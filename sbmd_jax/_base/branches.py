"""One function with many results, of which each step needs one: computing only that, in a program
no larger than the function.

Tracing the function anew in the branch for each result computes no more than is needed, but the
program grows as the square of the results. Here it is traced once. An operation that few results
need is left to their branches. The others run ahead of the branches, in stages, each of which is
skipped unless the wanted result needs it. So a network's backward pass still stops at the layer
that is wanted, and a separable loss still costs one term.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from sbmd_jax._base.arrays import PyTree, take

#: Up to this many results, tracing the function for each is quick enough, and XLA sees the most.
MANY = 8
#: An operation that at most this many results need is repeated in the branch of each.
_FEW = 2
#: Operations that are worth a stage of their own, even if that spares few results.
_COSTLY = {"dot_general", "conv_general_dilated", "scan", "while"}

Values = dict[Var, Any]


@dataclasses.dataclass
class _SharedWork:
    users: frozenset[int]  # the results that need some of the equations
    equations: list[JaxprEqn]


def prepare(function: Callable[[], Sequence[PyTree]], wanted: jax.Array) -> Callable[[int], PyTree]:
    """Run the shared work for result number `wanted` of `function()`.

    Returns:
        A function that finishes the result with a given number. Call it in the branch that is
        taken when `wanted` is that number: elsewhere its value means nothing.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    if traced.effects:  # These must all happen, and in order.
        leaves = jax.core.eval_jaxpr(traced.jaxpr, traced.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves).__getitem__
    traced = jax.make_jaxpr(functools.partial(_inlined, traced.jaxpr, traced.consts, []))()
    jaxpr, count = traced.jaxpr, len(shapes)
    variables = iter(jaxpr.outvars)
    results = [[next(variables) for _ in jax.tree.leaves(result)] for result in shapes]
    values: Values = dict(zip(jaxpr.constvars, traced.consts, strict=True))

    own: list[list[JaxprEqn]] = [[] for _ in range(count)]
    shared = []
    for equation, users in zip(jaxpr.eqns, _users(jaxpr, results), strict=True):
        if len(users) > _FEW:
            shared.append(_SharedWork(users, [equation]))
        else:
            for user in users:
                own[user].append(equation)

    stages = _merged(shared, count)
    readers = [*(stage.equations for stage in stages), *own]
    passed_on = {var for var in jaxpr.outvars if isinstance(var, Var)}
    passed_on.update(*map(_inputs, readers))
    for stage in stages:
        outputs = [var for eqn in stage.equations for var in eqn.outvars if var in passed_on]
        run = functools.partial(_evaluate, jaxpr, stage.equations, values, outputs)
        if len(stage.users) < count:
            needed = take(np.isin(np.arange(count), list(stage.users)), wanted)
            run = functools.partial(lax.cond, needed, run, functools.partial(_blank, outputs))
        values.update(zip(outputs, run(), strict=True))

    def finish(number: int) -> PyTree:
        leaves = _evaluate(jaxpr, own[number], values, results[number])
        return jax.tree.unflatten(jax.tree.structure(shapes[number]), leaves)

    return finish


def _users(jaxpr: Jaxpr, results: list[list[Any]]) -> list[frozenset[int]]:
    """For each equation, the numbers of the results that depend on it."""
    nobody: frozenset[int] = frozenset()
    needs: dict[Var, frozenset[int]] = {}

    def note(variables: Iterable[Any], users: frozenset[int]) -> None:
        for var in variables:
            if isinstance(var, Var):
                needs[var] = needs.get(var, nobody) | users

    for number, variables in enumerate(results):
        note(variables, frozenset([number]))
    found = []
    for equation in reversed(jaxpr.eqns):
        found.append(nobody.union(*(needs.get(var, nobody) for var in equation.outvars)))
        note(equation.invars, found[-1])
    return found[::-1]


def _merged(singles: list[_SharedWork], count: int) -> list[_SharedWork]:
    """Stages of one equation each, joined where a branch between them would not pay."""
    # Whoever needs an equation needs its inputs, so this order computes them first.
    singles = sorted(singles, key=lambda stage: (-len(stage.users), sorted(stage.users)))
    stages = [_SharedWork(frozenset(range(count)), [])]
    for users, alike in itertools.groupby(singles, key=lambda stage: stage.users):
        equations, last = [stage.equations[0] for stage in alike], stages[-1]
        costly = any(equation.primitive.name in _COSTLY for equation in equations)
        spares_few = users < last.users and 2 * len(users) > len(last.users)
        if users == last.users or (spares_few and not costly):
            last.equations += equations
        else:
            stages.append(_SharedWork(users, equations))
    return stages


def _inputs(equations: list[JaxprEqn]) -> list[Var]:
    """What the equations read and do not compute."""
    computed = {var for equation in equations for var in equation.outvars}
    read = (var for equation in equations for var in equation.invars if isinstance(var, Var))
    return [var for var in dict.fromkeys(read) if var not in computed]


def _evaluate(jaxpr: Jaxpr, equations: list[JaxprEqn], values: Values, outputs: list) -> list:
    """The values of `outputs`, after some of the equations of `jaxpr`."""
    known = [var for var in outputs if isinstance(var, Var) and var in values]
    inputs = list(dict.fromkeys(_inputs(equations) + known))
    names = jaxpr.debug_info.with_unknown_names()
    part = Jaxpr([], inputs, outputs, equations, debug_info=names)
    return jax.core.eval_jaxpr(part, [], *(values[var] for var in inputs))


def _blank(variables: list[Any]) -> list[jax.Array]:
    return [jnp.zeros_like(var.aval) for var in variables]


def _inlined(jaxpr: Jaxpr, constants: Sequence[Any], arguments: Sequence[Any]) -> list:
    """Evaluate `jaxpr` with its jitted calls opened, so that they can be taken apart."""
    values: Values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True)
    )

    def read(variables: Iterable[Any]) -> list:
        return [var.val if isinstance(var, Literal) else values[var] for var in variables]

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            inner = equation.params["jaxpr"]
            results = _inlined(inner.jaxpr, inner.consts, read(equation.invars))
        else:
            results = _evaluate(jaxpr, [equation], values, equation.outvars)
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)
