"""Shifting a matrix's rows and columns until its plan has given marginals.

The plan of a matrix of scores z is `exp(z)` under the entropy and `max(z, 0)` under the Euclidean
map. Either projection on the transport polytope is the plan of `z[i, j] + f[i] + g[j]`, where f
and g maximise a concave dual. Rows are solved exactly, and g by Newton's method: Sinkhorn's sweeps
alone slow to a crawl near a vertex, which is where mirror descent ends up. Each shift is added
into z at once, so that later, smaller ones are not lost to rounding.

References:
    Brauer, Clason, Lorenz and Wirth, A Sinkhorn-Newton method for entropic optimal transport, 2017.
    Schmitzer, Stabilized sparse scaling algorithms for entropy regularized transport problems,
    2019.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from sbmd_jax._base.numerics import at_least, matmul, nonzero
from sbmd_jax._base.pytree import Struct, static
from sbmd_jax.geometry.entropy import normalize_logs
from sbmd_jax.geometry.iterative import with_derivative_of
from sbmd_jax.geometry.simplex import project_simplex

#: Scores that this many iterations do not balance are scaled down, and grown back in stages.
_PATIENCE = 24
#: Each stage multiplies the scores by 2 to this power.
_STAGE_BITS = 2
#: The longest Newton step, in units of `Marginals.unit`, and the most halvings of it.
_REACH, _HALVINGS = 16, 30


class _Balancing(NamedTuple):
    scores: jax.Array
    error: jax.Array
    stages_left: jax.Array
    iterations: jax.Array


class Marginals(Struct):
    """The sums that a plan's rows and columns must have. Both have the same total."""

    rows: jax.Array
    columns: jax.Array
    entropic: bool = static()

    @property
    def unit(self) -> jax.Array:
        """A change of the scores that changes the plan entirely."""
        return jnp.ones((), self.rows.dtype) if self.entropic else jnp.max(self.rows)

    def plan(self, scores: jax.Array) -> jax.Array:
        return jnp.exp(scores) if self.entropic else at_least(scores, 0)

    def fit_rows(self, scores: jax.Array) -> jax.Array:
        """`scores` with each row shifted to its marginal."""
        return jax.vmap(normalize_logs if self.entropic else _shift_to_total)(scores, self.rows)

    def transposed(self) -> "Marginals":
        return Marginals(self.columns, self.rows, self.entropic)

    def shortfall(self, scores: jax.Array) -> jax.Array:
        """What each column lacks: the gradient of the dual."""
        return self.columns - self.plan(scores).sum(axis=0)

    def error(self, scores: jax.Array) -> jax.Array:
        return jnp.abs(self.shortfall(scores)).sum() / self.rows.sum()

    def hessian(self, scores: jax.Array, damping: jax.Array) -> jax.Array:
        """The dual's curvature in the columns' shifts, when the rows follow them."""
        rates = self.plan(scores) if self.entropic else (scores > 0).astype(scores.dtype)
        shares = rates / nonzero(rates.sum(axis=1, keepdims=True))
        links = matmul(rates.T, shares)
        # A graph's Laplacian. Summing the links, where the formula subtracts, keeps it definite.
        links = jnp.where(jnp.eye(len(links), dtype=bool), 0, links)
        floor = 8 * float(jnp.finfo(scores.dtype).eps) * nonzero(rates.sum(axis=0))
        return jnp.diag(links.sum(axis=1) + floor + damping) - links


@jax.jit
def balance(
    scores: jax.Array, marginals: Marginals, tolerance: float, max_iterations: int
) -> tuple[jax.Array, jax.Array]:
    """The shifted scores, and their plan's l1 error in the marginals over its total."""
    if scores.shape[0] < scores.shape[1]:  # Newton's system has an equation for each column.
        scores, error = balance(scores.T, marginals.transposed(), tolerance, max_iterations)
        return scores.T, error
    fixed = lax.stop_gradient(marginals)
    found = _search(lax.stop_gradient(scores), fixed, tolerance, max_iterations)

    # At the solution, a Newton step has the derivative of the solution.
    model = marginals.fit_rows(with_derivative_of(found, scores))
    hessian = fixed.hessian(found, jnp.zeros((), scores.dtype))
    shortfall = marginals.shortfall(model)
    shift = jnp.linalg.solve(hessian, shortfall - lax.stop_gradient(shortfall))
    model = marginals.fit_rows(model + shift[None])
    return with_derivative_of(found, model), fixed.error(found)


def _search(
    scores: jax.Array, marginals: Marginals, tolerance: float, max_iterations: int
) -> jax.Array:
    spread = jnp.max(jnp.where(jnp.isfinite(scores), jnp.abs(scores), 0)) / marginals.unit
    stages = jnp.ceil(jnp.log2(at_least(spread, 1)) / _STAGE_BITS).astype(jnp.int32)
    softened = jnp.ldexp(scores, -_STAGE_BITS * stages)

    def unfinished(search: _Balancing) -> jax.Array:
        inexact = (search.error > tolerance) | (search.stages_left > 0)
        return inexact & (search.iterations < max_iterations)

    def iterate(search: _Balancing) -> _Balancing:
        grow = (search.error <= tolerance) & (search.stages_left > 0)
        current = jnp.where(grow, search.scores * 2**_STAGE_BITS, search.scores)
        stages_left = search.stages_left - grow.astype(jnp.int32)
        restart = search.iterations == _PATIENCE
        current = _improve(jnp.where(restart, softened, current), marginals)
        stages_left = jnp.where(restart, stages, stages_left)
        return _Balancing(current, marginals.error(current), stages_left, search.iterations + 1)

    zero = jnp.zeros_like(stages)
    last = lax.while_loop(
        unfinished, iterate, _Balancing(scores, jnp.full_like(spread, jnp.inf), zero, zero)
    )
    # An unfinished stage balances other scores, so it must not pass for a solution.
    return marginals.fit_rows(jnp.ldexp(last.scores, _STAGE_BITS * last.stages_left))


def _improve(scores: jax.Array, marginals: Marginals) -> jax.Array:
    """A Sinkhorn sweep, then a damped Newton step that is halved until it raises the dual."""
    scores = marginals.fit_rows(marginals.transposed().fit_rows(scores.T).T)
    shortfall = marginals.shortfall(scores)
    damping = jnp.max(jnp.abs(shortfall)) / (_REACH * marginals.unit)
    direction = jnp.linalg.solve(marginals.hessian(scores, damping), shortfall)

    def rejected(trial: tuple[jax.Array, jax.Array]) -> jax.Array:
        moved, length = trial
        left = marginals.shortfall(moved)
        ascends = jnp.sum(left * direction) >= 0
        converges = jnp.abs(left).sum() <= jnp.abs(shortfall).sum() / 2
        return (length == 2) | (~(ascends | converges) & (length > 2.0**-_HALVINGS))

    def halve(trial: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        length = trial[1] / 2
        return marginals.fit_rows(scores + length * direction[None]), length

    return lax.while_loop(rejected, halve, (scores, jnp.full_like(damping, 2)))[0]


def _shift_to_total(scores: jax.Array, total: jax.Array) -> jax.Array:
    """`scores` shifted so that their positive parts sum to `total`."""
    scores = scores - lax.stop_gradient(jnp.max(scores))
    top = jnp.argmax(scores)
    return scores + (project_simplex(scores, total)[top] - scores[top])
